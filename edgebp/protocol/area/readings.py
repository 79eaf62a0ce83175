"""An agent's own readings, from arrival to expiry."""

from __future__ import annotations

import math
from collections import Counter

from edgebp.errors import InputError
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.meters import Meter
from edgebp.measurement.reading import Quantity, Reading, placed
from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.plan import Plan
from edgebp.protocol.switching import Switchboard
from edgebp.protocol.wire import digest

MOST_METERS_AT_A_BUS = 256
# A reading stamped earlier than its meter's last is taken for a late copy for this long. After
# that the likelier cause is that the sender's clock was set back.
REORDERING_S = 5.0
# A meter that reports this often within one ageing step is left as it is: its next reading would
# undo the change at once, and every agent would weigh its messages anew twice for nothing.
FAST_REPORTS = 5


class Intake:
    def __init__(
        self, plan: Plan, post: HostedArea, switchboard: Switchboard, ageing: Ageing
    ) -> None:
        self._plan, self._post, self._switchboard, self._ageing = plan, post, switchboard, ageing
        self._hashes: dict[Meter, int] = {}
        self._reports: Counter[Meter] = Counter()  # since the last ageing
        # Each meter's last timed reading, and when that arrived.
        self._stamps: dict[object, tuple[Reading, float]] = {}
        self.revision = 0  # counts the meters' readings taken

    def take(self, reading: Reading, now: float) -> None:
        """Raises InputError if the reading is faulty, or is not this agent's."""
        plan, area = self._plan, self._post.area
        reading, quantity = placed(reading, plan.grid)
        plan.prior.model.check(reading.kind)
        owner = plan.area_of[quantity.bus]
        if owner != self._post.id:
            raise InputError(f"a reading at bus {quantity.bus} must go to {plan.name[owner]}")
        key = quantity if reading.kind == "breaker" else (quantity, reading.meter)
        full = len(area.meters_at[quantity.bus]) >= MOST_METERS_AT_A_BUS
        if full and reading.kind != "breaker" and key not in area.meters:
            raise InputError(f"bus {quantity.bus} has its {MOST_METERS_AT_A_BUS} meters already")
        if self._late(key, reading, now):
            return
        if reading.kind == "breaker":
            self._switchboard.read(quantity.branch, quantity.bus, bool(reading.value))
        else:
            self.revision += 1
            self._put(quantity, self._ageing.apply(reading), now)

    def _late(self, key: object, reading: Reading, now: float) -> bool:
        last, arrived = self._stamps.get(key, (None, -math.inf))
        if reading.time is None:
            self._stamps.pop(key, None)
            return False
        if last and now - arrived < REORDERING_S:
            assert last.time is not None
            if reading.time < last.time or reading == last:
                return True
        self._stamps[key] = reading, now
        return False

    def _put(self, quantity: Quantity, reading: Reading, now: float) -> None:
        post = self._post
        meter = post.area.put(quantity, reading, now - reading.age_s)
        share = digest.of_reading(quantity, reading)
        post.changed(digest_by=share - self._hashes.get(meter, 0))
        post.oldest = min(post.oldest, meter.taken_at)
        self._hashes[meter] = share
        self._reports[meter] += 1
        if reading.age_s and not post.area.age(meter, now):
            self._expire(meter)

    def age(self, now: float) -> None:
        post = self._post
        ageing = [
            meter
            for meter in post.area.meters.values()
            if meter.reading.lifetime_s != math.inf and self._reports[meter] < FAST_REPORTS
        ]
        self._reports.clear()
        for meter in ageing:
            if not post.area.age(meter, now):
                self._expire(meter)
        if ageing:
            post.reweighed(now)
        post.oldest = min((m.taken_at for m in post.area.meters.values()), default=math.inf)

    def set_rejected(self, meter: Meter, rejected: bool) -> None:
        post = self._post
        if meter in self._hashes and meter.rejected != rejected:
            post.area.set_rejected(meter, rejected)
            share = digest.of_text(
                "rejected {} {} {} {}".format(*meter.quantity, meter.reading.meter)
            )
            total = post.own.rejected + (share if rejected else -share)
            post.own = post.own._replace(rejected=total % digest.MODULUS)
            post.changed()

    def _expire(self, meter: Meter) -> None:
        self.set_rejected(meter, False)
        self._post.changed(digest_by=-self._hashes.pop(meter))
        self._stamps.pop(meter.key, None)
