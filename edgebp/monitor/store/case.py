"""A stored moment as a solved case."""

from __future__ import annotations

from edgebp.analysis.case.solved import SolvedCase, solved_case
from edgebp.errors import InputError
from edgebp.grid.build import some
from edgebp.grid.network import Grid
from edgebp.grid.state import BranchState, GridState
from edgebp.measurement.models import MODELS
from edgebp.monitor.known_grid import KnownGrid, key_of
from edgebp.protocol.wire.documents import Document


def stored_case(state: Document, grid: Grid) -> SolvedCase:
    """Return the case of a watcher's state, or raise InputError if that lacks any value."""
    known, rows = KnownGrid(grid), {key_of(row): row for row in state["buses"] + state["branches"]}
    if strangers := [key for key in rows if key not in known.buses and key not in known.branches]:
        raise InputError(f"the fleet's grid is not {grid.name}, which lacks {_listed(strangers)}")
    lacking = {
        key: None
        for kind, keys in MODELS[state["model"]].estimated
        for key in (known.branches if kind.at_branch else known.buses)
        if rows.get(key, {}).get(keys.value) is None
    }
    if lacking:
        raise InputError(f"no agent had given an estimate of {_listed([*lacking])}")
    tables = {
        "buses": [rows[key] for key in known.buses],
        "branches": [rows[key] for key in known.branches],
    }
    # Earlier watchers did not note the model error. The check of the power flow then tells.
    case = solved_case(_equipment(grid, **tables), state | tables, state.get("model_error", 0.0))
    if old := [key for key in known.buses if not rows[key]["live"]]:
        case.doubts.append(f"values that were not live, but agents' last words: {_listed(old)}")
    return case


def _equipment(grid: Grid, buses: list[Document], branches: list[Document]) -> GridState:
    state = GridState(grid)
    for index, (row, filed) in enumerate(zip(branches, grid.branches, strict=True)):
        ends = filed.from_bus, filed.to_bus
        breakers = {bus: bool(row["closed"]) or bus == row["energised_from"] for bus in ends}
        state.update(index, BranchState(breakers, presumed_open=row["closed"] is None))
        for tap in row["taps"]:
            changer = filed.changer_at(tap["bus"])
            if not (changer and tap["position"] in changer.positions):
                raise _lacks(grid, f"tap position {tap['position']}", row)
            state.move_tap(index, tap["bus"], tap["position"])
    for row, bus in zip(buses, grid.buses, strict=True):
        for shunt in row["shunts"]:
            at, sections = shunt["circuit"] - 1, shunt["sections"]
            if not (0 <= at < len(bus.shunt_banks) and sections in bus.shunt_banks[at].positions):
                raise _lacks(grid, f"a shunt of {sections} sections", row)
            state.switch_shunt(at, bus.number, sections)
    return state


def _lacks(grid: Grid, what: str, row: Document) -> InputError:
    place = _listed([key_of(row)])
    return InputError(f"the fleet's grid is not {grid.name}, which lacks {what} at {place}")


def _listed(keys: list[tuple[int, ...]]) -> str:
    return some([f"branch {k[0]}-{k[1]}" if k[1:] else f"bus {k[0]}" for k in keys])
