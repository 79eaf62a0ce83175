"""The apparent powers and the currents at branches' ends in AC, and their standard deviations.

Both are magnitudes. To first order one errs as its phasor does along itself, which takes the
covariance of the branch's flows, its losses and its voltage. An error across the phasor lengthens
it too, and near zero that is as large a part. So a magnitude's standard deviation is here the root
of its mean squared error, with both parts.

Arrays of ends have a row for the from ends and one for the to ends, and a column for each branch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Floats
from edgebp.grid.ratings import DEAD_PU
from edgebp.kernel import twinned

Phasors = NDArray[np.complex128]

# The slopes of the power into each end, and of the from end's voltage, by the five variables.
_POWERS = np.array([[[1, 1j, 0, 0, 0]], [[-1, -1j, 1, 1j, 0]]])
_VOLTAGE = np.array([0.0, 0, 0, 0, 1])


class BranchErrors(NamedTuple):
    """What the errors of some branches' magnitudes follow from, whatever the values are."""

    covariances: Floats  # of each one's P, Q, active loss, reactive loss and from end's voltage
    far_variances: Floats  # of the voltage at its to end
    own_mva: Floats  # the P and Q that its from end would take at 1 p.u., were its to end earthed
    unpinned: Floats  # the share of an error in its current that no ammeter on it corrects

    def stds_mva(
        self, powers: Phasors, voltages_pu: Floats, most_mva: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return the standard deviations of the ends' apparent powers, and of their currents as
        the MVA that those carry at the ends' voltages."""
        sizes, live = np.abs(powers), np.abs(voltages_pu) > DEAD_PU
        voltages_pu = np.where(live, voltages_pu, np.inf)
        turned = np.exp(-1j * np.angle(powers))[..., None] * _POWERS
        slopes, rest = self._of_voltages(powers[0], voltages_pu)
        of_currents = turned.real - sizes[..., None] * slopes
        along, across, current = self._variances(np.array([turned.real, turned.imag, of_currents]))
        # The mean square of what an error across adds: right at 0 and far from it, and within a
        # few percent between.
        divisor = 3 * across + 3 * sizes * np.sqrt(across) + 4 * sizes**2
        added = 3 * (self.unpinned * across) ** 2 / np.maximum(divisor, 1e-300)
        carrying = live | (sizes > 0)  # A dead branch carries exactly nothing.
        current += sizes**2 * rest
        of_powers, of_currents = np.sqrt(along + added), np.sqrt(current + added)
        if most_mva is not None:
            most = most_mva * np.abs(voltages_pu)
            most = np.fmin(
                most, most[::-1] + np.abs(powers.sum(axis=0))
            )  # Ends differ by the loss.
            by_voltages = sizes * np.sqrt(self._variances(slopes) + rest)
            of_powers, of_currents = (
                np.fmin(of_powers, most + by_voltages),
                np.fmin(of_currents, most),
            )
        return of_powers * carrying, of_currents * carrying

    def _of_voltages(self, power: Phasors, voltages_pu: Floats) -> tuple[Floats, Floats]:
        """Return the slopes of the ends' relative errors of voltage, and the variance besides.

        The far voltage is in proportion to `drop`. Errors in the branch's own figures are not among
        the variables, so the slopes are made to agree with the variance that it is known to have.
        """
        per_near = 1 / voltages_pu[0]
        own = self.own_mva.view(complex)[:, 0] * np.where(per_near, voltages_pu[0], 0.0)
        drop = power * per_near - own
        by_voltage = -(power * per_near + own)[:, None] * _VOLTAGE
        relative = np.divide(per_near, drop, out=np.zeros_like(drop), where=drop != 0)
        far = (relative[:, None] * (_POWERS[0] + by_voltage)).real
        explained, whole = self._variances(far), self.far_variances / voltages_pu[1] ** 2
        far *= np.sqrt(np.minimum(whole, explained) / np.maximum(explained, 1e-300))[:, None]
        rest = np.maximum(whole - explained, 0.0)
        return np.array([per_near[:, None] * _VOLTAGE, far]), np.array([0 * rest, rest])

    def _variances(self, slopes: Floats) -> Floats:
        covariances = self.covariances.reshape(-1, 5, 5)
        products = np.einsum("...bi,bij,...bj->...b", slopes, covariances, slopes)
        return np.asarray(np.maximum(products, 0.0))


@twinned
def loads(
    flows: Floats,
    voltages_pu: Floats,
    ratings: Floats,
    errors: BranchErrors | None,
    most_mva: Floats | None,
    /,
) -> Floats:
    """Return rows of the branches' loadings, of their stds, of the currents at each end, and of the
    stds of those. A loading is against the rating that the branch comes closest to at either end.

    `flows` has rows of P, Q and the two losses, and `ratings` is a `Ratings.table`. `most_mva` is
    the most that each end's current errs, in MVA at 1 p.u. It is for an ammeter that has been
    widened since the direction is in doubt, which leaves the magnitude as it was read.
    """
    near, losses = flows[::2] + 1j * flows[1::2]
    powers, divisors = np.array([near, losses - near]), np.maximum(np.abs(voltages_pu), DEAD_PU)
    sizes = np.concatenate([mva := np.abs(powers), ratings[4:] * mva / divisors])
    stds = np.full(sizes.shape, np.nan)
    if errors:
        stds[:2], of_currents = errors.stds_mva(powers, voltages_pu, most_mva)
        stds[2:] = ratings[4:] * of_currents / divisors
    shares = np.array([sizes, stds]) / ratings[:4]
    closest = np.fmax(shares[0], -1.0).argmax(axis=0)
    return np.concatenate([100 * shares[:, closest, np.arange(len(closest))], sizes[2:], stds[2:]])
