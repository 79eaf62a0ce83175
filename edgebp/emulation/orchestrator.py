"""The orchestrator. It feeds readings and listens; it computes no estimate of its own."""

from __future__ import annotations

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

from edgebp.emulation.clock import PlayClock
from edgebp.emulation.ending import Ending, PlayedReadings, meter_of, withdrawal
from edgebp.emulation.fed import FedReadings
from edgebp.emulation.fleet import Fleet, SimulatedFleet
from edgebp.emulation.outside import OutsideStates
from edgebp.emulation.timeline import Event, Timeline
from edgebp.emulation.true_grid import Operation
from edgebp.errors import EdgebpError
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Reading
from edgebp.monitor.snapshot import Observer, Snapshot
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.topics import Publication, Topic

log = logging.getLogger("edgebp")

# Heartbeats for which agents may disagree before the run counts as failed.
SETTLE_BEATS = {"tree": 120, "loopy": 600}
RESEND_BEATS = 6
READINGS_A_PAYLOAD = 1000
BATCH_S = 0.002


async def simulate(plan: Plan, timeline: Timeline, observers: Sequence[Observer]) -> Document:
    fleet = SimulatedFleet(plan, timeline.age_step_s)
    await fleet.open()
    return await Emulation(plan, timeline, fleet, observers=observers).run()


class Emulation:
    """One play of a timeline on a fleet. Observers get a snapshot at each sample and at the end."""

    def __init__(
        self,
        plan: Plan,
        timeline: Timeline,
        fleet: Fleet,
        *,
        speed: float = 1.0,
        observers: Sequence[Observer] = (),
        clock: PlayClock | None = None,
    ) -> None:
        self.plan, self.timeline, self.fleet = plan, timeline, fleet
        self.view, self._fed = FleetView(plan), FedReadings(plan, fleet.forecast)
        self._speed, self._observers, self._clock = speed, observers, clock
        self._age_step_s = timeline.age_step_s / speed
        self._origin: float | None = None
        self._samples = 0
        self.time_s = 0.0  # of the latest sample
        self._sessions: dict[str, object] = {}  # each agent's connection, when it was last fed
        self._unechoed: Counter[int] = Counter()  # hashes of the payloads that were sent
        self._others_feed = self._others_switch = False
        self._outside = OutsideStates(plan)
        self._played = PlayedReadings()
        self._played_s = 0.0  # the time of the latest event
        fleet.listener = self._hear

    async def run(self) -> Document:
        """Play the timeline on an open fleet. Returns the estimate that the agents end at."""
        await self._settle(self._all_present)
        # Starting on an ageing step keeps the scenario's instants on the agents' own.
        self._origin = self.fleet.now()
        soon = self._age_step_s <= 1 or isinstance(self.fleet, SimulatedFleet)
        if soon and self.timeline.duration_s:
            self._origin = math.ceil(self._origin / self._age_step_s) * self._age_step_s
        self.fleet.begin(self._origin)
        if self._clock:
            self._clock.origin = self._origin
        for events in self._batched(self._origin):
            event = events[-1]
            await self._play_until(event.time_s)
            self._played_s = event.time_s
            if self._clock and event.readings:
                self._clock.played(self.fleet.now(), event.time_s)
            if event.note:
                log.info("%.1f s: %s", event.time_s, event.note)
            if event.fault:
                log.info("%.1f s: %s %s", event.time_s, *event.fault)
                await self.fleet.inflict(event.fault)
            await self.feed([reading for each in events for reading in self._take(each)])
        await self._play_until(self.timeline.duration_s)
        ending = self.timeline.ending or await self._settle_before_ageing()
        if ending:
            await self._hold(ending.readings)
        return self._observe(self.timeline.duration_s, ending and ending.doubts).result

    def _take(self, event: Event) -> Sequence[Reading]:
        readings = event.reread() if self._others_switch and event.reread else event.readings
        if not self.timeline.ending:
            self._played.record(readings, event.time_s)
        return readings

    async def _settle_before_ageing(self) -> Ending | None:
        """Wait for the agents to agree. If they age their readings past the timeline's end first,
        return those that were in force then."""
        assert self._origin is not None
        fleet, end_s, too_late = self.fleet, self.timeline.duration_s, math.inf
        if self._played.ageing:
            too_late = self._aged_at(self._origin + end_s / self._speed) + self._age_step_s
        await self._settle(lambda: fleet.now() >= too_late or self.settled())
        if fleet.now() < too_late:
            return None
        return self._played.ending(end_s, self.view.latest(fleet.now()).values())

    async def _hold(self, readings: Sequence[Reading]) -> None:
        """Make these the agents' only readings, and wait for their final estimates."""
        kept = set(map(meter_of, readings))
        earlier = self._fed.withdraw_meters(self._aged_at(self.fleet.now()))
        await self._deliver(withdrawal(each) for each in earlier if meter_of(each) not in kept)
        await self.feed(readings)

        def final() -> bool:  # An event is doubted for a few heartbeats, whatever is read since.
            estimates = self.view.estimates(self.fleet.now()).values()
            return self.settled() and all(each.verdict != "settling" for each in estimates)

        await self._settle(final)

    def _aged_at(self, now: float) -> float:
        """Return when the agents last aged their readings."""
        return math.floor(now / self._age_step_s + 1e-6) * self._age_step_s

    def _batched(self, origin: float) -> Iterator[list[Event]]:
        """Yield the timeline's events in batches. Readings that are overdue go together, so that a
        large grid's thousands a second do not hold the scenario back."""
        batch: list[Event] = []
        end_s = self.timeline.duration_s
        for event in takewhile(lambda event: event.time_s <= end_s, self.timeline.events):
            overdue = origin + event.time_s / self._speed < self.fleet.now() - BATCH_S
            unsampled = event.time_s <= self._samples * self.timeline.sample_s
            # A batch goes out area by area, which would put some readings ahead of a breaker's.
            switches = any(KINDS[reading.kind].is_state for reading in event.readings)
            if overdue and unsampled and not (event.fault or event.note or switches):
                batch.append(event)
                continue
            if batch:
                yield batch
                batch = []
            yield [event]
        if batch:
            yield batch

    async def feed(self, readings: Iterable[Reading]) -> None:
        scaled = []
        for reading in readings:
            if self._speed != 1 and reading.lifetime_s:
                reading = replace(reading, lifetime_s=reading.lifetime_s / self._speed)
            self._fed.record(reading, self.fleet.now())
            scaled.append(reading)
        await self._deliver(scaled)

    async def _deliver(self, readings: Iterable[Reading]) -> None:
        by_area: defaultdict[int, list[Reading]] = defaultdict(list)
        for reading in readings:
            by_area[self.plan.area_of[self.plan.grid.find_bus(reading.bus)]].append(reading)
        for area, batch in by_area.items():
            await self._send(area, batch)

    def settled(self) -> bool:
        """Whether each running agent's estimate holds exactly what has been fed, and is audited."""
        plan, now = self.plan, self.fleet.now()
        estimates, online = self.view.estimates(now), self.view.online(now)
        present = online.keys() & self.fleet.running()
        aged_at, forecast_s = self._aged_at(now), self.fleet.forecast_s()
        for part in plan.parts:
            absent = [area for area in sorted(part) if plan.name[area] not in present]
            names = [plan.name[area] for area in part if area not in absent]
            if not estimates.keys() >= set(names):
                return False
            found = [estimates[name] for name in names]
            digests = {estimate.digest for estimate in found}
            if not self._others_feed:
                digests.add(self._fed.digest(part, absent, aged_at, found, forecast_s))
            missing = tuple(plan.name[area] for area in absent)
            if len(digests) > 1 or not all(
                e.audited and e.converged is not False and e.missing == missing for e in found
            ):
                return False
        return bool(present)

    def _all_present(self) -> bool:
        online = self.view.online(self.fleet.now())
        return online.keys() >= self.fleet.running() and self.settled()

    async def _settle(self, done: Callable[[], bool]) -> None:
        beat_s = self.plan.rules.heartbeat_s
        began = resent = self.fleet.now()
        while not done():
            now = self.fleet.now()
            if now - resent > RESEND_BEATS * beat_s:
                if self._others_feed and self._origin is not None:
                    return  # they need never pause for long enough
                self._sessions.clear()  # MQTT at QoS 0 may have dropped a reading
                resent = now
            if now - began > SETTLE_BEATS[self.plan.rules.method] * beat_s:
                raise EdgebpError(f"the agents did not agree within {now - began:.0f} s")
            await self._wait(now + beat_s / 50)

    async def _play_until(self, time_s: float) -> None:
        assert self._origin is not None
        # A sample comes after the events of its own instant.
        while (sample_s := self._samples * self.timeline.sample_s) < time_s:
            await self._wait(self._origin + sample_s / self._speed)
            self._samples += 1
            self._observe(sample_s)
        await self._wait(self._origin + time_s / self._speed)

    async def _wait(self, until: float) -> None:
        await self.fleet.wait(until)
        if not self.fleet.running() and not self.timeline.targets:
            raise EdgebpError("every agent has died")
        if errors := self.view.errors(self.fleet.now()):
            raise EdgebpError(min(errors))
        # Like a gateway, give an agent that has (re)connected what it may have missed.
        for name, status in self.view.online(self.fleet.now()).items():
            session = status.boot, status.connections
            if name in self.plan.area_named and self._sessions.get(name) != session:
                self._sessions[name] = session
                area = self.plan.area_named[name]
                await self._send(area, self._fed.readings(area, self.fleet.now()))

    async def _send(self, area: int, readings: Sequence[Reading]) -> None:
        topic = self.plan.topic("reading", self.plan.name[area])
        for start in range(0, len(readings), READINGS_A_PAYLOAD):
            payload = documents.dump_readings(readings[start : start + READINGS_A_PAYLOAD])
            self._unechoed[hash(payload)] += 1
            await self.fleet.publish(Publication(topic, payload))

    def _hear(self, topic: str, payload: bytes) -> None:
        where = Topic.parse(topic)
        if where is None or where.channel != "reading":
            self.view.receive(topic, payload, self.fleet.now())
        elif self._unechoed[key := hash(payload)] > 1:
            self._unechoed[key] -= 1
        elif not self._unechoed.pop(key, 0):
            self._others_feed = True  # so the digest to expect is no longer known
            self._follow_equipment(where.agent, payload)

    def _follow_equipment(self, agent: str, payload: bytes) -> None:
        now = self.fleet.now()
        for reading, quantity in self._outside.taken(agent, payload, now):
            # Or feeding a restarted agent would put the breaker back.
            self._fed.record(replace(reading, time=None, lifetime_s=None), now)
            if self.timeline.operate:
                # From where the play has got to, which may lag behind the clock.
                at_s = max(self._played_s, self.time_s)
                self.timeline.operate(Operation(at_s, quantity, int(reading.value)))
                self._others_switch = True

    def _observe(self, time_s: float, doubts: Document | None = None) -> Snapshot:
        self.time_s = time_s
        now, truth = self.fleet.now(), self.timeline.truth
        result = self.view.result(now) | (doubts or {})
        snapshot = Snapshot(time_s, result, truth and truth(time_s), self.view.online(now))
        for observer in self._observers:
            observer(snapshot)
        return snapshot
