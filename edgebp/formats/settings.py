"""Reading TOML files strictly: every fault is reported, each with its file, key and cause.

    with SettingsFile(path, ("low", "high"), version=1) as file:
        low, high = file.number("low", 0.0), file.number("high", 1.0)
        if file.sound("low", "high") and high < low:
            file.refuse("high", "must not be below low")

A faulty key is noted and reads as its default, so that reading goes on. Leaving the block raises
one InputError for all that was noted. Outside such a block a fault is raised at once, so there is
no way to note one and then forget it. A check that rests on another key asks `sound` first, or it
would blame the user for a default that they never wrote.
"""

from __future__ import annotations

import contextlib
import math
import re
import sys
import tomllib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from edgebp.errors import MAX_FAULTS, InputError
from edgebp.formats.grids.load import BUILT_IN
from edgebp.formats.text import read_text
from edgebp.grid.network import Grid
from edgebp.measurement.ageing import Fading
from edgebp.measurement.reading import MAX_STD, MIN_STD

MAX_BYTES = 16 * 2**20

D = TypeVar("D")

_BACKSLASH = "in double quotes a backslash starts an escape, so write the path with / or in '...'"
# What TOML's own messages leave unexplained, by how it shows in the faulty line.
_HINTS = {
    r'=\s*"[^"]*\\': _BACKSLASH,
    "[\u2018\u2019\u201c\u201d]": "replace the curly quotes with straight ones",
    r"[^\S \t]": "replace the non-breaking or other special space with a plain one",
    r"=\s*-?\d+,\d+\s*(#|$)": "write a decimal point, not a comma",
    "^```": "remove the line of backticks",
}
_SECRET = re.compile(r"passw|:[^\s@]*@|-----BEGIN", re.IGNORECASE)
_MORE = re.compile(r": and ([\d,]+) more( faulty rows?)?$")  # ends a report that was cut short


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((f": {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")


def _shown(value: object) -> str:
    """Return a value for a message, unless it may hold a password, as a whole table can."""
    text = repr(value)
    return "what may be a secret" if _SECRET.search(text) else text[:60]


def _report(path: Path, faults: Iterable[str]) -> InputError:
    """Return one error for these faults, among which may be the reports of other files."""
    lines, more = [], 0
    for line in dict.fromkeys(faults):
        if cut := _MORE.search(line):
            more += int(cut[1].replace(",", ""))
        else:
            lines.append(line)
    if more := more + len(lines[MAX_FAULTS:]):
        lines[MAX_FAULTS:] = [f"{path}: and {more} more"]
    return InputError("\n".join(lines))


class _Faults:
    """The faults noted so far, which all the tables of one file share."""

    def __init__(self) -> None:
        self.keys: set[str] = set()  # by their full names
        self.lines: list[str] | None = None  # None while nobody is there to raise them later


class SettingsFile:
    """A parsed TOML file, to be read in a `with` block. One without `version` is version 1."""

    def __init__(self, path: Path, keys: Collection[str] | None, *, version: int) -> None:
        self.path, self._keys = path, None if keys is None else ["version", *keys]
        text = read_text(path, limit_bytes=MAX_BYTES)
        try:
            self._table = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
        # Raised alone: the keys of another version cannot be judged.
        found = Section(path, "", self._table, None).integer("version", 1)
        if not 1 <= found <= version:
            raise InputError(f"{path}: version: this edgebp reads version {version}, not {found}")
        self._open: list[_Faults] = []

    def __enter__(self) -> Section:
        faults = _Faults()
        faults.lines = []
        self._open.append(faults)
        return Section(self.path, "", self._table, self._keys, faults)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        faults = self._open.pop()
        lines, faults.lines = faults.lines, None
        if lines and isinstance(error, InputError):
            raise _report(self.path, [*lines, *str(error).splitlines()]) from None
        # Any other error may come of a default. If it does not, it is back once the file is mended.
        if lines and isinstance(error, Exception | None):
            raise _report(self.path, lines) from error


class Section:
    """A TOML table. A key that is not among `keys` is refused: it is most likely misspelt."""

    def __init__(
        self,
        path: Path,
        name: str,
        table: dict[str, Any],
        keys: Collection[str] | None,
        faults: _Faults | None = None,
    ) -> None:
        self.path, self.name, self.table = path, name, table
        self._faults = faults or _Faults()
        if keys is not None:
            self.allow(keys)

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def allow(self, keys: Collection[str]) -> None:
        """Refuse every key of the table that is not among these."""
        for key in self.table:
            if key not in keys:
                from difflib import get_close_matches

                close = get_close_matches(key.lower(), keys, n=1)
                hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
                self.refuse(key, f"unknown key ({hint})")
                self._doubt(meant for meant in close if meant not in self.table)

    def sound(self, *keys: str) -> bool:
        """Whether no fault has been found in these keys so far. An absent key can be sound."""
        return not any(self.name + key in self._faults.keys for key in keys)

    @property
    def faulty_file(self) -> bool:
        """Whether the file will be refused, whatever else it holds."""
        return bool(self._faults.lines)

    def refuse(self, key: str, cause: str) -> None:
        """Note a fault in a key, unless it has one already: later checks only saw its default."""
        if self.sound(key):
            self._note(key, [cause])

    @contextlib.contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Note an InputError from elsewhere as this key's, and go on after the block.

        Each one counts, so a loop can report every faulty item of a list.
        """
        try:
            yield
        except InputError as error:
            self._note(key, str(error).splitlines() or ["faulty"])

    def where(self, key: str) -> str:
        place = self.name + key
        shown = place if place.isprintable() else repr(place)  # a quoted key can hold a new line
        return f"{self.path}: {shown}"

    @property
    def title(self) -> str:
        """The name by which another table's fault may refer to this table."""
        return self.name.rstrip(".")

    def _note(self, key: str, causes: list[str]) -> None:
        lines = [f"{self.where(key)}: {cause}" for cause in causes]
        if self._faults.lines is None:
            raise _report(self.path, lines) from None
        self._faults.lines += lines
        self._faults.keys.add(self.name + key)

    def _doubt(self, keys: Iterable[str]) -> None:
        """Mark these keys as faulty with no message, since another fault hides what they meant."""
        self._faults.keys.update(self.name + key for key in keys)

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self.table:
                self.refuse(key, "missing")

    def _get(self, key: str, default: Any, what: str, *types: type) -> Any:
        if key in self.table and type(self.table[key]) not in types:
            self.refuse(key, f"must be {what}, not {_shown(self.table[key])}")
            return default
        return self.table.get(key, default)

    def text(self, key: str, default: str = "", *, among: Collection[str] = ()) -> str:
        text: str = self._get(key, default, "text in quotes", str)
        if among and text not in among:
            self.refuse(key, f"must be one of {', '.join(among)}, not {_shown(text)}")
        return text if self.sound(key) else default

    def place(self, key: str) -> int | str:
        """Return the bus or circuit that a key gives, by its number or its name."""
        place: int | str = self._get(key, 0, "a whole number, or a name in quotes", int, str)
        return place

    def flag(self, key: str, default: bool) -> bool:
        return bool(self._get(key, default, "true or false", bool))

    def integer(self, key: str, default: int) -> int:
        return int(self._get(key, default, "a whole number", int))

    def number(self, key: str, default: D, low: float = 0.0, high: float = 1e12) -> float | D:
        number = self._get(key, None, "a number", int, float)
        if number is None:
            return default
        if not low <= number <= high:
            self.refuse(key, f"must be from {low:g} to {high:g}, not {_shown(number)}")
            return default
        return math.inf if number > sys.float_info.max else float(number)

    def items(self, key: str, what: str, *types: type) -> list[Any]:
        """Return the items of a list that have one of these types, and refuse any others."""
        items: list[Any] = self._get(key, [], f"a list of {what}", list)
        for item in items:
            if type(item) not in types:
                self.refuse(key, f"must be a list of {what}, but holds {_shown(item)}")
        return [item for item in items if type(item) in types]

    def buses(self, key: str, grid: Grid | None) -> list[int]:
        """Return a list of bus numbers and names as numbers. Only the names are checked, if there
        is a grid, and those that it does not know are left out."""
        numbers = []
        for bus in self.items(key, "bus numbers or names", int, str):
            if isinstance(bus, int):
                numbers.append(bus)
            elif grid:
                with self.blaming(key):
                    numbers.append(grid.find_bus(bus))
        return numbers

    def file(self, key: str) -> Path | None:
        """Return a key's path, relative to this file's folder, or None if absent or faulty."""
        # "data\north.m" is valid TOML, with a new line in it.
        if re.search(r"[\b\t\n\f\r]", name := self.text(key)):
            self.refuse(key, f"{_shown(name)} holds a control character: {_BACKSLASH}")
        return self.path.parent / name if key in self.table and self.sound(key) else None

    def grid(self) -> str:
        return self.text("grid") if self.text("grid") in BUILT_IN else str(self.file("grid") or "")

    def fading(self) -> Fading:
        return Fading(
            self.number("lifetime_s", None, 1e-9, math.inf),
            self.number("end_std", None, MIN_STD, MAX_STD),
        )

    def section(self, key: str, keys: Collection[str] | None) -> Section:
        table = self._get(key, {}, f"a table, [{self.name}{key}]", dict)
        section = Section(self.path, f"{self.name}{key}.", table, keys, self._faults)
        if not table and not self.sound(key):
            section._doubt(keys or ())
        return section

    def sections(self, key: str, keys: Collection[str] | None) -> Iterator[Section]:
        """Yield each table of the array `[[key]]`. Messages number them from 1."""
        if self.items(key, f"[[{key}]] tables", dict):
            for number, table in enumerate(self.table[key], 1):
                if type(table) is dict:
                    name = f"{self.name}{key}[{number}]."
                    yield Section(self.path, name, table, keys, self._faults)


class RowSection(Section):
    """A row of another file, which stands in for one of the tables of `parent`."""

    def __init__(
        self, parent: Section, path: Path, line: int, table: dict[str, Any], columns: dict[str, str]
    ) -> None:
        """Wrap one row. `columns` gives the title of each key whose column is named otherwise."""
        super().__init__(path, f"{parent.name}line {line}.", table, None, parent._faults)
        self._line, self._columns = line, columns

    def where(self, key: str) -> str:
        return f"{self.path}:{self._line}: {self._columns.get(key, key)}"

    @property
    def title(self) -> str:
        return f"{self.path.name}:{self._line}"
