"""Real agents on a pretend network, in pretend time. One seed gives one run, exactly."""

from __future__ import annotations

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from edgebp.measurement.reading import Reading
from edgebp.protocol import memory
from edgebp.protocol.agent import Agent
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.topics import Publication, Topic


@dataclass(frozen=True)
class Conditions:
    """The delay, loss and duplication of each copy of a payload. Unequal delays reorder them."""

    delay_s: tuple[float, float] = (0.0005, 0.0005)
    loss: float = 0.0
    duplication: float = 0.0


@dataclass(eq=False)
class SimulatedDevice:
    agent: Agent
    subscribed: frozenset[str] = frozenset()
    subscribed_version: int = 0
    wakes_at: float = math.inf
    backlog: list[Publication] | None = None  # what has arrived while it is frozen
    clock_offset_s: float = 0.0  # of its wall clock
    sent: list[int] = field(default_factory=lambda: [0, 0])  # payloads, and bytes


class SimulatedNetwork:
    def __init__(self, plan: Plan, *, seed: int = 0, **agent_options: Any) -> None:
        self.plan, self._options = plan, agent_options
        self.now = 0.0
        self.conditions = Conditions()
        self.devices: dict[str, SimulatedDevice] = {}
        self.listeners: list[Callable[[Publication], object]] = []  # of every publication
        self.cut_off: Collection[str] = ()  # the agents beyond a broken bridge
        self.broker_up = True
        self._random = random.Random(seed)
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._subscribers: defaultdict[str, dict[SimulatedDevice, None]] = defaultdict(dict)
        self._retained: dict[str, Publication] = {}
        self.saved: dict[str, tuple[dict[str, Any], float]] = {}  # state files, and their times

    def run(self, until: float) -> None:
        while self._events and self._events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = max(self.now, until)

    def start(self, name: str, *, amnesic: bool = False) -> Agent:
        self.kill(name)
        boot = self._random.getrandbits(32)
        device = SimulatedDevice(Agent(self.plan, name, boot=boot, now=self.now, **self._options))
        self.devices[name] = device
        if name in self.saved and not amnesic:
            remembered, saved_at = self.saved[name]
            memory.recall(device.agent, remembered, self.now - saved_at, self.now)
        if self.broker_up:
            device.agent.connected(self.now)
        self._wake(device, self.now)
        return device.agent

    def kill(self, name: str, *, will: bool = True) -> None:
        """End an agent. Without `will` it is as in a power cut, when no will comes for a while."""
        if device := self.devices.pop(name, None):
            self.saved[name] = memory.remember(device.agent, self.now), self.now
            self._subscribe(device, frozenset())
            if will and device.agent.online:
                self.publish(device.agent.will(), name)

    def feed(self, name: str, reading: Reading) -> None:
        """Give an agent a reading from its own meter, which does not cross the network."""
        self.devices[name].agent.feed(reading, self.now)
        self._wake(self.devices[name], self.now)

    def freeze(self, name: str) -> None:
        self.devices[name].backlog = self.devices[name].backlog or []

    def thaw(self, name: str) -> None:
        device = self.devices[name]
        backlog, device.backlog, device.wakes_at = device.backlog or [], None, self.now
        self._poll(device)  # the worst order: it acts before it has read anything
        for publication in backlog:
            self._deliver(device, publication, False)

    def kill_broker(self) -> None:
        self.broker_up = False
        self._retained.clear()
        for device in self.devices.values():
            device.agent.disconnected()
            self._subscribe(device, frozenset())

    def mend_bridge(self) -> None:
        """Rejoin the agents in `cut_off`, and replay all that is retained, as a bridge does."""
        self.cut_off = ()
        for publication in list(self._retained.values()):
            self.publish(publication)

    def start_broker(self) -> None:
        self.kill_broker()
        self.broker_up = True
        for device in self.devices.values():
            self._at(self.now + self._random.uniform(0, 1), self._reconnect, device)

    def publish(self, publication: Publication, sender: str | None = None) -> None:
        """Send a payload. With no sender, it is from an agent's gateway, which is never cut off."""
        if not self.broker_up:
            return
        if publication.retain:
            self._retained[publication.topic] = publication
        for listener in self.listeners:
            listener(publication)
        topic = Topic.parse(publication.topic)
        pattern = str(topic._replace(agent="+")) if topic and topic.to else publication.topic
        for device in self._subscribers[pattern]:
            if sender is None or (sender in self.cut_off) == (device.agent.name in self.cut_off):
                self._carry(device, publication, False)

    def _carry(self, device: SimulatedDevice, publication: Publication, retained: bool) -> None:
        conditions, chance = self.conditions, self._random.random
        for _ in range(1 + (chance() < conditions.duplication)):
            if chance() >= conditions.loss:
                arrival = self.now + self._random.uniform(*conditions.delay_s)
                self._at(arrival, self._deliver, device, publication, retained)

    def _deliver(self, device: SimulatedDevice, publication: Publication, retained: bool) -> None:
        if not (self._running(device) and device.agent.online):
            return
        if device.backlog is None:
            device.agent.receive(*publication[:2], self.now, retained=retained)
            self._wake(device, self.now)
        elif not retained:
            device.backlog.append(publication)

    def _reconnect(self, device: SimulatedDevice) -> None:
        if self.broker_up and not device.agent.online:
            device.agent.connected(self.now)
            self._wake(device, self.now)

    def _poll(self, device: SimulatedDevice) -> None:
        if not self._running(device) or device.backlog is not None or device.wakes_at != self.now:
            return
        agent = device.agent
        times = self.now, self.now + device.clock_offset_s
        publications = agent.poll(*times) + agent.announce(*times)
        if agent.online and agent.subscriptions_version != device.subscribed_version:
            self._subscribe(device, agent.subscriptions)
        for publication in publications:
            device.sent[0] += 1
            device.sent[1] += len(publication.payload)
            self.publish(publication, agent.name)
        device.wakes_at = math.inf
        self._wake(device, max(agent.deadline, self.now))

    def _subscribe(self, device: SimulatedDevice, topics: frozenset[str]) -> None:
        for topic in device.subscribed - topics:
            del self._subscribers[topic][device]
        for topic in sorted(topics - device.subscribed):
            self._subscribers[topic][device] = None
            if topic in self._retained:
                self._carry(device, self._retained[topic], True)
        device.subscribed = topics
        device.subscribed_version = device.agent.subscriptions_version if topics else 0

    def _running(self, device: SimulatedDevice) -> bool:
        return self.devices.get(device.agent.name) is device

    def _wake(self, device: SimulatedDevice, at: float) -> None:
        if at < device.wakes_at:
            device.wakes_at = at
            self._at(at, self._poll, device)

    def _at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))
