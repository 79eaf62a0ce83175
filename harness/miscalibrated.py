"""Days of readings from a grid whose file and meters are wrong. The truth is PYPOWER's."""

import csv

import numpy as np
from pypower import api

from edgebp import Branch, Bus, Grid, Reading, load_grid

QUIET = api.ppoption(VERBOSE=0, OUT_ALL=0)
COLUMNS = {"resistance": 2, "reactance": 3, "charging": 4, "ratio": 8}


def feeder(length=12):
    """Return a 20 kV feeder with a spur, behind a transformer."""
    buses = [Bus(1, reference=True, regulated=True, has_generator=True, base_kv=110)]
    buses += [
        Bus(at, load_mw=0.5 + 0.1 * (at % 4), load_mvar=0.15 + 0.05 * (at % 3), base_kv=20)
        for at in range(2, length + 1)
    ]
    lines = [
        Branch(4 if at == length - 2 else at - 1, at, 0.012, resistance_pu=0.015)
        for at in range(3, length + 1)
    ]
    return Grid("feeder", 10.0, buses, [Branch(1, 2, 0.04, 0.975, resistance_pu=0.002), *lines])


def case_of(grid):
    case = {"version": "2", "baseMVA": grid.base_mva, "bus": [], "gen": []}
    for b in grid.buses:
        kind = 3 if b.reference else 1 + b.regulated
        given = b.load_mw, b.load_mvar, b.shunt_mw, b.shunt_mvar, 1, b.voltage_pu, b.angle_deg
        case["bus"].append([b.number, kind, *given, b.base_kv or 100, 1, 1.1, 0.9])
        if kind > 1:
            case["gen"].append([b.number, b.generation_mw, 0, 1e4, -1e4, b.voltage_pu, 100, 1])
    case["gen"] = [[*row, 1e4, 0, *[0] * 11] for row in case["gen"]]
    case["branch"] = [
        [
            *(b.from_bus, b.to_bus, b.resistance_pu, b.reactance_pu, b.charging_pu, 0, 0, 0),
            *(b.tap, b.shift_deg, b.in_service, -360, 360),
        ]
        for b in grid.branches
    ]
    return {k: np.array(v, float) if isinstance(v, list) else v for k, v in case.items()}


class World:
    """A grid's truth. Its figures are `percent` off, and its ratios a fifth of that. Its meters'
    gains are `gain` off, and their noise is `noise` times their stated standard deviations.

    A meter is known by its kind, bus, far bus and circuit. `share` of the places have meters.
    """

    def __init__(self, grid, seed, *, percent=0.0, gain=0.0, noise=1.0, share=1.0):
        self.grid = grid = load_grid(grid) if isinstance(grid, str) else grid
        self.rng, self.noise, self.case = np.random.default_rng(seed), noise, case_of(grid)
        lines, draw = self.case["branch"], self.rng.normal
        lines[:, 2:5] *= 1 + percent / 100 * draw(size=(len(lines), 3))
        transforms = [*map(grid.transforms, range(len(lines)))]
        lines[:, 8] *= 1 + percent / 500 * draw(size=len(lines)) * transforms
        self.ends = [
            (b.from_bus, b.to_bus, c) for b, c in zip(grid.branches, grid.circuits, strict=True)
        ]
        values = self.truth()
        places = dict.fromkeys(key[1:] for key in values)
        metered = {at for at in places if self.rng.random() < share} | {next(iter(places))}
        self.gains = {
            key: 1 + gain * draw() / (1 + (key[0] == "voltage"))
            for key in values
            if key[1:] in metered and key[0] != "angle"
        }

    def figure(self, found):
        """Return the true value of a calibrated figure."""
        row = self.case["branch"][self.ends.index((found.bus, found.to_bus, found.circuit))]
        return row[COLUMNS[found.figure]] if found.figure in COLUMNS else 0.0

    def scale(self, bus, to_bus, figure, factor):
        self.case["branch"][self.grid.find_branch(bus, to_bus), COLUMNS[figure]] *= factor

    def truth(self):
        """Return every quantity at a random hour."""
        case = {k: np.copy(v) if isinstance(v, np.ndarray) else v for k, v in self.case.items()}
        level, draw = self.rng.uniform(0.6, 1.0), self.rng.normal
        case["bus"][:, 2:4] *= level * (1 + 0.1 * draw(size=(len(case["bus"]), 2)))
        case["gen"][:, 1] *= level
        solved, converged = api.runpf(case, QUIET)
        assert converged
        values = {}
        for bus in solved["bus"]:
            made = solved["gen"][solved["gen"][:, 0] == bus[0], 1:3].sum(0) - bus[2:4]
            kinds = zip(
                ("voltage", "angle", "injection", "q_injection"), (*bus[7:9], *made), strict=True
            )
            values |= {(kind, int(bus[0]), None, None): float(value) for kind, value in kinds}
        for (f, t, c), flows in zip(self.ends, solved["branch"][:, 13:17].tolist(), strict=True):
            keys = [(kind, *end, c) for end in ((f, t), (t, f)) for kind in ("flow", "q_flow")]
            values |= dict(zip(keys, flows, strict=True))
        return values

    def std(self, key, value):
        return 0.004 if key[0] == "voltage" else max(0.002 * self.grid.base_mva, 0.01 * abs(value))

    def scan(self, time, values=None):
        values, readings = values or self.truth(), []
        for key, gain in self.gains.items():
            std = self.std(key, values[key])
            value = gain * values[key] + self.noise * std * self.rng.normal()
            place = {"to_bus": key[2], "circuit": key[3], "meter": tag(key), "time": time}
            readings.append(Reading(key[0], key[1], float(value), std, **place))
        return readings

    def day(self, scans=24, first=0):
        return [each for at in range(first, first + scans) for each in self.scan(900.0 * at)]


def key_of(meter):
    return meter.kind, meter.bus, meter.to_bus, meter.circuit


def tag(key):
    return ".".join(str(part) for part in key if part is not None)


def write_export(readings, export, points):
    """Write readings as a long file of tags, and their point list."""
    with export.open("w", newline="") as file:
        rows = ([r.time, r.meter, f"{r.value:.6f}", f"{r.std:.6f}"] for r in readings)
        csv.writer(file).writerows([["time", "tag", "value", "std"], *rows])
    with points.open("w", newline="") as file:
        rows = {r.meter: [r.meter, *key_of(r)] for r in readings}.values()
        csv.writer(file).writerows([["tag", "kind", "bus", "to_bus", "circuit"], *rows])
