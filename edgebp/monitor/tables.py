"""The columns of a terminal's live tables, as many as its width has room for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from edgebp.measurement.operating_point import OperatingPoint
from edgebp.monitor.text import number
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import observable
from edgebp.protocol.wire.typed import printable

GAP = 2
LONGEST_NAME = 20


class Column(NamedTuple):
    title: str
    cells: list[str]
    spare: int = 0  # on a narrow screen the highest goes first, and 0 never does


def bus_columns(buses: Sequence[Document], truth: OperatingPoint | None) -> list[Column]:
    def flag(key: str) -> Callable[[Document], str]:
        return lambda entry: "yes" if observable(entry, key) else "no"

    def injection(key: str, std: str) -> Callable[[Document], str]:
        return lambda entry: (
            _known(entry, key, "z.2f")
            + (f" +-{number(entry.get(std), '.2g')}" if observable(entry, key) else "")
        )

    columns = [
        Column("bus", [f"{'*' * bool(e.get('stand_in'))}{e['bus']}" for e in buses]),
        *_given(buses, "name", "name", _name),
        Column("angle (deg)", [_guessed(entry, "angle_deg", "z.6f") for entry in buses]),
        Column("std (deg)", [number(entry["std_deg"], ".2g") for entry in buses], 5),
        Column("observable", list(map(flag("angle_deg"), buses)), 7),
        *_given(buses, "voltage_pu", "V (p.u.)", lambda e: _guessed(e, "voltage_pu", ".6f")),
        *_given(buses, "voltage_pu", "std (p.u.)", lambda e: number(e.get("std_pu"), ".2g"), 6),
        *_given(buses, "voltage_pu", "observable", flag("voltage_pu"), 8),
        *_given(buses, "voltage_kv", "V (kV)", lambda e: _known(e, "voltage_kv", ".2f"), 2),
        *_given(
            buses,
            "injection_mw",
            "injection (MW)",
            injection("injection_mw", "injection_std_mw"),
            1,
        ),
        *_given(
            buses, "injection_mvar", "(Mvar)", injection("injection_mvar", "injection_std_mvar"), 4
        ),
    ]
    if truth:
        pairs = [(entry["angle_deg"], truth.angles_deg[entry["bus"]]) for entry in buses]
        errors = [None if angle is None else abs(angle - true) for angle, true in pairs]
        columns += [
            Column("true (deg)", [f"{true:z.6f}" for _, true in pairs], 3),
            Column("error", [number(error, ".1e") for error in errors], 3),
        ]
    return columns


def most_loaded(branches: Sequence[Document]) -> list[Document]:
    """Sort branches by loading, then current, then flow, with the unobservable ones last."""
    keys = "loading_percent", "current_a", "flow_mw"
    return sorted(branches, key=lambda e: [-abs(e[k]) if observable(e, k) else 1 for k in keys])


def most_urgent(result: Document) -> list[Document]:
    """Sort buses by need of attention: no estimate, a bad reading, a stand-in, and then the
    observable or the unobservable, whichever are the exception."""
    buses, bad = result["buses"], {entry["bus"] for entry in result["bad_data"]}
    usual = 2 * sum(entry["observable"] for entry in buses) >= len(buses)
    return sorted(
        buses,
        key=lambda entry: (
            entry["angle_deg"] is not None,
            entry["bus"] not in bad,
            not entry.get("stand_in"),
            entry["observable"] == usual,
        ),
    )


def branch_columns(branches: Sequence[Document]) -> list[Column]:
    return [
        Column("branch", list(map(place, branches))),
        *_given(branches, "name", "name", _name),
        Column("flow (MW)", [_guessed(entry, "flow_mw", "z.2f") for entry in branches]),
        *_given(branches, "flow_mvar", "(Mvar)", lambda e: _guessed(e, "flow_mvar", "z.2f"), 2),
        *_given(branches, "current_a", "current (A)", lambda e: _known(e, "current_a", ".0f"), 1),
        *_given(
            branches, "to_current_a", "far end (A)", lambda e: _known(e, "to_current_a", ".0f"), 3
        ),
        *_given(
            branches,
            "loading_percent",
            "loading (%)",
            lambda e: _known(e, "loading_percent", ".1f"),
        ),
    ]


def fitted(columns: Sequence[Column], width: int, measure: Callable[[str], int]) -> list[Column]:
    def needed(kept: Sequence[Column]) -> int:
        return sum(max(map(measure, [each.title, *each.cells])) + GAP for each in kept) - GAP

    kept = list(columns)
    while needed(kept) > width and (spare := max(kept, key=lambda each: each.spare)).spare:
        kept.remove(spare)
    return kept


def place(entry: Document) -> str:
    """Such as 4, 4-5 or 4-5/2."""
    if entry.get("to_bus") is None:
        return str(entry["bus"])
    circuit = f"/{entry['circuit']}" if entry["circuit"] > 1 else ""
    return f"{entry['bus']}-{entry['to_bus']}{circuit}"


def called(entry: Document) -> str:
    """Such as bus 4 'Elm', or branch 4-5."""
    name = f" {printable(entry['name'])!r}" if entry.get("name") else ""
    return f"{'bus' if entry.get('to_bus') is None else 'branch'} {place(entry)}{name}"


def _given(
    entries: Sequence[Document],
    key: str,
    title: str,
    cell: Callable[[Document], str],
    spare: int = 0,
) -> list[Column]:
    """The column, unless it would be empty."""
    if all(entry.get(key) is None for entry in entries):
        return []
    return [Column(title, list(map(cell, entries)), spare)]


def _name(entry: Document) -> str:
    """Return the row's name, cut in the middle if long: one substation's differ at the end."""
    name, half = printable(entry.get("name") or ""), LONGEST_NAME // 2 - 1
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}..{name[-half:]}"


def _guessed(entry: Document, key: str, form: str) -> str:
    doubted = entry.get(key) is not None and not observable(entry, key)
    return number(entry.get(key), form) + "?" * doubted


def _known(entry: Document, key: str, form: str) -> str:
    return number(entry.get(key), form) if entry.get(key) is None or observable(entry, key) else "?"
