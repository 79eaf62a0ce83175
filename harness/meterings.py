"""Seeded meterings, and their Jacobians by other means than edgebp's: in DC in exact rational
arithmetic, and in AC by PYPOWER."""

import copy
import math
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from flint import fmpq, fmpq_mat
from pypower.api import ext2int, makeYbus
from pypower.dSbr_dV import dSbr_dV
from pypower.dSbus_dV import dSbus_dV
from pypower.idx_brch import BR_STATUS
from scipy import sparse

from edgebp import Reading
from harness import oracle
from harness.ac_peers import AcCase
from harness.cases import meter_places, random_breaker, random_grid
from harness.matpower_cases import independent_tables


def site(meter):
    return meter.kind, meter.bus, meter.to_bus, meter.circuit


class PeerMetering:
    """`readings` are `meters` and breakers. `rows` is by site, over the unknowns that are free."""

    def __init__(self, grid, breakers, zero_injection):
        self.grid, self.breakers, self.zero_injection = grid, breakers, zero_injection
        ends = {}
        for each in breakers:
            ends.setdefault(oracle.branch_of(grid, each), {})[each.bus] = each.value
        filed = {i for i, branch in enumerate(grid.branches) if branch.in_service}
        self.closed = (filed - set(ends)) | {i for i in ends if all(ends[i].values())}
        self.network = oracle.Network(grid, self.closed)
        self.islands = self.network.islands()
        self.held = {b.number for i in self.islands for b in [b for b in i if b.reference][:1]}
        self.bare = {
            b.number
            for b in grid.buses
            if not any((b.load_mw, b.load_mvar, b.shunt_mw, b.shunt_mvar, b.has_generator))
            and not b.reference
        }

    @property
    def readings(self):
        return self.breakers + self.meters

    @property
    def options(self):
        return {"model": self.model, "zero_injection": self.zero_injection}

    @property
    def zeros(self):
        held = self.bare if self.zero_injection else ()
        return [key for key in self.rows if "injection" in key[0] and key[1] in held]

    def matrix(self, meters):
        """Those on open branches have no row."""
        return [self.rows[key] for key in [*map(site, meters), *self.zeros] if key in self.rows]

    @cached_property
    def _constrained(self):
        """The rows, over the moves that keep the zero injections at zero."""
        rows = np.array([[float(entry) for entry in row] for row in self.rows.values()])
        at = {key: index for index, key in enumerate(self.rows)}
        _, singular, turn = np.linalg.svd(rows[[at[key] for key in self.zeros]])
        return at, rows @ turn[(singular > 1e-9).sum() :].T

    def stds(self, meters):
        """Of each site's estimate, where the meters make everything observable."""
        at, rows = self._constrained
        used = [meter for meter in meters if site(meter) in at]
        weighted = rows[[at[site(m)] for m in used]] / np.array([[m.std] for m in used])
        spread = rows @ np.linalg.pinv(weighted, rcond=1e-15)
        return dict(zip(at, np.linalg.norm(spread, axis=1), strict=True))


class DcMetering(PeerMetering):
    """By default on a random grid, with islands, parallel circuits and several references."""

    model = "dc"

    def __init__(self, rng, grid=None, switchings=3):
        grid = grid or random_grid(rng)
        count = rng.randint(0, switchings) * bool(grid.branches)
        breakers = [random_breaker(rng, grid) for _ in range(count)]
        super().__init__(grid, breakers, rng.random() < 0.4)
        shares = {kind: rng.choice([0, 0.15, 0.3, 0.7]) for kind in ("flow", "injection")}
        shares["angle"] = rng.choice([0, 0, 0.15])
        places = [Reading(**place, value=0.0) for place in meter_places(grid)]
        self.meters = [
            replace(place, std=rng.uniform(0.5, 2) / (50 if place.kind == "angle" else 1), meter=m)
            for place in places
            if rng.random() < shares[place.kind]
            for m in ["", "spare"][: 1 + (rng.random() < 0.05)]
        ]
        self.free = [bus.number for bus in grid.buses if bus.number not in self.held]
        self.rows = {
            site(place): self._row(place)
            for place in places
            if place.kind != "flow" or oracle.branch_of(grid, place) in self.closed
        }

    def _row(self, place):
        row = {place.bus: fmpq(1)} if place.kind == "angle" else {}
        lines = {"flow": lambda: [oracle.branch_of(self.grid, place)], "angle": list}
        for index in lines.get(place.kind, lambda: self.closed)():
            line = self.grid.branches[index]
            ends = {line.from_bus, line.to_bus}
            if place.bus in ends:
                slope = math.radians(self.grid.base_mva) / line.reactance_pu / line.tap
                for bus in ends:
                    sign = 1 if bus == place.bus else -1
                    row[bus] = row.get(bus, 0) + sign * fmpq(*slope.as_integer_ratio())
        return [row.get(bus, fmpq(0)) for bus in self.free]

    def deficiency(self, meters):
        rows = self.matrix(meters)
        return len(self.free) - (fmpq_mat(rows).rank() if rows and self.free else 0)


@cache
def _case(name):
    return AcCase(name, loading=1.0), ext2int(copy.deepcopy(independent_tables(name)))


class AcMetering(PeerMetering):
    """On a MATPOWER case, at its power flow, with some branches opened."""

    model = "ac"

    def __init__(self, rng, name):
        case, tables = _case(name)
        grid = case.grid
        opened = rng.sample(range(len(grid.branches)), rng.choice([0, 0, 2, 7]))
        breakers = [
            Reading("breaker", b.from_bus, 0, to_bus=b.to_bus, circuit=grid.circuits[index])
            for index in opened
            for b in [grid.branches[index]]
        ]
        super().__init__(grid, breakers, rng.random() < 0.4)
        self._differentiate(case, tables, opened)
        share, paired = rng.choice([0.05, 0.2, 0.35, 0.6]), rng.random() < 0.6
        shares = {"angle": rng.choice([0, 0, 0.1]), "voltage": rng.choice([0, 0.1, 0.4])}
        draws, self.meters = {}, []
        for place, value in zip(case.places, case.measure(case.filed), strict=True):
            key = (place.kind.removeprefix("q_" * paired), *site(place)[1:])
            if draws.setdefault(key, rng.random()) < shares.get(place.kind, share):
                std = {"voltage": 0.004, "angle": 0.02}.get(place.kind, 1) * rng.uniform(0.5, 2)
                self.meters.append(replace(place, value=float(value), std=std))

    def _differentiate(self, case, tables, opened):
        grid, branches = self.grid, tables["branch"].copy()
        branches[opened, BR_STATUS] = 0
        bus, start, end = makeYbus(grid.base_mva, tables["bus"], branches)
        angles, voltages = np.split(case.filed, 2)
        phasors = voltages * np.exp(1j * np.radians(angles))
        flows = dSbr_dV(branches, start, end, phasors)
        pairs = dSbus_dV(bus, phasors)[::-1], flows[0:2], flows[2:4]
        powers = [grid.base_mva * sparse.hstack(pair).toarray() for pair in pairs]
        states = np.diag([math.degrees(1)] * len(angles) + [1.0] * len(angles))
        whole = np.vstack([states, *(part for each in powers for part in (each.real, each.imag))])
        free = [b.number not in self.held for b in grid.buses] + [True] * len(angles)
        self.free = np.flatnonzero(free)
        self.rows = {
            site(place): row[free]
            for place, row in zip(case.places, whole, strict=True)
            if place.to_bus is None or oracle.branch_of(grid, place) in self.closed
        }

    def singular_values(self, meters):
        """One for each unknown, of rows that are scaled to about 1."""
        rows = np.array([*self.matrix(meters), *np.zeros((len(self.free),) * 2)])
        scales = np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1.0)
        return np.linalg.svd(rows / scales, compute_uv=False)

    def deficiency(self, meters, tolerance=1e-9):
        return int((self.singular_values(meters) < tolerance).sum())
