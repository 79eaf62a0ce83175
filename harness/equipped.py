"""IEEE 14 with names, base voltages, ratings, a tap changer and a capacitor bank, all invented.

Its truth, currents included, is PYPOWER's.
"""

import math
from dataclasses import replace

import numpy as np
from pypower.idx_brch import TAP
from pypower.idx_bus import BS

from edgebp import Reading, load_grid
from edgebp.grid.equipment import ShuntBank, TapChanger
from harness.ac_peers import AcCase

TRANSFORMER, BANK_BUS = 7, 9  # the branch from bus 4 to bus 7
RATIOS = {position: 0.978 + 0.0125 * position for position in range(-8, 9)}
BANK_MVAR = 0.0, 19.0, 38.0
RATING_MVA = 120.0
NAMES = (
    "Ash", "Birch", "Cedar", "Elm", "Fir", "Hazel", "Larch",
    "Lime", "Maple", "Oak", "Pine", "Rowan", "Willow", "Yew",
)  # fmt: skip


def base_kv(bus):
    return 132.0 if bus <= 5 else 33.0


def equipped_grid():
    grid = load_grid("ieee14")
    banks = {BANK_BUS: (ShuntBank(name="C1", sections=1, mvar=BANK_MVAR),)}
    buses = [
        replace(bus, name=name, base_kv=base_kv(n), shunt_banks=banks.get(n, ()))
        for bus, name in zip(grid.buses, NAMES, strict=True)
        for n in [bus.number]
    ]
    branches = [replace(branch, rating_mva=RATING_MVA) for branch in grid.branches]
    changer = TapChanger(bus=4, lowest=-8, position=0, tap=tuple(RATIOS.values()))
    branches[TRANSFORMER] = replace(branches[TRANSFORMER], tap_changers=(changer,), name="T1")
    return replace(grid, name="equipped", buses=buses, branches=branches)


def tap(position, bus=4):
    return Reading("tap", bus, position, to_bus=11 - bus)


def shunt(sections):
    return Reading("shunt", BANK_BUS, sections)


class EquippedCase(AcCase):
    """`places` has each branch end's current too, and then that current's angle."""

    def __init__(self, position=0, sections=1, loading=0.9):
        def operate(case):
            case["branch"][TRANSFORMER, TAP] = RATIOS[position]
            case["bus"][BANK_BUS - 1, BS] = BANK_MVAR[sections]

        super().__init__("case14", loading, operate=operate)
        self.grid = equipped_grid()
        ends = [place for place in self.places if place.kind == "flow"]
        self._powers = len(self.places)
        self.places += [
            replace(e, kind=kind) for kind in ("current", "current_angle") for e in ends
        ]
        self._amperes = np.array([1e5 / (math.sqrt(3) * base_kv(end.bus)) for end in ends])
        self._ends = np.vstack([y.toarray() for y in self._y[1:]])
        self._true_currents = self._ends @ self._voltages(self.true)

    def _voltages(self, state):
        return state[14:] * np.exp(1j * np.radians(state[:14]))

    def measure(self, state):
        currents = self._ends @ self._voltages(state)
        turned = np.angle(currents / self._true_currents) + np.angle(self._true_currents)
        return np.r_[super().measure(state), np.abs(currents) * self._amperes, np.degrees(turned)]

    def jacobian(self, state):
        voltages = self._voltages(state)
        currents = self._ends @ voltages
        moves = np.hstack([self._ends * voltages * 1j * math.radians(1), self._ends * voltages])
        relative = moves / np.r_[np.ones(14), state[14:]] / currents[:, None]
        magnitudes = (np.abs(currents) * self._amperes)[:, None] * relative.real
        return np.vstack([super().jacobian(state), magnitudes, np.degrees(relative.imag)])

    def history(self):
        return np.r_[self._as_filed.measure(self.filed), np.zeros(2 * len(self._amperes))]

    def scada(self, share=1.0, rng=None):
        return [reading for reading in self.readings(share, rng) if reading.row < self._powers]

    def meters(self, kinds, buses, stds, rng=None):
        """All of those kinds at those buses."""
        found = []
        for row, value in enumerate(self.measure(self.true).tolist()):
            place = self.places[row]
            if place.kind in kinds and place.bus in buses:
                std = stds[place.kind]
                value += rng.gauss(0, std) if rng else 0
                found.append(replace(place, value=value, std=std, row=row))
        return found
