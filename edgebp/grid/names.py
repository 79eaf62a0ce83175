"""Finding equipment by what its users call it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")

_WHOLE = re.compile(r"\s*([+-]?[0-9]{1,30})(\.0*)?\s*")


def as_number(given: T) -> T | int:
    """Convert text that spells a whole number to that number, even if it is also a name."""
    match = isinstance(given, str) and _WHOLE.fullmatch(given)
    return int(match[1]) if match else given


class Names:
    """An index by name. An exact match wins; failing one, case and spacing do not count."""

    def __init__(self, named: Iterable[tuple[int, Iterable[str | None]]]) -> None:
        self._exact: dict[str, dict[int, None]] = {}
        self._loose: dict[str, dict[int, None]] = {}
        for key, names in named:
            for name in filter(None, names):
                self._exact.setdefault(name, {})[key] = None
                self._loose.setdefault(_folded(name), {})[key] = None

    def find(self, name: str) -> list[int]:
        return list(self._exact.get(name) or self._loose.get(_folded(name), {}))

    def hint(self, name: str) -> str:
        """Return a suggestion to append to the message that nothing has that name."""
        if not self._exact:
            return " (its buses have numbers only)"
        if len(self._exact) > 2000:  # a file may have thousands of faulty rows
            return ""
        from difflib import get_close_matches

        close = get_close_matches(name[:80], self._exact, 1, 0.75)
        return f" (did you mean {close[0]!r:.80}?)" if close else ""


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())
