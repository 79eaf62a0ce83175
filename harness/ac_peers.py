"""AC truth and AC estimates that owe nothing to edgebp: PYPOWER, SciPy and pandapower.

Noise-free readings give back PYPOWER's power flow within 1e-6 on IEEE 14 to 300, PEGASE 1354 and
the 33- and 69-bus feeders, also from flat pseudo-measurements. From noisy ones, with negligible
pseudo-measurements, the peers' estimates of IEEE 14 and 118 are as near. With ammeters, current
phasors and moved taps and shunts, SciPy finds the same minimum on IEEE 14, given each ammeter's
`std` as the audit lists it.
"""

import copy
import math
import random
from collections import Counter
from dataclasses import replace

import numpy as np
from pypower.api import ext2int, makeYbus, ppoption, runpf
from pypower.dSbr_dV import dSbr_dV
from pypower.dSbus_dV import dSbus_dV
from pypower.idx_brch import BR_STATUS
from pypower.idx_bus import BUS_TYPE, PD, QD, REF, VA, VM
from pypower.idx_gen import PG
from scipy import sparse
from scipy.optimize import least_squares

from edgebp import Estimator, Reading, load_grid
from harness.matpower_cases import DATA, independent_tables

STDS = {"voltage": 0.004, "angle": 0.02}  # and 1 MW or Mvar


class AcCase:
    """A MATPOWER case, whose true loading is not the file's. `opened` are branches' positions,
    and `operate` may alter its tables further."""

    def __init__(self, name, loading=0.9, opened=(), operate=None):
        self.path = DATA / f"{name}.m"
        grid = self.grid = load_grid(self.path)
        case = independent_tables(name)
        self.filed = _solved(case)
        self._as_filed = AcCase(name) if opened or operate else self
        case["bus"][:, [PD, QD]] *= loading
        case["gen"][:, PG] *= loading
        case["branch"][list(opened), BR_STATUS] = 0
        if operate:
            operate(case)
        self.true = _solved(case)
        self.angles, self.voltages = np.split(self.true, 2)
        self.free = np.r_[case["bus"][:, BUS_TYPE] != REF, np.ones(len(grid.buses), dtype=bool)]

        inner = ext2int(copy.deepcopy(case))
        self._branches = inner["branch"]
        self._y = makeYbus(grid.base_mva, inner["bus"], self._branches)
        closed = np.flatnonzero(case["branch"][:, BR_STATUS])
        kinds = "angle", "voltage", "injection", "q_injection"
        self.places = [Reading(kind, bus, 0.0) for kind in kinds for bus in grid.position]
        self._pseudo = len(self.places) + 2 * len(closed)  # to ends have none
        self.places += [
            Reading(kind, ends[end], 0.0, to_bus=ends[1 - end], circuit=grid.circuits[index])
            for end in (0, 1)
            for kind in ("flow", "q_flow")
            for index in closed
            for ends in [(grid.branches[index].from_bus, grid.branches[index].to_bus)]
        ]

    def measure(self, state):
        """The value at each of `places`, for angles (degrees) followed by voltages."""
        phasors, (bus, start, end) = _phasors(state), self._y
        at = self._branches[:, :2].astype(int)
        powers = [phasors * np.conj(bus @ phasors)]
        powers += [phasors[at[:, k]] * np.conj(y @ phasors) for k, y in enumerate((start, end))]
        parts = [self.grid.base_mva * part for power in powers for part in (power.real, power.imag)]
        return np.concatenate([state, *parts])

    def jacobian(self, state):
        phasors, (bus, start, end) = _phasors(state), self._y
        by_voltage, by_angle = dSbus_dV(bus, phasors)
        flows = dSbr_dV(self._branches, start, end, phasors)
        pairs = (by_angle, by_voltage), flows[0:2], flows[2:4]
        powers = [sparse.hstack([math.radians(1) * a, v]).toarray() for a, v in pairs]
        parts = [self.grid.base_mva * part for power in powers for part in (power.real, power.imag)]
        return np.vstack([np.eye(len(state)), *parts])

    def readings(self, share=1.0, rng=None, std=None):
        """SCADA, with no angles, and noise if there is a generator. `row` is the place's."""
        found = []
        for row, value in enumerate(self.measure(self.true).tolist()):
            place = self.places[row]
            own = std or STDS.get(place.kind, 1.0)
            if place.kind != "angle" and (share == 1 or rng.random() < share):
                noise = rng.gauss(0, own) if rng else 0
                found.append(replace(place, value=value + noise, std=own, row=row))
        return found

    def verdict(self, readings, result, *, check_stds=True):
        """`right` if it is a minimum of the weighted squares, with its true standard deviations,
        and SciPy finds none lower from the truth; `unconverged` if it says so; else `wrong`."""
        if not result["converged"]:
            return "unconverged"
        metered = {reading.row for reading in readings}
        pseudo = [row for row in range(self._pseudo) if row not in metered]
        rows = [reading.row for reading in readings] + pseudo
        values = np.r_[[reading.value for reading in readings], self.history()[pseudo]]
        loose = {"angle": math.degrees(1), "voltage": 0.1}
        stds = [loose.get(self.places[row].kind, self.grid.base_mva) for row in pseudo]
        stds = np.r_[[reading.std for reading in readings], stds]

        def whole(free):
            state = self.true.copy()
            state[self.free] = free
            return state

        def residuals(free):
            return (self.measure(whole(free))[rows] - values) / stds

        def slopes(free):
            return self.jacobian(whole(free))[rows][:, self.free] / stds[:, None]

        found = state_of(result)[self.free]
        inverse = np.linalg.pinv(slopes(found))
        spread = [bus[key] for key in ("std_deg", "std_pu") for bus in result["buses"]]
        best = least_squares(residuals, self.true[self.free], slopes, method="lm", x_scale="jac")
        textbook = np.linalg.norm(inverse, axis=1)
        right = (
            np.abs(inverse @ residuals(found)).max() < 1e-6
            and (not check_stds or np.allclose(np.array(spread)[self.free], textbook, 1e-4, 0))
            and np.square(residuals(found)).sum() <= 2 * best.cost + 1e-6
        )
        return "right" if right else "wrong"

    def census(self, sets):
        """The verdicts on seeded noisy sets, with from 30% to all of the meters."""
        verdicts = Counter()
        for seed in range(sets):
            readings = self.readings(0.3 + 0.7 * seed / (sets - 1), random.Random(seed))
            verdicts[self.verdict(readings, self.estimator(readings).estimate().to_json())] += 1
        return verdicts

    def estimator(self, readings, **options):
        estimator = Estimator(self.grid, model="ac", **options)
        for reading in readings:
            estimator.feed(reading)
        return estimator

    def history(self):
        """The file's power flow at each of `places`, with the file's branches closed."""
        filed = dict(zip(self._as_filed.places, self._as_filed.measure(self.filed), strict=True))
        return np.array([filed[place] for place in self.places])

    def write_history(self, path, state, std=""):
        lines = ["kind,bus,to_bus,circuit,value,std"] + [
            f"{p.kind},{p.bus},{p.to_bus or ''},{p.circuit or ''},{value},{std}"
            for p, value in zip(self.places[: self._pseudo], self.measure(state), strict=False)
        ]
        path.write_text("\n".join(lines))
        return path


def _solved(case):
    solved, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9))
    assert success
    return np.r_[solved["bus"][:, VA], solved["bus"][:, VM]]


def _phasors(state):
    angles, voltages = np.split(state, 2)
    return voltages * np.exp(1j * np.radians(angles))


def state_of(result):
    """From the object that --json prints."""
    return np.array([bus[key] for key in ("angle_deg", "voltage_pu") for bus in result["buses"]])


class Pandapower:
    """The same grid at one nominal voltage, with the same meters."""

    KV = 100.0

    def __init__(self, grid, readings):
        import pandapower as pp

        net = self.net = pp.create_empty_network(sn_mva=grid.base_mva)
        at, ohms, elements = grid.position, self.KV**2 / grid.base_mva, {}
        pp.create_buses(net, len(grid.buses), self.KV)
        for bus in grid.buses:
            if bus.reference:
                pp.create_ext_grid(net, at[bus.number], bus.voltage_pu, bus.angle_deg)
            if bus.shunt_mw or bus.shunt_mvar:
                pp.create_shunt(net, at[bus.number], -bus.shunt_mvar, bus.shunt_mw)
        for b, circuit in zip(grid.branches, grid.circuits, strict=True):
            ends, r, x = (at[b.from_bus], at[b.to_bus]), b.resistance_pu, b.reactance_pu
            if b.tap == 1:
                nanofarads = 1e9 * b.charging_pu / ohms / (math.tau * net.f_hz)
                made = pp.create_line_from_parameters(
                    net, *ends, 1, r * ohms, x * ohms, nanofarads, 9
                )
                table, sides = "line", ("from", "to")
            else:
                ratings = grid.base_mva, self.KV * b.tap, self.KV, 100 * r, 100 * math.hypot(r, x)
                made = pp.create_transformer_from_parameters(net, *ends, *ratings, 0, 0)
                table, sides = "trafo", ("hv", "lv")
            elements[b.from_bus, b.to_bus, circuit] = table, made, sides[0]
            elements[b.to_bus, b.from_bus, circuit] = table, made, sides[1]
        for r in readings:
            kind = "v" if r.kind == "voltage" else "q" if r.kind.startswith("q_") else "p"
            table, element, side = elements.get(
                (r.bus, r.to_bus, r.circuit), ("bus", at[r.bus], None)
            )
            pp.create_measurement(net, kind, table, 0.0, r.std, element, side)

    def estimate(self, readings, init="flat", tolerance=1e-10):
        from pandapower.estimation import estimate

        # It counts a bus's power as load.
        self.net.measurement["value"] = [
            r.value * (-1 if "injection" in r.kind else 1) for r in readings
        ]
        if init == "results":
            self.net.res_bus = self.net.res_bus_est
        assert estimate(self.net, init=init, tolerance=tolerance, zero_injection=None)["success"]
        return np.r_[self.net.res_bus_est.va_degree, self.net.res_bus_est.vm_pu]
