"""An AC grid that is scanned again and again as it changes, in one process or among agents.
The truth is PYPOWER's power flow."""

import math
import random
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pypower.api import ppoption, runpf

from edgebp import Branch, Bus, Estimator, Grid, Reading
from edgebp.measurement.ageing import NO_AGEING, Ageing
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import AC
from edgebp.protocol.plan import Rules
from harness.simulated import WatchedFleet

SCAN_S = 2.0
AT_BUSES, AT_BRANCHES = ("voltage", "injection", "q_injection"), ("flow", "q_flow")


def feeder(length):
    """A 20 kV cable that is fed at bus 1, with half a MW at each other bus."""
    buses = [Bus(n, load_mw=0.5, load_mvar=0.15, base_kv=20.0) for n in range(2, length + 1)]
    cable = {"resistance_pu": 0.015, "charging_pu": 0.001}
    branches = [Branch(n, n + 1, 0.02, **cable) for n in range(1, length)]
    supply = Bus(1, reference=True, regulated=True, base_kv=20.0)
    return Grid("feeder", 10.0, [supply, *buses], branches)


def power_flow(grid, dead=()):
    """Return each value by (kind, bus, to_bus). No branch at a `dead` bus carries anything."""
    buses = [bus for bus in grid.buses if bus.number not in dead]
    lines = [b for b in grid.branches if b.from_bus not in dead and b.to_bus not in dead]
    case = {
        "version": "2",
        "baseMVA": grid.base_mva,
        "bus": np.array([
            [b.number, 3 if b.reference else 1 + b.regulated, b.load_mw, b.load_mvar, b.shunt_mw,
             b.shunt_mvar, 1, b.voltage_pu, 0, 1, 1, 2, 0] for b in buses
        ], dtype=float),
        "gen": np.array([
            [b.number, b.generation_mw, 0, 1e4, -1e4, b.voltage_pu, 100, 1, 1e4, *[0] * 12]
            for b in buses if b.regulated
        ], dtype=float),
        "branch": np.array([
            [b.from_bus, b.to_bus, b.resistance_pu, b.reactance_pu, b.charging_pu, 0, 0, 0, b.tap,
             b.shift_deg, 1, -360, 360] for b in lines
        ], dtype=float),
    }  # fmt: skip
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    true = {(kind, bus, None): 0.0 for kind in AT_BUSES for bus in grid.position}
    for near, far in ((b.from_bus, b.to_bus) for b in grid.branches):
        for kind in ("flow", "q_flow", "current"):
            true[kind, near, far] = true[kind, far, near] = 0.0
    for row in solved["bus"]:
        made = solved["gen"][solved["gen"][:, 0] == row[0], 1:3].sum(0) - row[2:4]
        true |= {(k, int(row[0]), None): v for k, v in zip(AT_BUSES, (row[7], *made), strict=True)}
    for b, (p, q, to_p, to_q) in zip(lines, solved["branch"][:, 13:17], strict=True):
        for near, far, mw, mvar in (b.from_bus, b.to_bus, p, q), (b.to_bus, b.from_bus, to_p, to_q):
            kv = true["voltage", near, None] * (grid.bus(near).base_kv or math.nan)
            true["flow", near, far], true["q_flow", near, far] = mw, mvar
            true["current", near, far] = 1000 * math.hypot(mw, mvar) / (math.sqrt(3) * kv)
    return {key: float(value) for key, value in true.items()}


class Look(NamedTuple):
    verdict: str
    reasons: list
    values: dict  # by (kind, bus, to_bus): the estimate, and its standard deviation
    bad_data: list  # as (kind, bus, to_bus), the worst first

    def worst(self, true):
        """The largest error in stated standard deviations, and where it is."""
        return max(
            (abs(value - true[key]) / (std + 1e-6), key[0], key[1], key[2] or 0)
            for key, (value, std) in self.values.items()
        )


class Scanned:
    """One process, or with `agents` a fleet. `stds` has each meter's, by (kind, bus, to_bus).
    With no `seed`, the readings have no noise."""

    def __init__(self, grid, stds, seed=None, *, agents=0, timed=False, bad_data="flag", **prior):
        self.stds, self.timed, self.now, self.readings = stds, timed, 0.0, []
        self._rng = None if seed is None else random.Random(seed)
        self.fleet = self.estimator = None
        if agents:
            rules, ageing = Rules(bad_data=bad_data), Ageing() if timed else NO_AGEING
            options = {"seed": seed or 0, "rules": rules, "ageing": ageing, **prior}
            self.fleet = WatchedFleet(grid, agents, model=AC, **options)
        else:
            self.estimator = Estimator(grid, model="ac", bad_data=bad_data, **prior)

    def give(self, *readings):
        if self.fleet:
            return self.fleet.give(*readings)
        for reading in readings:
            self.estimator.feed(replace(reading, time=self.now) if self.timed else reading)
        return None

    def scan(self, true, looks=1):
        """Read every meter, and return that many evenly spaced looks until the next scan."""
        self.readings = []
        for (kind, bus, to_bus), std in self.stds.items():
            value = true[kind, bus, to_bus] + (self._rng.gauss(0, std) if self._rng else 0)
            value = max(value, 0.0) if kind in ("voltage", "current") else value
            self.readings.append(Reading(kind, bus, value, std, to_bus=to_bus))
        self.give(*self.readings)
        return [self._look(SCAN_S / looks) for _ in range(looks)]

    def _look(self, after_s):
        self.now += after_s
        if self.fleet:
            result = self.fleet.after(after_s)
        else:
            time = self.now if self.timed else None
            result = self.estimator.estimate(time).to_json() | self.estimator.audit(time).to_json()
        values = {
            (kind, row["bus"], row.get("to_bus")): (row[keys.value], row[keys.std])
            for table, kinds in (("buses", AT_BUSES), ("branches", AT_BRANCHES))
            for row in result[table]
            for kind in kinds
            if row[(keys := KINDS[kind].keys).value] is not None
        }
        bad_data = [(row["kind"], row["bus"], row["to_bus"]) for row in result["bad_data"]]
        return Look(result["verdict"], result["reasons"], values, bad_data)
