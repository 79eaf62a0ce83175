"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import cached_property

from edgebp.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
# The minus sign, the dashes that editors put in its place, and the Swiss thousands mark.
_TO_ASCII = str.maketrans("\u2212\u2010\u2011\u2012\u2013\u2014\u2019", "------'")
_TO_ASCII |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian full-width forms
_TO_SHAPE = str.maketrans("23456789", "11111111")

_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


class Numbers:
    """A parser of one file's numbers, which works out its decimal and thousands marks.

    Most numbers show their own notation. Those like 1,234 and 1.234 do not, so the file's other
    numbers decide, then its delimiter; where neither can, the number is refused. `cells` gives
    the file's numbers, and is called only if such a doubt arises.
    """

    def __init__(self, delimiter: str, cells: Callable[[], Iterable[str]]) -> None:
        self._delimiter = delimiter
        self._cells = cells
        self._point_is_decimal = False  # once that is known

    def read(self, cell: str, column: str = "") -> float | None:
        """Return the cell's number, or None if it holds none. An error starts with `column`."""
        if (self._point_is_decimal or cell[-4:-3] != ".") and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        text = _tidy(cell)
        if match := _TWO_WAYS.fullmatch(text):
            mark = match[1]
            if mark not in self._meanings:
                named = f"{column} {cell!r}".lstrip()
                raise InputError(
                    f"{named} is ambiguous, as {mark!r} may mark thousands or decimals: "
                    f"write {text.replace(mark, '')} or {text}0"
                )
            self._point_is_decimal = self._meanings.get(".") == "."
            text = text.replace(mark, self._meanings[mark])
        elif not _PLAIN.fullmatch(text):
            if not (match := _GROUPED.fullmatch(text)):
                return None
            text = text.replace(match[1], "")
        return float(text.replace(",", "."))

    @cached_property
    def _meanings(self) -> dict[str, str]:
        """The replacement for each mark of known role: "." for decimals, "" for thousands."""
        decimal: set[str] = set()
        thousands: set[str] = set()
        two_ways: set[str] = set()  # only a number's shape matters here, and these have few
        for cell in self._cells():
            marks = {mark for mark in ".," if mark in cell}
            if marks <= decimal or (shape := cell.translate(_TO_SHAPE)) in two_ways:
                continue
            if _TWO_WAYS.fullmatch(text := _tidy(cell)):
                two_ways.update([shape] * (len(two_ways) < 10_000))
                continue
            if _PLAIN.fullmatch(text):
                decimal |= marks
            elif match := _GROUPED.fullmatch(text):
                thousands |= marks & {match[1]}
                decimal |= marks - {match[1]}
        if decimal == {"."} and self._delimiter == ",":
            thousands.add(",")  # only a spreadsheet's number format quotes a comma in such a file
        if not decimal:
            # Spreadsheets turn to semicolons because the comma is their decimal mark.
            usual = "," if self._delimiter == ";" else "."
            decimal = {_OTHER_MARK[mark] for mark in thousands} or {usual}
        if len(decimal) > 1 or decimal & thousands:
            return {}
        return dict.fromkeys(decimal, ".") | dict.fromkeys(thousands, "")


def _tidy(cell: str) -> str:
    """Return the cell in ASCII with its sign in front, less any comment or leading apostrophe."""
    text = cell if cell.isascii() else " ".join(cell.translate(_TO_ASCII).split())
    text = text.partition("#")[0].strip().removeprefix("'")
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):  # as accountants do
        return "-" + text[:-1].removeprefix("(")
    return text
