"""An estimate as the rows of a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from edgebp.measurement.kinds import estimated
from edgebp.solver.basis import basis, observable
from edgebp.solver.estimate import TAP_KEYS

COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "std", "observable")
_PROBABILITIES = "overload_probability", "low_voltage_probability", "high_voltage_probability"
_LIMITED = "voltage_pu", "voltage_kv", "loading_percent"  # whose rows have those
_RATED = (
    ("current", "current_a", "current_std_a"),
    ("current", "to_current_a", "to_current_std_a"),
    ("loading", "loading_percent", "loading_std_percent"),
)
# The kinds of row that follow from the others.
WORKED_OUT = "loss", "q_loss", "voltage_kv", "current", "loading", *dict(TAP_KEYS)


# A row under COLUMNS, with the bus's or the branch's entry and the key that its value has there.
_Sourced = tuple[list[Any], dict[str, Any], str]


def rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """Yield an estimate's values as rows under COLUMNS, kind by kind."""
    return (row for row, _, _ in _estimated_rows(result))


def table(
    result: dict[str, Any], verdict: str, as_text: Callable[[str], str], *, named: bool = False
) -> tuple[list[str], list[list[Any]]]:
    """Return an estimate's heading and rows, with those that are worked out from the others.

    If the grid has names, or if `named`, they follow, as `as_text` gives them. Newer columns come
    after those, since programs may count the ones before.
    """
    named = named or any(entry["name"] for entry in result["buses"] + result["branches"])
    body, no_limit = [], [None] * len(_PROBABILITIES)
    for row, entry, key in chain(_estimated_rows(result), _rated_rows(result), _tap_rows(result)):
        if named:
            row.append(as_text(entry["name"] or ""))
        row += verdict, basis(entry, key) if key else None
        row += map(entry.get, _PROBABILITIES) if key in _LIMITED else no_limit
        body.append(row)
    return [*COLUMNS, *["name"] * named, "verdict", "basis", *_PROBABILITIES], body


def _estimated_rows(result: dict[str, Any]) -> Iterator[_Sourced]:
    for kind, (value, std, known) in estimated():
        for e in result["branches" if kind.at_branch else "buses"]:
            if value in e:
                yield [kind.name, *_place(e), e[value], e[std], int(e[known])], e, value


def _rated_rows(result: dict[str, Any]) -> Iterator[_Sourced]:
    """Yield the rows of kV, amperes and loading, where the grid has a base voltage or a rating."""
    for e in result["buses"]:
        if (kv := e.get("voltage_kv")) is not None:
            std_kv = e["std_pu"] * abs(kv / e["voltage_pu"]) if e["voltage_pu"] else None
            yield (
                ["voltage_kv", *_place(e), kv, std_kv, int(e["voltage_observable"])],
                e,
                "voltage_kv",
            )
    for kind, key, std in _RATED:
        for e in result["branches"]:
            if e.get(key) is not None:
                bus, to_bus, circuit = _place(e)
                ends = (to_bus, bus) if key.startswith("to_") else (bus, to_bus)
                yield [kind, *ends, circuit, e[key], e.get(std), int(observable(e, key))], e, key


def estimated_taps(branch: dict[str, Any]) -> list[tuple[str, int, float | None]]:
    """Return the key, position and standard deviation of each estimated tap in a branch's row."""
    given = ((key, std) for key, std in TAP_KEYS if branch.get(key) is not None)
    return [(key, branch[key], branch.get(std)) for key, std in given]


def _tap_rows(result: dict[str, Any]) -> Iterator[_Sourced]:
    """Yield the rows of estimated taps, which readings alone cannot tell from a wrong ratio."""
    for e in result["branches"]:
        for key, position, std in estimated_taps(e):
            yield [key, *_place(e), position, std, 0], e, ""


def _place(entry: dict[str, Any]) -> tuple[int, int | None, int | None]:
    return entry["bus"], entry.get("to_bus"), entry.get("circuit")
