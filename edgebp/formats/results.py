"""An estimate as CSV rows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from edgebp.errors import EdgebpError, InputError
from edgebp.measurement.kinds import estimated

COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "std", "observable")
_RATED = ("current", "current_a"), ("current", "to_current_a"), ("loading", "loading_percent")
# The kinds of row that follow from the others.
WORKED_OUT = "loss", "q_loss", "voltage_kv", "current", "loading"


def rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """An estimate under COLUMNS, kind by kind."""
    for kind, (value, std, observable) in estimated():
        for e in result["branches" if kind.at_branch else "buses"]:
            if value in e:
                yield [kind.name, *_place(e), e[value], e[std], int(e[observable])]


def table(result: dict[str, Any]) -> Iterator[list[Any]]:
    """The heading, `rows`, and what is worked out from them. Names come last, if there are any."""
    entries = {_place(entry): entry for entry in result["buses"] + result["branches"]}
    named = any(entry["name"] for entry in entries.values())
    yield [*COLUMNS, *["name"] * named]
    for row in chain(rows(result), _rated_rows(result)):
        bus, to_bus, circuit = row[1:4]
        entry = entries.get((bus, to_bus, circuit)) or entries[to_bus, bus, circuit]
        yield row + [as_text(entry["name"] or "")] * named


def as_text(name: str) -> str:
    """So that no spreadsheet takes it for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _rated_rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """Those that the grid file has a base voltage or a rating for."""
    for e in result["buses"]:
        if (kv := e.get("voltage_kv")) is not None:
            std_kv = e["std_pu"] * abs(kv / e["voltage_pu"]) if e["voltage_pu"] else None
            yield ["voltage_kv", *_place(e), kv, std_kv, int(e["voltage_observable"])]
    for kind, key in _RATED:
        for e in result["branches"]:
            if e.get(key) is not None:
                bus, to_bus, circuit = _place(e)
                ends = (to_bus, bus) if key.startswith("to_") else (bus, to_bus)
                known = e["observable"] and e.get("q_observable", True)
                yield [kind, *ends, circuit, e[key], None, int(known)]


def _place(entry: dict[str, Any]) -> tuple[int, int | None, int | None]:
    return entry["bus"], entry.get("to_bus"), entry.get("circuit")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    try:
        file = path.open("w", newline="", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    try:
        with file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise EdgebpError(f"{path}: cannot write it: {error.strerror}") from None
