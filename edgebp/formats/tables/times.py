"""Times as people, loggers and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cached_property, lru_cache

from edgebp.errors import InputError
from edgebp.formats.tables.cells import Numbers
from edgebp.formats.tables.zones import zone_lettered

MAX_SECONDS = 1e11  # the year 5138 in Unix seconds, but 1973 in milliseconds
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# 1990 and 2100. These are too close for a time to fit two units, or for a date's digits to fit any.
RECENT = 6.3e8, 4.1e9
_UTC = "z", "utc", "gmt"
_IF_A_DATE = ". For another spelling of dates, give --time-format, such as '%d.%m.%Y %H:%M'"
_MAX_LENGTH = 80
_EXAMPLE = "2024-03-25T14:30:00Z"

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# fromisoformat alone is too lenient: it takes 14.30 for 0.3 seconds past 14:00.
_ISO = re.compile(r"[\dW-]{8,10}[T ]\d\d:?\d\d(?![.,])")
_DATE_AND_TIME = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<date>(?:\d+|[a-z]+) [-/.\ ]+ (?:\d+|[a-z]+) [-/.,\ ]+ \d+)
    (?:[t,\ ]+ (?P<hour>\d\d?) : (?P<rest>\d\d (?::\d\d (?:[.,]\d+)?)?) \ ?(?P<half>[ap]m)?)?
    \ ?(?P<letters>z|[a-z]{3,5})? (?P<offset>[+-]\d\d (?::?\d\d)?)? (?(offset)(?:\ [a-z]{3,5})?)""",
    re.VERBOSE | re.ASCII,
)


class Times:
    """A parser of one file's times into seconds. They must all be of one style, to compare.

    `cells` gives the file's times. It is called only if a date like 01/02/2024 needs the others
    to show whether the day or the month comes first. A date with no zone is in `zone`, or UTC.
    `spelling` is the format of the dates, for `strptime`, and `unit` that of bare numbers.
    """

    _if_a_date, _if_ambiguous = _IF_A_DATE, ", or give --time-format"

    def __init__(
        self,
        numbers: Numbers,
        cells: Callable[[], Iterable[str]],
        zone: tzinfo | None = None,
        spelling: str | None = None,
        unit: str = "",
    ) -> None:
        self._numbers, self._cells = numbers, cells
        self._zone, self._spelling, self._unit = zone, spelling, unit
        self._first: tuple[str, str] | None = None
        self.first_moment: datetime | None = None  # if they are dates

    def read(self, cell: str) -> float:
        return self.read_both(cell)[0]

    def read_both(self, cell: str) -> tuple[float, ...]:
        """Return a cell's time, and in the hour that autumn repeats the later one too."""
        number = None if ":" in cell or self._spelling else self._numbers.read(cell)
        style, times = self._of_date(cell) if number is None else self._of_number(cell, number)
        first_style, first_cell = self._first = self._first or (style, cell)
        if style != first_style:
            raise InputError(
                f"{cell!r:.50} is {style} but {first_cell!r:.50} above is {first_style}, "
                "which is ambiguous: write all times the same way"
            )
        return times

    def of_day(self, cell: str) -> tuple[float, tzinfo | None]:
        """Return a time of day in seconds, up to 24:00, with its zone if it has one."""
        try:
            moment = self._moment(f"2020-01-01 {cell}")
        except InputError:
            raise InputError(f"{cell!r:.50} is not a time of day like 14:30") from None
        return (moment - datetime(2020, 1, 1, tzinfo=moment.tzinfo)).total_seconds(), moment.tzinfo

    def _of_number(self, cell: str, number: float) -> tuple[str, tuple[float, ...]]:
        """Return a number's style and time. Unless a unit is given, its size shows which it has."""
        unit = self._unit or "s"
        if not self._unit and not abs(number) < MAX_SECONDS:
            unit = next(
                (u for u, n in PER_SECOND.items() if RECENT[0] < number / n < RECENT[1]), "s"
            )
        if not abs(seconds := number / PER_SECOND[unit]) < MAX_SECONDS:
            raise InputError(f"{cell!r:.40} is out of range for a Unix time{self._if_a_date}")
        if unit == "s":
            return "in seconds", (seconds,)
        if RECENT[0] < seconds < RECENT[1]:
            self.first_moment = self.first_moment or datetime.fromtimestamp(
                seconds, self._zone or UTC
            )
        return f"in {unit}", (round(seconds, 6),)

    def _of_date(self, cell: str) -> tuple[str, tuple[float, ...]]:
        moment = self._spelt(cell, self._spelling) if self._spelling else self._moment(cell)
        if moment.tzinfo:
            self.first_moment = self.first_moment or moment.astimezone(self._zone or moment.tzinfo)
            return "a date with a zone", (moment.timestamp(),)
        self.first_moment = self.first_moment or moment.replace(tzinfo=self._zone)
        first, second = (
            moment.replace(tzinfo=self._zone or UTC, fold=n).timestamp() for n in (0, 1)
        )
        return "a date without a zone", (first, second) if second > first else (first,)

    @staticmethod
    def _spelt(cell: str, spelling: str) -> datetime:
        try:
            return datetime.strptime(cell, spelling)
        except (ValueError, re.error) as error:
            raise InputError(f"{cell!r:.50} does not fit --time-format: {error!s:.120}") from None

    def _moment(self, cell: str) -> datetime:
        if _ISO.match(cell):
            with suppress(ValueError):
                return datetime.fromisoformat(cell)
        if (match := _split(cell)) and (dates := _dates(match["date"])):
            days = {day for order, day in dates.items() if order in self._orders}
            days = days or set(dates.values())
            if len(days) > 1:
                choices = " or ".join(map(str, sorted(days)))
                raise InputError(
                    f"{cell!r} is ambiguous: write its date as {choices}{self._if_ambiguous}"
                )
            moment, letters = None, match["letters"]
            with suppress(ValueError, OverflowError):
                moment = _on(days.pop(), match)
            if moment and letters and not moment.tzinfo:
                return moment.replace(
                    tzinfo=zone_lettered(letters.upper(), moment.year, self._zone)
                )
            if moment:
                return moment
        raise InputError(
            f"{cell!r:.50} is neither seconds nor a date and time like {_EXAMPLE}{self._if_a_date}"
        )

    @cached_property
    def _orders(self) -> set[str]:
        """The orders of day, month and year that fit every date whose year is not plainly first."""
        orders = {"dmy", "mdy", "ymd"}
        for match in filter(None, map(_split, self._cells())):
            if re.fullmatch(r"\d\d?\W+\d+\W+\d+", match["date"]):
                orders &= _dates(match["date"]).keys() or orders
        return orders


class _TypedTimes(Times):
    """Times in a command's options, to which no --time-format applies."""

    _if_a_date = _if_ambiguous = ""


def typed_time(option: str, text: str, zone: tzinfo | None) -> float:
    """Return the time that an option gives, in seconds. A date with no zone is in `zone`."""
    try:
        return _TypedTimes(Numbers(",", lambda: [text]), lambda: [text], zone).read(text.strip())
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _split(cell: str) -> re.Match[str] | None:
    if len(cell) > _MAX_LENGTH:
        return None
    return _DATE_AND_TIME.fullmatch(" ".join(cell.lower().replace("−", "-").split()))


@lru_cache(maxsize=1024)
def _dates(text: str) -> dict[str, date]:
    """Return the date that the text means in each order of its fields that gives one."""
    fields = re.findall(r"\w+", text)
    if len(fields[0]) == 4 and fields[0].isdigit():
        orders = ["ymd"]
    elif "." in text and text.replace(".", "").replace(" ", "").isdigit():
        orders = ["dmy"]  # where dates have dots, the day comes first
    else:
        orders = ["dmy", "mdy"] if any(map(str.isalpha, fields)) else ["dmy", "mdy", "ymd"]
    dates = {}
    for order in orders:
        year, month, day = (fields[order.index(part)] for part in "ymd")
        with suppress(ValueError, OverflowError):
            dates[order] = date(_year(year), _month(month), int(day))
    return dates


def _year(text: str) -> int:
    return datetime.strptime(text, "%y" if len(text) == 2 else "%Y").year


def _month(text: str) -> int:
    # strptime's month names follow the locale, and a file must read the same everywhere.
    for number, name in enumerate(_MONTHS, 1):
        if len(text) >= 3 and name.startswith(text):
            return number
    return int(text)


def _on(day: date, match: re.Match[str]) -> datetime:
    """Return the moment that a matched time of day and offset have on that day."""
    hour, rest, letters = int(match["hour"] or 0), match["rest"] or "00", match["letters"]
    if match["half"]:
        if hour > 12:
            raise ValueError("no such hour on a 12-hour clock")
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    if hour == 24 and not rest.strip("0:.,"):
        day, hour = day + timedelta(days=1), 0
    if match["offset"] and letters not in (None, *_UTC):
        raise ValueError("the offset may be from those letters, or from UTC")
    zone = match["offset"] or ("Z" if letters in _UTC else "")
    return datetime.fromisoformat(f"{day}T{hour:02}:{rest}{zone}")
