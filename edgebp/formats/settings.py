"""Reading TOML files strictly: each fault names the file, the key and the cause."""

from __future__ import annotations

import contextlib
import difflib
import math
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

from edgebp.errors import InputError
from edgebp.formats.grids.load import BUILT_IN
from edgebp.formats.text import read_text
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


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((f": {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")


class Section:
    """A TOML table. A key that is not among `keys` is refused: it is most likely misspelt."""

    def __init__(
        self, path: Path, name: str, table: dict[str, Any], keys: Collection[str] | None
    ) -> None:
        self.path, self.name, self.table = path, name, table
        for key in table:
            if keys is not None and key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, n=1)
                hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
                raise self.fault(key, f"unknown key ({hint})")

    @classmethod
    def read(cls, path: Path, keys: Collection[str], *, version: int) -> Section:
        """A file without `version` is of version 1."""
        text = read_text(path, limit_bytes=MAX_BYTES)
        try:
            table = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
        found = cls(path, "", table, None).integer("version", 1)
        if not 1 <= found <= version:
            raise InputError(f"{path}: version: this edgebp reads version {version}, not {found}")
        return cls(path, "", table, ["version", *keys])

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def fault(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.path}: {self.name}{key}: {cause}")

    @contextlib.contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Put the file and the key before an InputError from elsewhere."""
        try:
            yield
        except InputError as error:
            lines = [str(self.fault(key, line)) for line in str(error).splitlines()]
            raise InputError("\n".join(lines)) from None

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self.table:
                raise self.fault(key, "missing")

    def _get(self, key: str, default: Any, what: str, *types: type) -> Any:
        if key in self.table and type(self.table[key]) not in types:
            raise self.fault(key, f"must be {what}, not {self.table[key]!r:.60}")
        return self.table.get(key, default)

    def text(self, key: str, default: str = "", *, among: Collection[str] = ()) -> str:
        text: str = self._get(key, default, "text in quotes", str)
        if among and text not in among:
            raise self.fault(key, f"must be one of {', '.join(among)}, not {text!r:.60}")
        return text

    def flag(self, key: str, default: bool) -> bool:
        return bool(self._get(key, default, "true or false", bool))

    def integer(self, key: str, default: int) -> int:
        return int(self._get(key, default, "a whole number", int))

    def number(self, key: str, default: D, low: float = 0.0, high: float = 1e12) -> float | D:
        if key not in self.table:
            return default
        number = self._get(key, None, "a number", int, float)
        if not low <= number <= high:
            raise self.fault(key, f"must be from {low:g} to {high:g}, not {number!r:.60}")
        return float(number)

    def items(self, key: str, what: str, *types: type) -> list[Any]:
        items: list[Any] = self._get(key, [], f"a list of {what}", list)
        for item in items:
            if type(item) not in types:
                raise self.fault(key, f"must be a list of {what}, but holds {item!r:.60}")
        return items

    def file(self, key: str) -> Path | None:
        """Relative to the folder of the file that names it."""
        if key not in self.table:
            return None
        # "data\north.m" is valid TOML, with a new line in it.
        if re.search(r"[\b\t\n\f\r]", name := self.text(key)):
            raise self.fault(key, f"{name!r:.60} holds a control character: {_BACKSLASH}")
        return self.path.parent / name

    def grid(self) -> str:
        return self.text("grid") if self.text("grid") in BUILT_IN else str(self.file("grid") or "")

    def fading(self) -> Fading:
        return Fading(
            self.number("lifetime_s", None, 1e-9, math.inf),
            self.number("end_std", None, MIN_STD, MAX_STD),
        )

    def section(self, key: str, keys: Collection[str] | None) -> Section:
        table = self._get(key, {}, f"a table, [{self.name}{key}]", dict)
        return Section(self.path, f"{self.name}{key}.", table, keys)

    def sections(self, key: str, keys: Collection[str] | None) -> list[Section]:
        """Faults count them from 1."""
        return [
            Section(self.path, f"{self.name}{key}[{number}].", table, keys)
            for number, table in enumerate(self.items(key, f"[[{key}]] tables", dict), 1)
        ]
