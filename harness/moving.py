"""A grid that moves, as PYPOWER solves it, and meters that read it.

Each substation scans its injection and its end of each branch every 2 to 4 s, at its own phase,
with 1% noise. In AC it also scans the reactive powers and its voltage.

`FEEDER` in place of a size is a long radial line with spurs, on which a trip cuts load off.

With a model error the truth is an AC power flow in either model. Its impedances and charging are
that many percent off the file's, and its ratios a fifth of that.
"""

import pickle
from functools import lru_cache
from itertools import pairwise

import numpy as np
from pypower import api

from edgebp import Reading
from edgebp.grid.build import Case, Table, build_grid

PMU_RATE_HZ, PMU_STD_DEG, VOLTAGE_STD_PU = 50, 0.02, 0.004
FEEDER, TRUNK, SPURS = 0, 20, {4: 3, 11: 4, 16: 3}  # each spur by its bus, with its length


class MovingGrid:
    """Values go by keys of the form (kind, bus, to_bus, circuit)."""

    def __init__(self, size, seed, model="dc", model_error=0):
        self.rng, self.model = np.random.default_rng(seed), model
        self.model_error = model_error
        self.case = getattr(api, f"case{size}")() if size != FEEDER else feeder_case()
        self.radial, self.slow = size == FEEDER, {}  # by bus, the period of a slow substation
        tables = (Table(self.case[name].astype(float)) for name in ("bus", "gen", "branch"))
        self.grid = build_grid("trial", Case("trial", 100.0, *tables))
        if model_error:
            lines, e = self.case["branch"], model_error / 100
            lines[:, 2:5] *= 1 + e * self.rng.normal(size=(len(lines), 3))
            lines[:, 8] *= 1 + e / 5 * self.rng.normal(size=len(lines)) * (lines[:, 8] != 1)
        self.loads = self.case["bus"][:, 2].copy()
        self.ends = [
            (branch.from_bus, branch.to_bus, circuit)
            for branch, circuit in zip(self.grid.branches, self.grid.circuits, strict=True)
        ]
        self.normal = self.truth()
        fixed = {"angle": PMU_STD_DEG, "voltage": VOLTAGE_STD_PU}
        self.std = {k: fixed.get(k[0], max(0.2, 0.01 * abs(v))) for k, v in self.normal.items()}

    def truth(self, opened=(), loads=None):
        case = {k: np.copy(v) if isinstance(v, np.ndarray) else v for k, v in self.case.items()}
        case["branch"][list(opened), 10] = 0
        case["bus"][:, 2] = self.loads if loads is None else loads
        ac, live = self.model == "ac", self.grid.islands(lambda i: i not in opened)[0]
        dead = ~np.isin(case["bus"][:, 0], live) & self.radial
        case["bus"][dead, 1], case["bus"][dead, 7] = 4, 0.0  # isolated
        solve = api.runpf if ac or self.model_error else api.rundcpf
        linear = solve is api.rundcpf and loads is not None
        solved = _superposed(case) if linear else _power_flow(solve, pickle.dumps(case))
        values = {}
        for prefix, shunt, sign, column in [("", 4, 1, 13), ("q_", 5, -1, 14)][: 1 + ac]:
            for bus in solved["bus"].tolist():
                drawn = sign * bus[shunt] * (bus[7] ** 2 if solve is api.runpf else 1)
                values[f"{prefix}injection", int(bus[0]), None, None] = drawn
            for (f, t, c), row in zip(self.ends, solved["branch"].tolist(), strict=True):
                for near, far, power in (f, t, row[column]), (t, f, row[column + 2]):
                    values[f"{prefix}flow", near, far, c] = power
                    values[f"{prefix}injection", near, None, None] += power
        for kind, column in [("angle", 8), ("voltage", 7)][: 1 + ac]:
            values |= {(kind, int(b[0]), None, None): b[column] for b in solved["bus"].tolist()}
        return values

    def scans(self, until):
        """Their times, each with its substation. A slow one has some from before time 0."""
        periods = {bus.number: self.rng.uniform(2, 4) for bus in self.grid.buses} | self.slow
        return sorted(
            (float(time), bus)
            for bus, period in periods.items()
            for first in [self.rng.uniform(0, period) - 3 * period * (bus in self.slow)]
            for time in np.arange(first, until, period)
        )

    def scan(self, values, time, bus):
        return [self.read(k, values, time) for k in values if k[1] == bus and k[0] != "angle"]

    def read(self, key, values, time):
        noisy = values[key] + self.rng.normal() * self.std[key]
        noisy = abs(noisy) if key[0] == "voltage" else noisy
        more = {"time": time} if time is None or time >= 0 else {"age_s": -time, "time": 0.0}
        more["lifetime_s"] = 4 * self.slow[key[1]] if key[1] in self.slow else None
        return Reading(*key[:2], noisy, self.std[key], to_bus=key[2], circuit=key[3], **more)

    def breaker(self, line, closed, time):
        f, t, c = self.ends[line]
        return Reading("breaker", f, closed, to_bus=t, circuit=c, time=time)

    def line(self):
        """A loaded one that is part of a loop, or on the feeder one that feeds a few stations."""
        lines = [i for i, end in enumerate(self.ends) if abs(self.normal["flow", *end]) > 15]
        if self.radial:
            return int(
                self.rng.choice([i for i in lines if self.normal["flow", *self.ends[i]] < 45])
            )
        return int(self.rng.choice([i for i in lines if len(self.grid.islands(i.__ne__)) == 1]))

    def stepped(self):
        """A bus, and the values with 30 MW more load there."""
        index = self.rng.choice(np.flatnonzero(self.loads > 5))
        loads = self.loads + 30 * (np.arange(len(self.loads)) == index)
        return self.grid.buses[index].number, self.truth(loads=loads)

    def moved(self, before, after):
        """The keys of the meters that plainly show the difference."""
        return {
            key for key, value in after.items() if abs(value - before[key]) > 12 * self.std[key]
        }


@lru_cache(maxsize=4096)
def _power_flow(solve, pickled_case):
    """Many trials play the same moments of the same grid, so the solutions are kept."""
    solved, success = solve(pickle.loads(pickled_case), api.ppoption(VERBOSE=0, OUT_ALL=0))
    assert success, "no power flow"
    return {table: solved[table] for table in ("bus", "branch")}


def _superposed(case):
    """Return a DC power flow as the sum of PYPOWER's for each load alone, which is quicker."""
    loads, case["bus"][:, 2] = case["bus"][:, 2].copy(), 0.0
    tables = _responses(pickle.dumps(case))
    return {name: idle + each_mw @ loads for name, (idle, each_mw) in tables.items()}


@lru_cache(maxsize=64)
def _responses(pickled_case):
    """Return each solved table of a case with no load, and its change for 1 MW at each bus."""
    case, idle, loaded = pickle.loads(pickled_case), _power_flow(api.rundcpf, pickled_case), []
    for loads in np.eye(len(case["bus"])):
        case["bus"][:, 2] = loads
        loaded.append(_power_flow(api.rundcpf, pickle.dumps(case)))
    return {k: (v, np.stack([each[k] - v for each in loaded], axis=-1)) for k, v in idle.items()}


def feeder_case():
    """Return the feeder as PYPOWER's tables. Each station takes 6 MW."""
    ends = [(bus, bus + 1) for bus in range(1, TRUNK)]
    for bus, length in SPURS.items():
        spur = [bus, *range(len(ends) + 2, len(ends) + 2 + length)]
        ends += pairwise(spur)
    stations = [[to, 1, 6, 1.5, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for _, to in ends]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[1, 3, 0, 0, 0, 0, 1, 1.04, 0, 110, 1, 1.1, 0.9], *stations], dtype=float),
        "gen": np.array([[1, 174, 0, 900, -900, 1.04, 100, 1, 900, 0, *[0] * 11]], dtype=float),
        "branch": np.array(
            [[*pair, 0.002, 0.004, 0, 0, 0, 0, 0, 0, 1, -360, 360] for pair in ends]
        ),
    }


def sigmas(row, values):
    """How far a branch of an estimate is from the truth, in its stated standard deviations."""
    place = row["bus"], row["to_bus"], row["circuit"]
    columns = ("flow", "flow_mw", "std_mw"), ("q_flow", "flow_mvar", "std_mvar")
    return [
        abs(row[value] - values[kind, *place]) / max(row[std], 1e-3)
        for kind, value, std in columns
        if row.get(value) is not None
    ]


def key_of(entry):
    """Of a reading in an estimate."""
    return entry["kind"], entry["bus"], entry["to_bus"], entry["circuit"]
