"""Breakers, taps and shunts as agents report them, marked on the state's buses and branches."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from edgebp.grid.network import Branch
from edgebp.monitor.known_grid import Key, KnownGrid
from edgebp.protocol.wire.breakers import BreakerDocument, PositionRow
from edgebp.protocol.wire.documents import Document


def mark_breakers(
    known: KnownGrid, reports: Iterable[BreakerDocument], branches: Mapping[Key, Document]
) -> None:
    """Set each branch's `closed`, `open_at`, `closed_at` and `energised_from` from the reports."""
    reported: dict[Key | None, dict[int, bool]] = {}
    for row in (row for report in reports for row in report.breakers):
        branch = known.find((row.bus, row.to_bus, row.circuit))
        reported.setdefault(branch, {})[row.bus] = row.closed
    for key, entry in branches.items():
        ends, filed = reported.get(key, {}), known.filed_branch(key)
        entry["open_at"] = [bus for bus, closed in ends.items() if not closed]
        entry["closed_at"] = [bus for bus, closed in ends.items() if closed]
        entry["energised_from"] = _energised_from(entry, ends, filed)
        if entry.get("presumed_open") and not entry["open_at"]:
            entry["closed"] = None
        elif entry["energised_from"] is not None:
            entry["closed"] = False
        elif ends:
            entry["closed"] = not entry["open_at"]
        elif entry["std_mw"] is not None:  # only an open branch is known to carry exactly 0
            entry["closed"] = not entry["flow_mw"] == entry["std_mw"] == 0
        else:
            entry["closed"] = filed and filed.in_service


def _energised_from(entry: Document, ends: Mapping[int, bool], filed: Branch | None) -> int | None:
    """Return the closed end of a branch that is open at the other, or else None."""
    if len(ends) == 2:
        closed = [bus for bus in ends if ends[bus]]
        return closed[0] if len(closed) == 1 else None
    # An end that has not reported is as the agents' grid file has it.
    end = filed.energised_from if filed and not entry["agent"] else entry.get("energised_from")
    if end not in (entry["bus"], entry["to_bus"]):
        return None
    return end if all(closed == (bus == end) for bus, closed in ends.items()) else None


def mark_positions(
    known: KnownGrid,
    reports: Iterable[BreakerDocument],
    buses: Mapping[Key, Document],
    branches: Mapping[Key, Document],
) -> None:
    """Set each branch's `taps` and each bus's `shunts` from the agents' reports."""
    taps: dict[Key, dict[int, PositionRow]] = {}  # by branch, and by its changer's bus
    shunts: dict[Key, dict[int, PositionRow]] = {}  # by bus, and by bank
    given = (row for report in reports for row in report.positions)
    rows = (row for row in given if row.kind == ("shunt" if row.to_bus is None else "tap"))
    # The last one counts, in the order by which agents settle it.
    for row in sorted(rows, key=lambda row: (row.version, -row.position, row.bus)):
        if row.to_bus is None:
            shunts.setdefault((row.bus,), {})[row.circuit] = row
        elif key := known.find((row.bus, row.to_bus, row.circuit)):
            filed = known.filed_branch(key)
            changer = filed and filed.changer_at(row.bus)
            taps.setdefault(key, {})[changer.bus if changer else row.bus] = row
    for key, entry in branches.items():
        entry["taps"] = [
            {"bus": row.bus, "position": row.position}
            for _, row in sorted(taps.get(key, {}).items())
        ]
    for key, entry in buses.items():
        entry["shunts"] = [
            {"circuit": bank, "name": known.bank_name(row.bus, bank), "sections": row.position}
            for bank, row in sorted(shunts.get(key, {}).items())
        ]
