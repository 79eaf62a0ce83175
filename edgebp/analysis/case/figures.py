"""The figures that an estimate under a model error has given each branch.

An estimate lists no figures, and agents publish none. But every reading depends on a branch's
figures only through the powers at its two ends. So the estimated figures are the likeliest of those
that give the estimated powers at the estimated voltages, and each branch's can be found alone.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.equipment import TAPPED
from edgebp.grid.figures import Change, Section
from edgebp.grid.network import Branch
from edgebp.grid.reach import impedance_pu
from edgebp.grid.solved import Voltage, drawn_pu, phasor
from edgebp.grid.state import BranchState
from edgebp.grid.validation import MIN_REACTANCE_PU
from edgebp.measurement.model_error import Error

# How well an estimate's powers follow from its voltages. Less than this moves no figure.
DROP_PU, LOSS_PU = 1e-9, 1e-10
MOST_STEPS = 20
DC_FACTOR = 2.0  # by which a reactance may differ from the file's, in DC


def fitted_in_ac(
    branch: Branch,
    errors: Sequence[Error],
    voltages: Mapping[int, Voltage],
    powers_pu: tuple[complex, complex],
    most_sigmas: float,
) -> Branch | None:
    """Return the branch with the likeliest figures that draw those powers at its two ends, or None
    if they are further than `most_sigmas` from the file's, or are impossible."""
    ends = branch.from_bus, branch.to_bus
    changes = np.array([np.multiply(each.change, each.std) for each in errors], dtype=complex)
    # The power through it goes with the drop in voltage, and its loss hardly does.
    weights = np.array([[1, -1], [1, 1]]) * [[impedance_pu(branch) / DROP_PU], [1 / LOSS_PU]]
    sigmas, found = np.zeros(len(errors)), branch
    for _ in range(MOST_STEPS):
        drawn = [drawn_pu(found, bus, voltages, ac=True) for bus in ends]
        left = weights @ np.subtract(powers_pu, drawn)
        slopes = weights @ [_slopes(found, bus, Change(*changes.T), voltages) for bus in ends]
        rows = np.vstack([slopes.real, slopes.imag, np.eye(len(errors))])
        step = np.linalg.lstsq(rows, np.r_[left.real, left.imag, -sigmas], rcond=1e-15)[0]
        sigmas += step
        found = _changed(branch, errors, sigmas)
        if not (found.tap > 0 and abs(found.reactance_pu) >= MIN_REACTANCE_PU):
            return None
        if np.abs(step).max() < 1e-7:
            break
    return found if np.abs(sigmas).max() <= most_sigmas else None


def _slopes(branch: Branch, bus: int, by: Change, voltages: Mapping[int, Voltage]) -> Floats:
    live = branch.in_service or branch.energised_from == bus
    own, mutual = Section.of(branch, bus).derivatives(by)
    near, far = phasor(voltages[bus]), phasor(voltages[branch.far_end(bus)])
    return np.asarray(live * near * np.conj(own * near + mutual * far))


def _changed(branch: Branch, errors: Sequence[Error], sigmas: Floats) -> Branch:
    total, charging = np.zeros(len(Change._fields), dtype=complex), branch.charging_pu
    for error, sigma in zip(errors, sigmas.tolist(), strict=True):
        if error.name == "charging":
            charging += sigma * error.std
        else:
            total += np.multiply(error.change, sigma * error.std)
    by, reverse = Change(*total.tolist()), branch.reverse_impedance_pu
    return replace(
        branch,
        resistance_pu=branch.resistance_pu + by.impedance.real,
        reactance_pu=branch.reactance_pu + by.impedance.imag,
        reverse_impedance_pu=reverse and reverse + by.impedance,
        charging_pu=charging,
        from_shunt_pu=branch.from_shunt_pu + by.shunt / 2,
        to_shunt_pu=branch.to_shunt_pu + by.shunt / 2,
        tap=branch.tap + by.ratio.real,
        shift_deg=branch.shift_deg + math.degrees(by.shift.real),
    )


def fitted_in_dc(branch: Branch, voltages: Mapping[int, Voltage], flow_pu: float) -> Branch:
    """Return a closed branch with the reactance that carries that flow. What no credible reactance
    explains, as where little flows, becomes a phase shift."""
    filed_pu = drawn_pu(branch, branch.from_bus, voltages, ac=False).real
    if abs(filed_pu - flow_pu) * abs(branch.reactance_pu) < DROP_PU:
        return branch
    if flow_pu and 1 / DC_FACTOR <= filed_pu / flow_pu <= DC_FACTOR:
        reactance_pu = branch.reactance_pu * filed_pu / flow_pu
        if abs(reactance_pu) >= MIN_REACTANCE_PU:
            return replace(branch, reactance_pu=reactance_pu)
    turn = (filed_pu - flow_pu) * branch.reactance_pu * branch.tap
    return replace(branch, shift_deg=branch.shift_deg + math.degrees(turn))


def with_changers(branch: Branch, filed: Branch, positions: Mapping[int, int]) -> Branch:
    """Return the branch with its tap changers at those positions, and their tables moved so that
    they give its figures there."""
    now, changers = BranchState(taps=positions).applied_to(filed), []
    for changer in filed.tap_changers:
        each = [
            BranchState(taps={**positions, changer.bus: position}).applied_to(filed)
            for position in changer.positions
        ]
        columns: dict[str, Any] = {
            name: tuple(getattr(there, name) + error for there in each)
            for name in TAPPED
            if getattr(changer, name)
            for error in [getattr(branch, name) - getattr(now, name)]
        }
        position = positions.get(changer.bus, changer.position)
        changers.append(replace(changer, position=position, **columns))
    return replace(branch, tap_changers=tuple(changers)) if changers else branch
