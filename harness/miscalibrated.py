"""Days of readings from a grid whose file and meters are wrong. The truth is PYPOWER's."""

import csv
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from pypower import api

from edgebp import Branch, Bus, Grid, Reading, Series, calibrate, load_grid, save_grid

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
        Branch(4 if at == length - 2 > 5 else at - 1, at, 0.012, resistance_pu=0.015)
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
    """Write readings as a long file of tags, and their point list, which has voltages' stds."""
    with export.open("w", newline="") as file:
        rows = (
            [r.time, r.meter, f"{r.value:.6f}", f"{r.std:.6f}" * (r.kind != "voltage")]
            for r in readings
        )
        csv.writer(file).writerows([["time", "tag", "value", "std"], *rows])
    with points.open("w", newline="") as file:
        rows = {
            r.meter: [r.meter, *key_of(r), "0.0040" * (r.kind == "voltage")] for r in readings
        }.values()
        csv.writer(file).writerows([["tag", "kind", "bus", "to_bus", "circuit", "std"], *rows])


def sigmas(world, result):
    """Return the errors of the figures and of the gains, in their stated standard deviations."""
    figures = [(f.found - world.figure(f)) / f.std for f in result.branches if f.figure in COLUMNS]
    gains = [(m.gain - world.gains.get(key_of(m), 1)) / (m.gain_std or 1) for m in result.meters]
    return np.abs(figures), np.abs(gains)


def coverage(grid, seeds, share=1.0):
    """Return the share of 95% bands that hold the truth, in calibrations and in later estimates
    from their corrected files; of those estimates that are good; and of the noise that is found."""
    held = defaultdict(list)
    for seed in seeds:
        world = World(grid, seed, percent=5, gain=0.005, noise=0.7, share=share)
        with tempfile.TemporaryDirectory() as folder:
            export, points, new, file = (Path(folder, n) for n in ("a", "b", "c", "d.json"))
            write_export(world.day(), export, points)
            result = calibrate(world.grid, export, points=points, model_error=5)
            for name, errors in zip(("figures", "gains"), sigmas(world, result), strict=True):
                held[name].extend(errors < 1.96)
            held["noise"].extend(m.noise / m.stated_std / world.noise for m in result.meters)
            result.save_points(points, new)
            save_grid(result.grid, file)
            buses = [(bus, None, None) for bus in world.grid.position]
            for _ in range(3):
                write_export(world.scan(0.0, true := world.truth()), export, points)
                step = Series(load_grid(file), export, points=new, model="ac", model_error=5).last()
                held["good"].append(step.audit.verdict == "good")
                got = step.estimate
                for kind, values, stds, places in (
                    ("flow", got.flows_mw, got.flow_stds_mw, world.ends),
                    ("voltage", got.voltages_pu, got.voltage_stds_pu, buses),
                    ("angle", got.angles_deg[1:], got.angle_stds_deg[1:], buses[1:]),
                ):
                    errors = np.abs(values - [true[kind, *at] for at in places])
                    held[kind].extend(errors < 1.96 * stds)
    return {name: float(np.mean(each)) for name, each in held.items()}
