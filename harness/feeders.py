"""Seeded feeders with switches and short cables, and their AC estimate in 1,200-bit arithmetic.

The arithmetic shares no code with edgebp. It reads the fields of a Grid and of Readings.

On 60 such feeders edgebp is within a hundredth of a standard deviation of it, and its standard
deviations are within 0.1%. So are agents, on 12 of them.
"""

import math
import random
from dataclasses import replace

import numpy as np
from flint import acb, acb_mat, arb, arb_mat

from edgebp import Branch, Bus, Grid, Reading
from harness import oracle

SWITCH_PU = 1e-6
PSEUDO_STDS = {"angle": math.degrees(1), "voltage": 0.1}  # and 1 p.u. of power


class Feeder:
    """Stations behind a transformer, each joined to an earlier one by a cable between two bays.

    A bay is a chain of switches through buses that have nothing attached. Some stations have a
    second busbar, whose switches close a ring, and some a spare bay that is cut off.
    """

    def __init__(self, seed, stations=6):
        rng = self.rng = random.Random(seed)
        self.base_mva = rng.choice([1.0, 10.0, 100.0])
        self.load_pu = rng.choice([0.001, 0.01, 0.1])
        self._buses, self._branches, self._dead = 2, [], []
        shift_deg = rng.choice([0.0, 30.0, 150.0])
        self._join(1, 2, 0.002 / self.load_pu, tap=rng.uniform(0.97, 1.02), shift_deg=shift_deg)
        self.stations = [2]
        for _ in range(stations):
            self._add_station(rng.choice(self.stations[-3:]))
        bare = Grid(
            "feeder",
            self.base_mva,
            tuple(Bus(n, reference=n == 1) for n in range(1, self._buses + 1)),
            tuple(self._branches),
        )
        self.grid, self.filed = bare, self._power_flow(bare)
        self.true = self._power_flow(bare)
        self.grid = replace(bare, buses=tuple(map(self._as_filed, bare.buses)))
        self._choose_meters()

    def move(self):
        """Give every station another load."""
        self.true = self._power_flow(self.grid)

    def _join(self, near, far, impedance_pu, r_over_x=0.1, **more):
        figures = {"resistance_pu": r_over_x * impedance_pu} | more
        self._branches.append(Branch(near, far, max(impedance_pu, SWITCH_PU), **figures))
        return far

    def _new_bus(self):
        self._buses += 1
        return self._buses

    def _bay(self, bus, least=0):
        for _ in range(self.rng.randint(least, 2)):
            bus = self._join(bus, self._new_bus(), SWITCH_PU, 0.0)
        return bus

    def _add_station(self, upstream):
        rng = self.rng
        length = rng.choice([1.0, 1.0, 0.1, 1e-3]) * rng.uniform(0.5, 2)
        near, charging = self._bay(upstream), 0.02 * length * self.load_pu
        cable = 0.001 * length / self.load_pu, rng.uniform(0.3, 3)
        far = self._join(near, self._new_bus(), *cable, charging_pu=charging)
        self.stations.append(station := self._bay(far))
        if station != far and rng.random() < 0.3:
            self._join(self._bay(far, 1), station, SWITCH_PU, 0.0)
        if rng.random() < 0.3:
            spare = self._join(station, self._new_bus(), SWITCH_PU, 0.0, in_service=False)
            self._dead += range(spare, self._bay(spare, 1) + 1)

    def _power_flow(self, grid):
        """Return each bus's phasor when the stations draw some currents."""
        rng, size = self.rng, len(grid.buses)
        matrix, currents = acb_mat(size, size), acb_mat(size, 1)
        for near, far, own, mutual, _ in _ends(grid):
            if near != 1 and near not in self._dead:
                matrix[near - 1, near - 1] += own
                matrix[near - 1, far - 1] += mutual
        for bus in (1, *self._dead):
            matrix[bus - 1, bus - 1], currents[bus - 1, 0] = 1, 1.0
        turn = acb(0, -math.radians(grid.branches[0].shift_deg)).exp()
        for bus in self.stations:
            drawn = complex(rng.uniform(-0.5, 1.5), rng.uniform(-0.5, 0.2))
            currents[bus - 1, 0] = -self.load_pu * drawn * turn
        phasors = matrix.solve(currents, algorithm="approx").entries()
        return [part.mid() for v in phasors for part in (v.arg() * 180 / arb.pi(), abs(v))]

    def _as_filed(self, bus):
        bus = replace(bus, angle_deg=float(self.filed[2 * bus.number - 2]))
        if bus.number not in self.stations:
            return bus
        mw, mvar = (
            -float(self._equation((kind, bus.number, None), self.filed)[0])
            for kind in ("injection", "q_injection")
        )
        return replace(bus, load_mw=mw, load_mvar=mvar)

    def _equation(self, place, state):
        """Return the value at that place, and its slopes by column."""
        kind, bus, branch = place
        if kind in PSEUDO_STDS:
            column = 2 * bus - 2 + (kind == "voltage")
            return state[column], {column: arb(1)}
        value, slopes, radian = arb(0), {}, arb.pi() / 180
        turn = acb(0, -1) if kind.startswith("q_") else acb(1)
        for near, far, own, mutual, index in _ends(self.grid):
            if near == bus and branch in (None, index):
                n, f = 2 * near - 2, 2 * far - 2
                here, there = state[n + 1], state[f + 1]
                a = self.base_mva * turn * own.conjugate()
                b = self.base_mva * turn * mutual.conjugate()
                b *= acb(0, radian * (state[n] - state[f])).exp()
                value += (a * here**2 + b * here * there).real
                by_angle = -radian * here * there * b.imag
                by_voltages = (2 * a * here + b * there).real, here * b.real
                for column, slope in zip(
                    (n, f, n + 1, f + 1), (by_angle, -by_angle, *by_voltages), strict=True
                ):
                    slopes[column] = slopes.get(column, 0) + slope
        return value, slopes

    def _choose_meters(self):
        """Meter the source's voltage, every station's load, and some flows and voltages."""
        rng = self.rng
        share, accuracy = rng.choice([0.1, 0.4, 1.0]), rng.choice([0.003, 0.03])
        self._power_std = accuracy * self.load_pu * self.base_mva
        places = self._metered = [("voltage", 1, None)]
        places += [("voltage", bus, None) for bus in self.stations if rng.random() < share]
        places += [(k, bus, None) for bus in self.stations for k in ("injection", "q_injection")]
        for near, _, _, _, index in _ends(self.grid):
            if near not in self._dead and (index == 0 or rng.random() < share):
                places += [(kind, near, index) for kind in ("flow", "q_flow")]

    def readings(self):
        """Return what its meters read now, with noise."""
        found = []
        for kind, bus, index in self._metered:
            std = 0.003 if kind == "voltage" else self._power_std
            value = self.rng.gauss(float(self._equation((kind, bus, index), self.true)[0]), std)
            far = None if index is None else self.grid.branches[index].far_end(bus)
            circuit = None if index is None else self.grid.circuits[index]
            found.append(Reading(kind, bus, value, std, to_bus=far, circuit=circuit))
        return found

    def minimum(self, readings, start, *, zero_injection):
        """Return the least-squares state near `start`, and its standard deviations.

        Each has the angle and the voltage of every bus in turn.
        """
        terms = self._terms(readings, zero_injection)
        state = [arb(float(each)) for each in start]
        for _ in range(40):
            rows, residuals = arb_mat(len(terms), len(state)), arb_mat(len(terms), 1)
            for row, (place, given, std) in enumerate(terms):
                value, slopes = self._equation(place, state)
                residuals[row, 0] = (given - value) / std
                for column, slope in slopes.items():
                    rows[row, column] = slope / std
            gain = rows.transpose() * rows
            step = gain.solve(rows.transpose() * residuals, algorithm="approx").entries()
            state = [(each + move).mid() for each, move in zip(state, step, strict=True)]
            if max(abs(float(move)) for move in step) < 1e-9:
                unit = arb_mat(np.eye(len(state)).tolist())
                covariance = gain.solve(unit, algorithm="approx")
                variances = [float(covariance[at, at]) for at in range(len(state))]
                return np.array([float(each) for each in state]), np.sqrt(variances)
        raise AssertionError("there is no minimum near that state")

    def _terms(self, readings, zero_injection):
        terms = [
            ((r.kind, r.bus, oracle.branch_of(self.grid, r) if r.to_bus else None), r.value, r.std)
            for r in readings
        ]
        metered, powers = {place for place, _, _ in terms}, ("injection", "q_injection")
        places = [(k, b.number, None) for b in self.grid.buses for k in (*PSEUDO_STDS, *powers)]
        places += [
            (kind, branch.from_bus, index)
            for index, branch in enumerate(self.grid.branches)
            for kind in ("flow", "q_flow") * branch.in_service
        ]
        terms += [
            (place, self._equation(place, self.filed)[0], PSEUDO_STDS.get(place[0], self.base_mva))
            for place in places
            if place not in metered
        ]
        passive = [b.number for b in self.grid.buses[1:] if b.number not in self.stations]
        held = [(kind, bus, None) for bus in passive * zero_injection for kind in powers]
        return terms + [(place, 0.0, 1e-30) for place in [("angle", 1, None), *held]]


def _ends(grid):
    """Yield both ends of each closed branch: its buses, two admittances and the branch's place."""
    for index, branch in enumerate(grid.branches):
        if branch.in_service:
            series = 1 / acb(branch.resistance_pu, branch.reactance_pu)
            own = series + acb(0, branch.charging_pu / 2)
            ratio = branch.tap * acb(0, arb.pi() * branch.shift_deg / 180).exp()
            ends = branch.from_bus, branch.to_bus
            yield *ends, own / arb(branch.tap) ** 2, -series / ratio.conjugate(), index
            yield *ends[::-1], own, -series / ratio, index
