"""One value, standard deviation, alarm or verdict that an output gives, and how it is found."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from edgebp.measurement.kinds import estimated
from edgebp.outputs.snapshot import GOOD, Place, Row, Snapshot, Status
from edgebp.quality.limits import LIKELY, WATCHED
from edgebp.quality.verdict import VERDICTS
from edgebp.solver.basis import basis

MOST_FLOAT32 = 3.4e38
VERDICT = "verdict"


class Column(NamedTuple):
    """Where the rows of an estimate have one kind of point."""

    meter: str  # the kind of meter that is placed, and has its units, as this kind does
    value: str
    std: str
    alarm: str = ""  # the key of the probability that raises it, if the kind is an alarm


_METERS = {"loss": "flow", "q_loss": "q_flow", "overload": "flow"}
COLUMNS: dict[str, Column] = {
    **{k.name: Column(_METERS.get(k.name, k.name), *keys[:2]) for k, keys in estimated()},
    "current": Column("current", "current_a", "current_std_a"),
    "loading": Column("flow", "loading_percent", "loading_std_percent"),
    **{
        str(kind): Column(_METERS.get(kind, "voltage"), value, std, f"{kind}_probability")
        for kind, (_, value, std) in WATCHED.items()
    },
}
_OF_BASIS = {"readings": GOOD, "forecast": Status.FORECAST, "none": Status.NO_BASIS}


class Sample(NamedTuple):
    value: float  # NaN if there is no number at all
    std: float
    status: Status


@dataclass(frozen=True, eq=False)
class Point:
    """A row of a point list."""

    address: int
    kind: str
    place: Place | None = None  # as estimates have it; a verdict has none
    far_end: bool = False  # it is at the branch's to bus
    what: str = "value"  # or "std"
    unit: str = ""
    size: float = 1.0  # of that unit, in the estimate's own
    sign: int = 1
    deadband: float | None = None
    name: str = ""

    @property
    def is_alarm(self) -> bool:
        return self.kind != VERDICT and bool(COLUMNS[self.kind].alarm)

    @property
    def ends(self) -> tuple[int | None, int | None, int | None]:
        """The `bus`, `to_bus` and `circuit` as the list gives them."""
        bus, to_bus, circuit = self.place or (None, None, None)
        return (to_bus, bus, circuit) if self.far_end else (bus, to_bus, circuit)

    def sample(self, snapshot: Snapshot) -> Sample:
        if self.place is None and snapshot.verdict:
            return Sample(VERDICTS.index(snapshot.verdict), 0.0, GOOD)
        if self.place not in snapshot.rows:
            return Sample(math.nan, 0.0, Status.NOT_LIVE)
        (row, status), column = snapshot.rows[self.place], COLUMNS[self.kind]
        value, std = self._figures(row, column)
        if value is None or std is None or (rests_on := basis(row, column.value)) == "none":
            return Sample(
                math.nan, 0.0, status if Status.NOT_LIVE in status else status | Status.NO_BASIS
            )
        status |= _OF_BASIS[rests_on]
        if column.alarm:
            return Sample(float((row.get(column.alarm) or 0.0) >= LIKELY), 0.0, status)
        std /= self.size
        value = std if self.what == "std" else self.sign * value / self.size
        return Sample(max(-MOST_FLOAT32, min(value, MOST_FLOAT32)), std, status)

    def _figures(self, row: Row, column: Column) -> tuple[float | None, float | None]:
        value, std = row.get(column.value), row.get(column.std)
        if not self.far_end or value is None or std is None:
            return value, std
        if self.kind == "current":
            return row.get("to_current_a"), row.get("to_current_std_a")
        if self.kind in ("flow", "q_flow"):
            # What enters at the two ends adds up to the loss. The sum of the stds is a bound.
            loss = COLUMNS["loss" if self.kind == "flow" else "q_loss"]
            return row.get(loss.value, 0.0) - value, row.get(loss.std, 0.0) + std
        return value, std
