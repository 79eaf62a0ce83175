"""A hosted area's own readings, and their share of what lies behind an estimate."""

from __future__ import annotations

import math
from collections import Counter

from edgebp.errors import InputError
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.forecast import Forecast, InUse
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter
from edgebp.measurement.reading import Reading
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import digest
from edgebp.quality.intake import Intake, Switch
from edgebp.quality.judge import Ruling
from edgebp.solver.area import Area

MOST_METERS_AT_A_BUS = 256
# A meter that reports this often within one ageing step is left as it is: its next reading would
# undo the change at once, and every agent would weigh its messages anew twice for nothing.
FAST_REPORTS = 5


class OwnReadings:
    """An area's own readings. Each method that can change the estimate returns whether it has."""

    def __init__(self, plan: Plan, area: Area, ageing: Ageing, switch: Switch) -> None:
        self._plan, self._table, self.intake = plan, area.meters, Intake(area, ageing, switch)
        self.events = self.intake.events
        self._hashes: dict[Meter, int] = {}
        self._reports: Counter[Meter] = Counter()  # since the last ageing
        self.digest = self.rejected_digest = 0  # sums of the hashes of readings
        self.oldest = math.inf  # none was taken before this
        self.taken = 0  # counts them
        self.forecast: InUse | None = None

    @property
    def surprises(self) -> int:
        return self.intake.surprises

    def take(self, reading: Reading, now: float) -> bool:
        """Take a reading. Raises InputError if it is faulty, or is not this area's."""
        reading, quantity = self.intake.check(reading)
        plan, meters_here = self._plan, self._table.at.get(quantity.bus)
        if meters_here is None:
            owner = plan.name[plan.area_of[quantity.bus]]
            raise InputError(f"a reading at bus {quantity.bus} must go to {owner}")
        full = len(meters_here) >= MOST_METERS_AT_A_BUS and not KINDS[reading.kind].is_state
        if full and not self._table.get((quantity, reading.meter)):
            raise InputError(f"bus {quantity.bus} has its {MOST_METERS_AT_A_BUS} meters already")
        before = self.digest, self._table.weights_version, self._table.rows_version
        meter = self.intake.take(reading, quantity, now)
        if meter is None:
            return False
        share = digest.of_reading(quantity, reading)
        self.digest += share - self._hashes.get(meter, 0)
        self._hashes[meter] = share
        self._reports[meter] += 1
        self.oldest = min(self.oldest, meter.taken_at)
        self.taken += 1
        if reading.age_s:
            self._age([meter], now)
        return before != (self.digest, self._table.weights_version, self._table.rows_version)

    def age(self, now: float) -> bool:
        meters = self._table
        ageing = [meter for meter in meters if meter.ages and self._reports[meter] < FAST_REPORTS]
        self._reports.clear()
        before = self._table.reweighings, len(meters)
        self._age(ageing, now)
        self.oldest = min((meter.taken_at for meter in meters), default=math.inf)
        return before != (self._table.reweighings, len(meters))

    def expect(self, forecast: Forecast, time_s: float, switched: frozenset[int]) -> bool:
        """Use a forecast's values for that time, at the buses that have a supply."""
        if self.forecast is None or self.forecast.forecast is not forecast:
            self.forecast = InUse(forecast, self._plan.grid, self._table.at)
        before = self._table.expected
        if not (
            self.forecast.follow(time_s, switched) and self._table.expect(self.forecast.values)
        ):
            return False
        self.digest += digest.of_forecasts(self._table.expected) - digest.of_forecasts(before)
        return True

    def obey(self, ruling: Ruling) -> bool:
        meter, reject = ruling
        if meter not in self._hashes or meter.rejected == reject:
            return False
        self._table.set_rejected(meter, reject)
        self.rejected_digest += digest.of_rejection(meter) * (1 if reject else -1)
        return True

    def withdraw(self, reading: Reading) -> bool:
        """Drop the last reading of the meter that this reading is from."""
        reading, quantity = self.intake.check(reading)
        if meter := self._table.get((quantity, reading.meter)):
            self.intake.withdraw(meter)
            self._uncount(meter)
        return meter is not None

    def _age(self, meters: list[Meter], now: float) -> None:
        for meter in self.intake.age(meters, now):
            self._uncount(meter)

    def _uncount(self, meter: Meter) -> None:
        self.rejected_digest -= digest.of_rejection(meter) * meter.rejected
        self.digest -= self._hashes.pop(meter)
