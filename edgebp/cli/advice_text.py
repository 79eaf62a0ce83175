"""The text that `edgebp advise` prints."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from edgebp.analysis.advice.results import Advice, Improvement, NewMeter, Station, Uncertainty
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS, MVAR, MW
from edgebp.measurement.reading import Reading
from edgebp.measurement.scale import Notation, Scale
from edgebp.protocol.wire.typed import printable

MOST_LISTED = 10  # of what is only background; every meter to install is listed
SLIGHT = 0.01  # the share of a standard deviation that is not worth a meter


def describe(advice: Advice, grid: Grid, count: int | None = None) -> list[str]:
    """Return the lines of the advice. With the `count` that it was given, those on stations."""
    text = _Text(advice, grid)
    parts = [text.observability(), text.weak_holds(), text.critical()]
    parts += text.improvements(), text.assumptions()
    if count:
        parts = [text.basis(), text.stations(count), text.stations_assumed()]
    paragraphs = filter(None, map(list, parts))
    return [line for paragraph in paragraphs for line in ("", *paragraph)][1:]


class _Text:
    """The paragraphs of some advice, in the units that suit its grid."""

    def __init__(self, advice: Advice, grid: Grid) -> None:
        self._advice, self._grid, self._scale = advice, grid, Scale.of(grid)
        self._improvements = [each for each in advice.improve if isinstance(each, Improvement)]
        self._stations = [each for each in advice.improve if isinstance(each, Station)]
        # Figures of the whole grid are written as at this bus, of the commonest voltage level.
        ((base_kv, _),) = Counter(bus.base_kv for bus in grid.buses).most_common(1)
        self._usual = next(bus.number for bus in grid.buses if bus.base_kv == base_kv)

    def basis(self) -> Iterator[str]:
        advice, total = self._advice, len(self._grid.buses)
        helped = set(advice.on_forecasts or ())
        lacking = [bus for bus in advice.unobservable if bus not in helped]
        if not advice.unobservable:
            yield "Every bus is observable."
        if helped:
            # An estimate counts a bus in AC by its voltage alone, and so may count fewer.
            how = " for their angle or voltage" * ("voltage" in advice.assumed)
            listed = self._buses(helped)
            yield f"Resting on forecasts{how}, {len(helped)} of {total} buses: {listed}."
        if lacking:
            what = "observable" if advice.on_forecasts is None else "determined even with forecasts"
            yield f"Not {what}, {len(lacking)} of {total} buses: {self._buses(lacking)}."

    def observability(self) -> Iterator[str]:
        advice = self._advice
        yield from self.basis()
        if advice.add:
            aim = "make every bus observable" if advice.on_forecasts is None else "determine them"
            yield f"To {aim}, add {_count(advice.add, 'meter')}:"
            yield from (f"  {self._new(meter)}" for meter in advice.add)
            if any(meter.kind == "angle" for meter in advice.add):
                yield "An angle is for an island with no reference bus. Its flows do not need one."
        if advice.on_forecasts:
            yield "The figures below count the forecasts. --count N chooses N stations to meter."
        yield from self._set_aside()

    def _set_aside(self) -> Iterator[str]:
        if listed := _some([self._meter(reading) for reading in self._advice.set_aside], "; "):
            yield f"Not counted, since the branch is open: {listed}."

    def weak_holds(self) -> Iterator[str]:
        advice = self._advice
        for bus in advice.no_voltage_meter:
            yield (
                f"No voltage is metered in the island of bus {self._bus(bus)}: "
                "its voltages are known only through losses and charging."
            )
        if advice.weak:
            yield f"{'With those added, these' if advice.add else 'These'} are only weakly held:"
        for weak in advice.weak[:MOST_LISTED]:
            std, firm = (self._amount(s, weak.kind, weak.bus) for s in (weak.std, weak.firmed_std))
            firmed = f", or {firm} if firmed up" * bool(advice.firm)
            yield f"  {weak.kind} at bus {self._bus(weak.bus)}: standard deviation {std}{firmed}"
        if advice.weak[MOST_LISTED:]:
            yield f"  and {len(advice.weak) - MOST_LISTED} more"
        if advice.firm:
            yield f"To firm that up, add {_count(advice.firm, 'further meter')}:"
            yield from (f"  {self._new(meter)}" for meter in advice.firm)

    def critical(self) -> Iterator[str]:
        advice, checked = self._advice, defaultdict(list)
        for each in advice.critical:
            checked[each.check].append(each.reading)
        unchecked = _count(advice.critical, "meter")
        if not checked:
            yield "No meter in the file is critical."
        elif advice.on_forecasts:  # as is usual where meters are few
            yield f"No other meter can check {unchecked}, and forecasts show only a gross error."
            yield "For each of them, --json names a new meter that would check it."
            return
        else:
            yield (
                f"Nothing can check {unchecked}, so an error there would go "
                f"unnoticed. {_count(list(checked), 'new meter')} would see to that:"
            )
        for check, readings in checked.items():
            usual, std = advice.assumed.get(check.kind), self._std(check)
            own = "" if usual and usual.std == check.std else f", to {std},"
            yield f"  {self._new(check)}{own} would check"
            yield from (f"    {self._meter(reading)}{_source(reading)}" for reading in readings)
        if advice.add:
            yield (
                "The meters that make the grid observable will be critical too: "
                "ask again with them."
            )

    def improvements(self) -> Iterator[str]:
        advice = self._advice
        known = "determined" if advice.on_forecasts else "observable"
        once = f", once the grid is {known}" + " and firm" * bool(advice.firm)
        once *= bool(advice.add or advice.firm)
        for each in self._improvements:
            yield f"The best further meter for the least certain {each.of}{once}:"
            yield f"  {self._new(each.meter)}"
            worst = (each.worst_std, each.worst_bus), (each.worst_std_after, each.worst_bus_after)
            before, after = (
                f"{self._amount(s, each.of, b)} at bus {self._bus(b)}" for s, b in worst
            )
            yield f"  The largest standard deviation would go from {before} to {after}."
            if each.worst_std_after > (1 - SLIGHT) * each.worst_std:
                yield "  That is next to nothing: it would take several meters, or better ones."

    def assumptions(self) -> Iterator[str]:
        advice = self._advice
        meters = [*advice.add, *advice.firm, *(each.meter for each in self._improvements)]
        meters += () if advice.on_forecasts else (each.check for each in advice.critical)
        if used := [kind for kind in advice.assumed if any(m.kind == kind for m in meters)]:
            yield "Standard deviations assumed for new meters:"
        yield from map(self._assumed, used)

    def _assumed(self, kind: str) -> str:
        accuracy, bus = self._advice.assumed[kind], self._usual
        like = accuracy.median_of
        why = f"the median of the file's {self._kind(like, bus)} meters" if like else "a default"
        return f"  {self._kind(kind, bus)}: {self._amount(accuracy.std, kind, bus)}, {why}"

    def stations(self, count: int) -> Iterator[str]:
        stations = self._stations
        if not stations:
            yield "No further station would gain anything: each is metered, or known as well."
            return
        first, last = stations[0].before, stations[-1].after
        yield f"The best {_count(stations, 'station')} to meter, each chosen given those before it."
        when = " and times" * (self._advice.on_forecasts is not None)
        yield f"Standard deviations, as the mean and the largest over all places{when}:"
        rows = [["", "Station", *(title for of in first for title in (of.title(), "largest"))]]
        rows.append(["", "as it is", *self._figures(first)])
        for number, each in enumerate(stations, 1):
            rows.append([str(number), f"bus {self._bus(each.bus)}", *self._figures(each.after)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            cells = enumerate(zip(row, widths, strict=True))
            yield "".join(
                f"  {cell:{'<' if at == 1 else '>'}{width}}" for at, (cell, width) in cells
            )
        for of, worst in last.items():
            toward = "" if worst.to_bus is None else f" toward {self._bus(worst.to_bus)}"
            yield f"The least certain {of} is then at bus {self._bus(worst.bus)}{toward}."
        if len(stations) < count:
            yield "No further station would gain anything."

    def _figures(self, figures: Mapping[str, Uncertainty]) -> Iterator[str]:
        for of, each in figures.items():
            for std in each.std, each.worst_std:
                yield f"{std:.3g}%" if of == "loading" else self._amount(std, of, self._usual)

    def stations_assumed(self) -> Iterator[str]:
        advice, meters = self._advice, [m for each in self._stations for m in each.meters]
        if meters:
            yield "Each station gets those of these meters that it lacks, with standard deviations:"
        if any(meter.kind == "voltage" for meter in meters):
            yield self._assumed("voltage")
        for words, of in ("its own", "injection"), ("each branch's", "flow"):
            if alike := sorted((m for m in meters if m.kind.endswith(of)), key=lambda m: m.std):
                least, most = alike[0], alike[-1]
                ends = (self._amount(m.std, of, least.bus, least.to_bus) for m in (least, most))
                powers = "P and Q" if "voltage" in advice.assumed else "P"
                stds = " to ".join(dict.fromkeys(ends))
                yield f"  {words} {powers}: {stds}, which is 1% of the meter's size"
        if meters and "loading" in self._stations[0].before:
            yield "Loadings are in percent of each branch's rating."
        levels, base_kv = {b.base_kv for b in self._grid.buses}, self._grid.bus(self._usual).base_kv
        in_volts = self._scale.at("voltage", self._usual).factor != 1
        if meters and in_volts and len(levels) > 1 and "voltage" in advice.assumed:
            yield f"Voltages are referred to {base_kv:g} kV."
        if meters and advice.guessed:
            yield f"No meter or forecast gives the injection at bus {self._buses(advice.guessed)}."
            yield "Each is taken as known only to its own size, so these figures are rough."
            if advice.on_forecasts is None:
                yield "--forecast and --zero-injection can say more."
        yield from self._set_aside()

    def _new(self, meter: NewMeter) -> str:
        return "a second " * meter.second + self._meter(meter)

    def _meter(self, meter: NewMeter | Reading) -> str:
        grid = self._grid
        bus = grid.find_bus(meter.bus)
        if meter.to_bus is None:
            return f"{self._kind(meter.kind, bus)} at bus {self._bus(bus)}"
        to_bus = grid.find_bus(meter.to_bus)
        text = f"{self._kind(meter.kind, bus, to_bus)} at bus {self._bus(bus)}"
        text += f" toward {self._bus(to_bus)}"
        if len(grid.between[bus, to_bus]) > 1:
            text += f", circuit {meter.circuit}"
        name = grid.branches[grid.find_branch(bus, to_bus, meter.circuit)].name
        return f"{text} on {printable(name)}" if name else text

    def _kind(self, kind: str, bus: int, to_bus: int | None = None) -> str:
        if KINDS[kind].unit in (MW, MVAR):
            return f"{self._scale.at(kind, bus, to_bus).symbol} {kind.removeprefix('q_')}"
        return "angle (PMU)" if kind == "angle" else KINDS[kind].label

    def _bus(self, bus: int) -> str:
        name = self._grid.bus(bus).name
        return f"{bus} ({printable(name)})" if name else str(bus)

    def _buses(self, buses: Sequence[int] | set[int]) -> str:
        return _some([self._bus(bus) for bus in sorted(buses, key=self._grid.position.__getitem__)])

    def _std(self, meter: NewMeter) -> str:
        return self._amount(meter.std, meter.kind, meter.bus, meter.to_bus)

    def _amount(self, std: float, kind: str, bus: int, to_bus: int | None = None) -> str:
        notation = self._scale.at(kind, bus, to_bus)
        if notation.symbol == "°":
            return f"{std:.3g} degrees"
        if notation.symbol == "kV":  # of which a standard deviation is a small part
            notation = Notation("V", 0, 1000 * notation.factor)
        return notation.significant(std)


def _source(reading: Reading) -> str:
    parts = [reading.meter] * bool(reading.meter) + [f"data row {reading.row}"] * bool(reading.row)
    return f" [{printable(', '.join(parts))}]" if parts else ""


def _count(things: Sequence[object], noun: str) -> str:
    return f"{len(things)} {noun}{'s' * (len(things) != 1)}"


def _some(things: Sequence[str], between: str = ", ") -> str:
    more = f" and {len(things) - MOST_LISTED} more" if things[MOST_LISTED:] else ""
    return between.join(things[:MOST_LISTED]) + more
