"""A simulated fleet under a dashboard, on one simulated clock."""

import random
from dataclasses import replace

from edgebp import Reading, load_grid
from edgebp.measurement.ageing import Ageing
from edgebp.monitor.clock import Clock
from edgebp.monitor.dashboard.live import Dashboard
from edgebp.monitor.view import FleetView
from harness.cases import scada
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")
EVENING = 1_781_208_000.0  # 2026-06-11 20:00 UTC


def breaker(closed):
    return Reading("breaker", 2, closed, to_bus=4)


class FromEvening(Clock):
    def unix(self, now):
        return EVENING + now


class Logged(WatchedFleet):
    def __init__(self, grid=IEEE14, agents=3, *, path=None, store=None, **options):
        super().__init__(grid, agents, **options)
        self.board = None
        self.listeners.append(
            lambda heard: self.board and self.board.fleet.receive(*heard[:2], self.now)
        )
        self.watch(store, path)

    def watch(self, store=None, path=None):
        """Start a watcher that has heard nothing yet."""
        self.board = Dashboard(
            FleetView(self.plan), check=False, log=path, store=store, clock=FromEvening()
        )
        self.board.connection.begin(self.now)
        self.log = self.board.log

    def news(self, seconds=2):
        """The kinds and words of what is logged, at one look after that time."""
        before = self.log.count
        self.after(seconds)
        self.board.found = self.board.checker.round(self.now)()
        self.board.refresh(self.now)
        return [(e["event"], e["text"]) for e in self.log.events if e["number"] > before]

    def outages(self):
        return {each["outage"]: each["text"] for each in self.board.state["outages"]}


class Scanned(Logged):
    """IEEE 14, whose meters all report every second with noise, and whose readings last 20 s."""

    def __init__(self, **options):
        super().__init__(ageing=Ageing(), **options)
        self.meters, self._random = scada(IEEE14), random.Random(1)
        self.given = []  # each reading, after its time
        self.shown = []  # the state at the first look after each scan

    def scans(self, count, change=lambda reading: reading):
        """What is logged over so many scans but verdicts. `change` may alter or drop a reading."""
        told = []
        for _ in range(count):
            for each in filter(None, map(change, self.meters)):
                noisy = each.value + self._random.gauss(0, each.std)
                self.give(given := replace(each, value=noisy, lifetime_s=each.lifetime_s or 20))
                self.given.append((EVENING + self.now, given))
            if self.board:
                told += self.news(0.5)
                self.shown.append(self.board.state)
                told += self.news(0.5)
            else:
                self.after(1)
        return [(kind, text) for kind, text in told if kind != "verdict"]
