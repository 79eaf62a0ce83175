"""The text that `edgebp advise` prints."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from edgebp.analysis.advice.results import Advice, NewMeter
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Reading
from edgebp.protocol.wire.typed import printable

MOST_LISTED = 10  # of what is only background; every meter to install is listed
SLIGHT = 0.01  # the share of a standard deviation that is not worth a meter

_WORDS = {
    "flow": "MW flow",
    "q_flow": "Mvar flow",
    "injection": "MW injection",
    "q_injection": "Mvar injection",
    "angle": "angle (PMU)",
}


def describe(advice: Advice, grid: Grid) -> list[str]:
    parts = _observability, _weak_holds, _critical, _improvements, _assumptions
    paragraphs = filter(None, (list(part(advice, grid)) for part in parts))
    return [line for paragraph in paragraphs for line in ("", *paragraph)][1:]


def _observability(advice: Advice, grid: Grid) -> Iterator[str]:
    if not advice.add:
        yield "Every bus is observable."
    else:
        listed = _some([_bus(bus, grid) for bus in advice.unobservable])
        yield f"Not observable, {len(advice.unobservable)} of {len(grid.buses)} buses: {listed}."
        yield f"To make every bus observable, add {_count(advice.add, 'meter')}:"
        yield from (f"  {_new(meter, grid)}" for meter in advice.add)
        if any(meter.kind == "angle" for meter in advice.add):
            yield "An angle is for an island with no reference bus. Its flows do not need one."
    if advice.set_aside:
        listed = _some([_meter(reading, grid) for reading in advice.set_aside], "; ")
        yield f"Not counted, since the branch is open: {listed}."


def _weak_holds(advice: Advice, grid: Grid) -> Iterator[str]:
    for bus in advice.no_voltage_meter:
        yield (
            f"No voltage is metered in the island of bus {_bus(bus, grid)}: "
            "its voltages are known only through losses and charging."
        )
    if advice.weak:
        yield f"{'With those added, these' if advice.add else 'These'} are only weakly held:"
    for weak in advice.weak[:MOST_LISTED]:
        firmed = f", or {_amount(weak.firmed_std, weak.kind)} if firmed up" * bool(advice.firm)
        where = f"{weak.kind} at bus {_bus(weak.bus, grid)}"
        yield f"  {where}: standard deviation {_amount(weak.std, weak.kind)}{firmed}"
    if advice.weak[MOST_LISTED:]:
        yield f"  and {len(advice.weak) - MOST_LISTED} more"
    if advice.firm:
        yield f"To firm that up, add {_count(advice.firm, 'further meter')}:"
        yield from (f"  {_new(meter, grid)}" for meter in advice.firm)


def _critical(advice: Advice, grid: Grid) -> Iterator[str]:
    checked = defaultdict(list)
    for each in advice.critical:
        checked[each.check].append(each.reading)
    if checked:
        yield (
            f"Nothing can check {_count(advice.critical, 'meter')}, so an error there would go "
            f"unnoticed. {_count(list(checked), 'new meter')} would see to that:"
        )
    else:
        yield "No meter in the file is critical."
    for check, readings in checked.items():
        usual = advice.assumed.get(check.kind)
        own = "" if usual and usual.std == check.std else f", to {_amount(check.std, check.kind)},"
        yield f"  {_new(check, grid)}{own} would check"
        yield from (f"    {_meter(reading, grid)}{_source(reading)}" for reading in readings)
    if advice.add:
        yield "The meters that make the grid observable will be critical too: ask again with them."


def _improvements(advice: Advice, grid: Grid) -> Iterator[str]:
    once = ", once the grid is observable" + " and firm" * bool(advice.firm)
    once *= bool(advice.add or advice.firm)
    for each in advice.improve:
        yield f"The best further meter for the least certain {each.of}{once}:"
        yield f"  {_new(each.meter, grid)}"
        before = f"{_amount(each.worst_std, each.of)} at bus {_bus(each.worst_bus, grid)}"
        after = (
            f"{_amount(each.worst_std_after, each.of)} at bus {_bus(each.worst_bus_after, grid)}"
        )
        yield f"  The largest standard deviation would go from {before} to {after}."
        if each.worst_std_after > (1 - SLIGHT) * each.worst_std:
            yield "  That is next to nothing: it would take several meters, or better ones."


def _assumptions(advice: Advice, grid: Grid) -> Iterator[str]:
    meters = [*advice.add, *advice.firm, *(each.check for each in advice.critical)]
    kinds = {meter.kind for meter in meters + [each.meter for each in advice.improve]}
    if used := [item for item in advice.assumed.items() if item[0] in kinds]:
        yield "Standard deviations assumed for new meters:"
    for kind, accuracy in used:
        like = accuracy.median_of
        why = f"the median of the file's {_kind(like)} meters" if like else "a default"
        yield f"  {_kind(kind)}: {_amount(accuracy.std, kind)}, {why}"


def _new(meter: NewMeter, grid: Grid) -> str:
    return "a second " * meter.second + _meter(meter, grid)


def _meter(meter: NewMeter | Reading, grid: Grid) -> str:
    bus = grid.find_bus(meter.bus)
    text = f"{_kind(meter.kind)} at bus {_bus(bus, grid)}"
    if meter.to_bus is None:
        return text
    to_bus = grid.find_bus(meter.to_bus)
    text += f" toward {_bus(to_bus, grid)}"
    if len(grid.between[bus, to_bus]) > 1:
        text += f", circuit {meter.circuit}"
    name = grid.branches[grid.find_branch(bus, to_bus, meter.circuit)].name
    return f"{text} on {printable(name)}" if name else text


def _source(reading: Reading) -> str:
    parts = [reading.meter] * bool(reading.meter) + [f"data row {reading.row}"] * bool(reading.row)
    return f" [{printable(', '.join(parts))}]" if parts else ""


def _kind(kind: str) -> str:
    return _WORDS.get(kind, KINDS[kind].label)


def _bus(bus: int, grid: Grid) -> str:
    name = grid.bus(bus).name
    return f"{bus} ({printable(name)})" if name else str(bus)


def _amount(value: float, kind: str) -> str:
    return f"{value:.3g} {KINDS[kind].unit.spellings[0]}"


def _count(things: Sequence[object], noun: str) -> str:
    return f"{len(things)} {noun}{'s' * (len(things) != 1)}"


def _some(things: Sequence[str], between: str = ", ") -> str:
    more = f" and {len(things) - MOST_LISTED} more" if things[MOST_LISTED:] else ""
    return between.join(things[:MOST_LISTED]) + more
