"""The columns of a terminal's live tables, as many as its width has room for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from edgebp.measurement.operating_point import OperatingPoint
from edgebp.monitor.text import bus_cell, number, numbered, tap_cell
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import observable
from edgebp.protocol.wire.typed import printable

GAP = 2
LONGEST_NAME = 20
_Cell = Callable[[Document, str], str]  # gives the text for a row's value under a key


class Column(NamedTuple):
    title: str
    cells: list[str]
    spare: int = 0  # on a narrow screen the highest goes first, and 0 never does


def bus_columns(buses: Sequence[Document], truth: OperatingPoint | None) -> list[Column]:
    given = partial(_given, buses)
    columns = [
        Column("bus", list(map(bus_cell, buses))),
        *given("name", "name", _name),
        Column("angle (deg)", [_guessed(entry, "angle_deg", "z.6f") for entry in buses]),
        Column("std (deg)", [number(entry["std_deg"], ".2g") for entry in buses], 5),
        Column("observable", [_flag(entry, "angle_deg") for entry in buses], 7),
        *given("voltage_pu", "V (p.u.)", partial(_guessed, form=".6f")),
        *given("voltage_pu", "std (p.u.)", lambda e, _: number(e.get("std_pu"), ".2g"), 6),
        *given("voltage_pu", "observable", _flag, 8),
        *given("voltage_kv", "V (kV)", partial(_known, form=".2f"), 2),
        *given("injection_mw", "injection (MW)", partial(_with_std, std="injection_std_mw"), 1),
        *given("injection_mvar", "(Mvar)", partial(_with_std, std="injection_std_mvar"), 4),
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
    given, taps = partial(_given, branches), list(map(tap_cell, branches))
    return [
        Column("branch", list(map(numbered, branches))),
        *given("name", "name", _name),
        Column("flow (MW)", [_guessed(entry, "flow_mw", "z.2f") for entry in branches]),
        *given("flow_mvar", "(Mvar)", partial(_guessed, form="z.2f"), 2),
        *given("current_a", "current (A)", partial(_known, form=".0f"), 1),
        *given("to_current_a", "far end (A)", partial(_known, form=".0f"), 3),
        *given("loading_percent", "loading (%)", partial(_known, form=".1f")),
        *([Column("estimated tap", taps, 4)] if any(taps) else []),
    ]


def fitted(columns: Sequence[Column], width: int, measure: Callable[[str], int]) -> list[Column]:
    def needed(kept: Sequence[Column]) -> int:
        return sum(max(map(measure, [each.title, *each.cells])) + GAP for each in kept) - GAP

    kept = list(columns)
    while needed(kept) > width and (spare := max(kept, key=lambda each: each.spare)).spare:
        kept.remove(spare)
    return kept


def _given(
    entries: Sequence[Document], key: str, title: str, cell: _Cell, spare: int = 0
) -> list[Column]:
    """Return the column of `key` in a list, or an empty list if no entry has a value for it."""
    if all(entry.get(key) is None for entry in entries):
        return []
    return [Column(title, [cell(entry, key) for entry in entries], spare)]


def _flag(entry: Document, key: str) -> str:
    return "yes" if observable(entry, key) else "no"


def _with_std(entry: Document, key: str, std: str) -> str:
    spread = f" +-{number(entry.get(std), '.2g')}" if observable(entry, key) else ""
    return _known(entry, key, "z.2f") + spread


def _name(entry: Document, key: str) -> str:
    """Return the row's name, cut in the middle if long: one substation's differ at the end."""
    name, half = printable(entry.get(key) or ""), LONGEST_NAME // 2 - 1
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}..{name[-half:]}"


def _guessed(entry: Document, key: str, form: str) -> str:
    doubted = entry.get(key) is not None and not observable(entry, key)
    return number(entry.get(key), form) + "?" * doubted


def _known(entry: Document, key: str, form: str) -> str:
    return number(entry.get(key), form) if entry.get(key) is None or observable(entry, key) else "?"
