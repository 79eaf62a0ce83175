"""The estimate under a model error, by dense least squares, as docs/reference/method.md has it.

It shares no code with edgebp, and reads only the fields of a Grid and of Readings. Slopes are
central differences. Bus 1 is the reference, and buses are numbered from 1 in order.
"""

import math

import numpy as np

FIGURES = "resistance_pu", "reactance_pu", "charging_pu", "tap", "magnetising_pu", "iron_loss_pu"


def _column(grid, name):
    return np.array([getattr(branch, name) for branch in grid.branches])


def _figure_stds(grid, percent):
    """Return a row for each of FIGURES, and a last for the steps of any tap changer."""
    e, stds = percent / 100, np.zeros((7, len(grid.branches)))
    for own, branch in zip(stds.T, grid.branches, strict=True):
        own[:3] = e * branch.resistance_pu, e * branch.reactance_pu, e * branch.charging_pu
        near_kv, far_kv = (grid.bus(bus).base_kv for bus in (branch.from_bus, branch.to_bus))
        if branch.transformer or branch.tap != 1 or branch.shift_deg or near_kv != far_kv:
            magnetising = e / (100 * branch.reactance_pu)
            own[3:6] = e / 5 * branch.tap, magnetising, magnetising / 4
        for at, name in enumerate(FIGURES if branch.uncertainty else ()):
            given = getattr(branch.uncertainty, name)
            own[at] = own[at] if given is None else given
        for changer in branch.tap_changers:
            own[6] = np.sqrt(np.mean(np.square(np.subtract(changer.positions, changer.position))))
    return stds


def _index(grid, place):
    """Return where a reading's place stands among the buses, or among the from and to ends."""
    if place.to_bus is None:
        return place.bus - 1
    index = grid.find_branch(place.bus, place.to_bus, place.circuit)
    return index + len(grid.branches) * (grid.branches[index].to_bus == place.bus)


def _solved(measure, size, rows):
    """Minimise the rows' weighted squares, and give each kind's values and standard deviations.

    `measure` gives every kind from the unknowns' moves. A row is a kind, an index, a value, a std.
    """
    kinds, indices, values, stds = zip(*rows, strict=True)
    point, pairs = np.zeros(size), list(zip(kinds, indices, strict=True))
    for _ in range(60):
        found, nudges = measure(point), 0.02 * np.eye(size)
        sides = [[measure(point + times * nudge) for times in (2, 1, -1, -2)] for nudge in nudges]
        slopes = {
            kind: np.array([8 * (b[kind] - c[kind]) - a[kind] + d[kind] for a, b, c, d in sides]).T
            / 0.24
            for kind in found
        }
        inverse = np.linalg.pinv(np.array([slopes[k][i] for k, i in pairs]) / np.c_[[*stds]])
        step = inverse @ (np.subtract(values, [found[k][i] for k, i in pairs]) / stds)
        point += step
        if np.abs(step).max() < 1e-8:
            return {k: (found[k], np.linalg.norm(slopes[k] @ inverse, axis=1)) for k in found}
    raise AssertionError("the dense solve has not converged")


def _ends(grid):
    near = np.r_[_column(grid, "from_bus"), _column(grid, "to_bus")] - 1
    return near, np.roll(near, len(grid.branches))


def in_ac(grid, percent, readings, pseudo, start):
    """`pseudo` are Readings too. `start` has the angles and then the voltages to begin from."""
    size, near, stds = len(grid.buses), _ends(grid)[0], _figure_stds(grid, percent)
    filed, closed = [_column(grid, name) for name in FIGURES[:4]], _column(grid, "in_service")
    steps = [np.diff(b.tap_changers[0].tap).mean() if b.tap_changers else 0 for b in grid.branches]
    shunts = np.array([complex(bus.shunt_mw, -bus.shunt_mvar) for bus in grid.buses])
    amperes = [1e3 * grid.base_mva / math.sqrt(3) / (bus.base_kv or 1) for bus in grid.buses]
    uncertain = stds > 0

    def measure(moves):
        angles = start[:size] + np.r_[0, moves[: size - 1]]
        voltages = start[size:] + 0.01 * moves[size - 1 : 2 * size - 1]
        errors = np.zeros(stds.shape)
        errors[uncertain] = stds[uncertain] * moves[2 * size - 1 :]
        r, x, b, ratio = filed + errors[:4]
        ratio = (ratio + steps * errors[6]) * np.exp(1j * np.radians(_column(grid, "shift_deg")))
        shunt = np.tile((errors[5] + 1j * (b - errors[4])) / 2, 2)
        # Behind the ideal transformer at the from end, a branch is a plain π section.
        turns, phasors = np.r_[ratio, 1 + 0 * ratio], voltages * np.exp(1j * np.radians(angles))
        inner = phasors[near] / turns
        series = (inner - np.roll(inner, len(r))) / np.tile(r + 1j * x, 2)
        currents = (series + shunt * inner) / turns.conj() * np.tile(closed, 2)
        flows, injections = grid.base_mva * phasors[near] * currents.conj(), shunts * voltages**2
        np.add.at(injections, near, flows)
        return {
            "angle": angles,
            "voltage": voltages,
            "flow": flows.real,
            "q_flow": flows.imag,
            "injection": injections.real,
            "q_injection": injections.imag,
            "current": np.abs(currents) * np.take(amperes, near),
            "current_angle": np.angle(currents, deg=True),
            "position": errors[6],
            "error": moves[2 * size - 1 :],
        }

    rows = [(r.kind, _index(grid, r), r.value, r.std) for r in (*readings, *pseudo)]
    rows += [("error", at, 0.0, 1.0) for at in range(uncertain.sum())]
    return _solved(measure, 2 * size - 1 + uncertain.sum(), rows)


def in_dc(grid, percent, readings, filed_mw, filed_mvar):
    """The file's branches carry `filed_mw` in DC, and `filed_mvar` in AC, at one base voltage."""
    size, count, (near, far) = len(grid.buses), len(grid.branches), _ends(grid)
    r, x, ratio = (_column(grid, name) for name in ("resistance_pu", "reactance_pu", "tap"))
    stds, closed = _figure_stds(grid, percent), np.tile(_column(grid, "in_service"), 2)
    usual = np.median([abs(mw) for mw in filed_mw if abs(mw) > 1e-3])

    def measure(moves):
        angles, errors, losses = np.split(np.r_[0, moves], [size, size + count])
        flows = np.radians(angles[near] - angles[far]) * grid.base_mva / np.tile(x * ratio, 2)
        flows = closed * (flows + np.r_[errors, -errors] + np.tile(losses, 2) / 2)
        injections = np.bincount(near, flows) + [bus.shunt_mw for bus in grid.buses]
        return {"angle": angles, "flow": flows, "injection": injections} | {
            "error": errors,
            "loss": losses,
        }

    flows, share = np.abs(filed_mw), np.max([2 * stds[1] / x, 0.1 + 0 * x, 0.4 * r / x], axis=0)
    for _ in range(60):
        losses = r * flows**2 / grid.base_mva
        of_errors = share * flows + np.hypot(0.4 * share * usual, r / x * filed_mvar)
        of_losses = 0.3 * losses + np.hypot(0.004 * usual, r * filed_mvar**2 / grid.base_mva)
        of_losses += stds[5] * grid.base_mva
        rows = [(each.kind, _index(grid, each), each.value, each.std) for each in readings]
        rows += [("error", at, 0.0, std) for at, std in enumerate(of_errors)]
        lossy = (r > 0) | (stds[5] > 0)
        rows += [
            ("loss", at, losses[at], of_losses[at] if lossy[at] else 1e-7) for at in range(count)
        ]
        found = _solved(measure, size - 1 + 2 * count, rows)
        flows, before = np.abs(found["flow"][0][:count]), flows
        if np.abs(flows - before).max() < 1e-8:
            return found
    raise AssertionError("the flows have not settled")
