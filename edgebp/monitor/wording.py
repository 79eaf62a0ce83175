"""What an estimate rests on and its alarms, in words and units that suit its grid and limits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from edgebp.grid.network import Bus, Grid
from edgebp.measurement.reading import Z95
from edgebp.measurement.scale import Notation, Scale
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.typed import printable
from edgebp.quality.limits import Alarm, AlarmKind, Limits
from edgebp.solver.basis import BASES, Basis, basis

FORECAST = "~"  # before a value that rests on forecasts
PERCENT = Notation("%", 1)
LEAST_MW = 1e-6  # under which an estimated power says nothing of its station's size

STATES = {"overload": "overloaded", "low_voltage": "too low", "high_voltage": "too high"}


class Wording:
    """The units and limits for a grid's estimates. Without a grid, the units follow the rows."""

    def __init__(self, grid: Grid | None = None, limits: Limits | None = None) -> None:
        self.grid, self.limits = grid, limits or Limits()
        self.scale = Scale.of(grid) if grid else Scale(())
        self._learnt: dict[int, Bus] = {}

    def take(self, result: Document) -> Document:
        """Learn from a result, and return it with the probabilities of the user's own limits."""
        self.learn(result)
        if self.limits == Limits():  # as agents and estimates give them
            return result
        copies = {table: list(map(dict, result[table])) for table in ("buses", "branches")}
        self.limits.apply(self.grid, copies)
        return result | copies

    def learn(self, tables: Document) -> None:
        """Without a grid, size each station by the most that it has been seen to draw or give."""
        if self.grid:
            return
        sizes = _sizes(tables["buses"], "injection_mw") or _sizes(tables["branches"], "flow_mw")
        before = dict(self._learnt)
        for row in tables["buses"]:
            held = before.get(number := row["bus"]) or Bus(number)
            kv, pu = row.get("voltage_kv"), row.get("voltage_pu")
            base_kv = float(f"{kv / pu:.6g}") if kv and pu and 0 < kv / pu < 1e4 else held.base_kv
            size_mw = max(held.load_mw, sizes.get(number, 0.0))
            if number not in before or (size_mw, base_kv) != (held.load_mw, held.base_kv):
                self._learnt[number] = Bus(number, load_mw=size_mw, base_kv=base_kv)
        if self._learnt != before:
            self.scale = Scale(self._learnt.values())

    def limit(self, alarm: Alarm) -> float:
        if alarm.kind == "overload":
            return self.limits.loading_percent
        return self.limits.of_bus(self.grid, alarm.row["bus"])[alarm.kind == "high_voltage"]

    def unit(self, kind: AlarmKind, bus: int) -> Notation:
        return PERCENT if kind == "overload" else self.scale.at("voltage", bus)

    def alarm(self, alarm: Alarm) -> str:
        """Return an alarm as a line, with its value, 95% band, limit and probability."""
        loading, limit = alarm.kind == "overload", self.limit(alarm)
        unit = self.unit(alarm.kind, alarm.row["bus"])
        unit = unit._replace(digits=unit.digits + min(unit.to_tell(alarm.value, limit), 3))
        value = unit.band(alarm.value, Z95 * alarm.std) if alarm.std else unit.amount(alarm.value)
        remarks = [f"{chance(alarm.probability)} likely"]
        if not loading or limit != 100:
            side = "under" if alarm.kind == "low_voltage" else "over"
            remarks[0] += f" {side} {unit.significant(limit, 6)}"
        remarks += ["on forecasts"] * (alarm.basis == "forecast")
        return (
            f"{alarm.kind.replace('_', ' ').upper()}: {called(alarm.row)} is at "
            f"{value}{' of its rating' * loading} ({', '.join(remarks)})"
        )


def _sizes(rows: Iterable[Document], key: str) -> dict[int, float]:
    known = (row for row in rows if basis(row, key) != "none")
    return {row["bus"]: abs(row[key]) for row in known if abs(row[key]) > LEAST_MW}


def chance(probability: float) -> str:
    """Return a probability in percent. No estimate is certain, so none reads as 100%."""
    return ">99%" if probability >= 0.995 else f"{probability:.0%}"


def bases(rows: Iterable[Document]) -> dict[Basis, int]:
    """Count the buses or branches that rest on readings, on forecasts and on nothing."""
    found = Counter(row.get("basis") or "none" for row in rows)
    return {each: found[each] for each in BASES}


def resting(counts: dict[Basis, int]) -> str:
    return "{readings} on readings, {forecast} on forecasts, {none} on nothing".format(**counts)


def numbered(entry: Document) -> str:
    """Return a row's bus or branch in numbers, such as 4, 4-5 or 4-5/2."""
    if entry.get("to_bus") is None:
        return str(entry["bus"])
    circuit = f"/{entry['circuit']}" if entry["circuit"] > 1 else ""
    return f"{entry['bus']}-{entry['to_bus']}{circuit}"


def called(entry: Document) -> str:
    """Return a row's bus or branch in words, such as bus 4 'Elm', or branch 4-5."""
    name = f" {printable(entry['name'])!r}" if entry.get("name") else ""
    return f"{'bus' if entry.get('to_bus') is None else 'branch'} {numbered(entry)}{name}"
