"""The hypothesis that one device has its current wrong: turned, reversed or scaled.

A *device* is a P meter and a Q meter at one place, with or without the meters of current there.
Their values come from one current, so a wrong one multiplies them all by one complex factor. That
leaves fewer values free than two wrong meters do, and so the readings can show where it is.

Names do not say which meters belong together: an export gives each its own, and agents' answers
give none. So where a place has several, each way to pair them is a device.

A device is one fault. If only one of its P and Q is in conflict, that meter alone is named. If no
one factor fits both, they are two faults.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Floats
from edgebp.quality.diagnosis import explanations
from edgebp.quality.diagnosis.hypotheses import FACTORS, Candidate, Hypothesis
from edgebp.quality.diagnosis.window import Fit, Window

Factors = NDArray[np.complex128]

PAIRS = ("injection", "q_injection"), ("flow", "q_flow")
CURRENTS = "current", "current_angle"
MOST_PAIRINGS = 16  # at one place
MOST_DEVICES = 3  # that are tested, of those that promise most
UNCHECKED = 1e-9  # a redundancy
MOST_DECADES = 6.5  # of a scale
STEPS, ZOOMS = 360, 3  # of the search for a factor


def devices(window: Window, fit: Fit, least_gain: float) -> Iterator[Candidate]:
    """Yield the devices that promise most, of those that could explain so much of chi-square.

    On a feeder the P and Q of any load would explain as much, so each is judged with its factor.
    """
    ranked = []
    for pair, currents in _listed(window, fit):
        stds, own = window.stds[pair], fit.basis[pair]
        shares, axes = np.linalg.eigh(np.eye(2) - own @ own.T)
        spread = axes / np.maximum(shares, UNCHECKED) @ axes.T
        errors = spread @ fit.residuals[pair]
        if (gain := float(errors @ fit.residuals[pair])) > least_gain:
            covariance = (spread - np.eye(2)) * np.outer(stds, stds)
            penalty, _ = _Device(window, pair, errors * stds, covariance).likeliest()
            ranked.append((penalty - gain, pair, currents))
    for _, pair, currents in sorted(ranked)[:MOST_DEVICES]:
        rows = pair + [row for listed in currents for row in listed]
        yield Candidate(
            ("device", tuple(pair)),
            fit.lone_errors(rows),
            window.penalties.device + window.penalties.exact,
            partial(_put_right, window, fit, pair, currents),
            rows,
        )


def _listed(window: Window, fit: Fit) -> Iterator[tuple[list[int], list[list[int]]]]:
    """Yield the rows of each P and Q, and those of each kind of current at their place."""
    places: dict[tuple[int, int], dict[str, list[int]]] = {}
    for row, (kind, bus, branch) in enumerate(window.quantities[: len(window.readings)]):
        if row not in fit.dropped:
            places.setdefault((bus, branch), {}).setdefault(kind, []).append(row)
    for rows, kinds in product(places.values(), PAIRS):
        for pair in islice(product(*(rows.get(kind, ()) for kind in kinds)), MOST_PAIRINGS):
            yield list(pair), [rows[kind] for kind in CURRENTS if kind in rows]


def _put_right(
    window: Window, fit: Fit, pair: list[int], currents: list[list[int]]
) -> Iterator[Hypothesis]:
    """Yield the likeliest factor, for each choice of the meters of current that share the fault."""
    for chosen in islice(product(*([None, *rows] for rows in currents)), MOST_PAIRINGS):
        rows = pair + [row for row in chosen if row is not None]
        without = window.without(fit, rows)
        device = _Device(window, rows, without.errors[rows], without.covariance(rows))
        penalty, factor = device.likeliest()
        readings = [window.readings[row] for row in rows]
        errors = device.errors(np.array([factor]))[0] / window.stds[rows]
        predicted = device.values - without.errors[rows]
        yield Hypothesis(
            explanations.wrong_device(window.grid, readings, predicted.tolist(), factor),
            without,
            penalty,
            dict(zip(rows, errors.tolist(), strict=True)),
        )


class _Device:
    """A device's readings, P and Q first, and how far they are from what the others give."""

    def __init__(
        self, window: Window, rows: Sequence[int], errors: Floats, covariance: Floats
    ) -> None:
        self._penalties, self._errors, self._covariance = window.penalties, errors, covariance
        self._kinds = [window.quantities[row].kind for row in rows]
        self._wraps = np.array([kind == "current_angle" for kind in self._kinds])
        self.values = np.array([window.readings[row].value for row in rows])
        self._stds = window.stds[rows]

    def likeliest(self) -> tuple[float, complex]:
        """Return the least penalty with its misfit, and the factor that puts the readings right."""
        exact = np.array(FACTORS, dtype=complex)
        turned = self._searched(lambda radians: np.exp(1j * radians), math.pi)
        scaled = [self._searched(partial(_scales, sign), MOST_DECADES) for sign in (1.0, -1.0)]
        factors = np.r_[exact, turned, scaled]
        penalties = self._misfits(factors) + self._penalties.device
        penalties[: len(exact)] += self._penalties.exact
        return float(penalties.min()), complex(factors[penalties.argmin()])

    def errors(self, factors: Factors) -> Floats:
        """Return a row for each factor, with each reading less what that factor makes of it."""
        power = complex(*self.values[:2]) * factors
        columns = [self.values[0] - power.real, self.values[1] - power.imag]
        for kind, value in zip(self._kinds[2:], self.values[2:], strict=True):
            # Power goes with the conjugate of the current.
            turned = kind == "current_angle"
            columns.append(np.angle(factors, deg=True) if turned else value * (1 - abs(factors)))
        return np.stack(columns, axis=1)

    def _misfits(self, factors: Factors) -> Floats:
        left = self._errors - self.errors(factors)
        left[:, self._wraps] = (left[:, self._wraps] + 180) % 360 - 180
        # A turn mixes the noise of P and Q.
        mixed, variances = np.sin(np.angle(factors)) ** 2, np.tile(self._stds**2, (len(left), 1))
        variances[:, :2] += np.outer(mixed, variances[0, 1::-1] - variances[0, :2])
        # As for one meter, a std may have been scaled along with its value, or not.
        scaled = variances * np.where(self._wraps, 1.0, abs(factors)[:, None] ** 2)
        usual = (0.02 * (self.values - self._errors)) ** 2
        variances = np.clip(usual, np.minimum(variances, scaled), np.maximum(variances, scaled))
        covariances = self._covariance + variances[:, :, None] * np.eye(len(self._stds))
        weighed = np.linalg.solve(covariances, left[:, :, None])[:, :, 0]
        return np.asarray(np.abs((left * weighed).sum(axis=1)))

    def _searched(self, factors_at: Callable[[Floats], Factors], reach: float) -> complex:
        """Return the factor that fits best, of those from -`reach` to `reach` along a path."""
        best, steps = 0.0, STEPS
        for _ in range(ZOOMS):
            tried = best + np.linspace(-reach, reach, steps + 1)
            best = tried[self._misfits(factors_at(tried)).argmin()]
            reach, steps = 2 * reach / steps, STEPS // 6
        return complex(factors_at(np.array([best]))[0])


def _scales(sign: float, decades: Floats) -> Factors:
    return np.asarray(sign * 10**decades, dtype=complex)
