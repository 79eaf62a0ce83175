"""An estimate as the rows of a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from edgebp.measurement.kinds import estimated
from edgebp.solver.estimate import TAP_KEYS

COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "std", "observable")
_RATED = ("current", "current_a"), ("current", "to_current_a"), ("loading", "loading_percent")
# The kinds of row that follow from the others.
WORKED_OUT = "loss", "q_loss", "voltage_kv", "current", "loading", *dict(TAP_KEYS)


def rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """Yield an estimate's values as rows under COLUMNS, kind by kind."""
    for kind, (value, std, observable) in estimated():
        for e in result["branches" if kind.at_branch else "buses"]:
            if value in e:
                yield [kind.name, *_place(e), e[value], e[std], int(e[observable])]


def table(
    result: dict[str, Any], verdict: str, as_text: Callable[[str], str]
) -> tuple[list[str], list[list[Any]]]:
    """Return an estimate's heading and rows, with those that are worked out from the others.

    If the grid has names, they follow, as `as_text` gives them. The verdict comes last, since
    programs may count the columns before it.
    """
    entries = {_place(entry): entry for entry in result["buses"] + result["branches"]}
    body = [*rows(result), *_rated_rows(result), *_tap_rows(result)]
    named = any(entry["name"] for entry in entries.values())
    for row in body if named else ():
        bus, to_bus, circuit = row[1:4]
        entry = entries.get((bus, to_bus, circuit)) or entries[to_bus, bus, circuit]
        row.append(as_text(entry["name"] or ""))
    for row in body:
        row.append(verdict)
    return [*COLUMNS, *["name"] * named, "verdict"], body


def _rated_rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """Yield the rows of kV, amperes and loading, where the grid has a base voltage or a rating."""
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


def estimated_taps(branch: dict[str, Any]) -> list[tuple[str, int, float | None]]:
    """Return the key, position and standard deviation of each estimated tap in a branch's row."""
    given = ((key, std) for key, std in TAP_KEYS if branch.get(key) is not None)
    return [(key, branch[key], branch.get(std)) for key, std in given]


def _tap_rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """Yield the rows of estimated taps, which readings alone cannot tell from a wrong ratio."""
    for e in result["branches"]:
        yield from ([key, *_place(e), position, std, 0] for key, position, std in estimated_taps(e))


def _place(entry: dict[str, Any]) -> tuple[int, int | None, int | None]:
    return entry["bus"], entry.get("to_bus"), entry.get("circuit")
