"""How far a reading is trusted as it ages. One angle meter alone gives its bus's variance."""

import random
from statistics import mean

import pytest

from edgebp import Estimator, Reading, load_grid

IEEE14 = load_grid("ieee14")
STD, PERIOD_S = 0.1, 2.0
STILL = [-15.0] * 100
RAMP = [-15.0 + 0.3 * n for n in range(100)]


def having_read(values, **fields):
    """The last of them at time 0."""
    estimator = Estimator(IEEE14)
    for n, value in enumerate(values, 1 - len(values)):
        estimator.feed(Reading("angle", 9, value, STD, time=n * PERIOD_S, **fields))
    return estimator


def bus9(estimator, time):
    return estimator.estimate(time).to_json()["buses"][8]


def variances(estimator, *times):
    return [bus9(estimator, time)["std_deg"] ** 2 for time in times]


def test_a_still_quantity_keeps_its_meters_variance_until_the_next_reading_is_overdue():
    # From two periods on it fades, a hundredfold in a minute.
    expected = [0.01, 0.01, 0.01, 0.01 + 0.99 * 30 / 60]
    assert variances(having_read(STILL), 0, 2, 4, 34) == pytest.approx(expected)


def test_noise_is_not_mistaken_for_drift():
    rng, estimator, halfway = random.Random(0), Estimator(IEEE14), []
    for time in range(0, 600, 2):
        estimator.feed(Reading("angle", 9, rng.gauss(-15, STD), STD, time=time))
        halfway += variances(estimator, time + 1)
    # Chance alone adds about a quarter. Taking all of each change for drift would add 1.5 times.
    assert min(halfway) == pytest.approx(STD**2)
    assert mean(halfway) < 1.5 * STD**2


def test_a_moving_quantity_loses_accuracy_at_the_rate_that_it_has_shown():
    # The squared change less its noise is tripled. It grows as age² for a period, and then as age.
    drift = 3 * (0.3**2 - 2 * STD**2)
    expected = [0.01, 0.01 + drift / 4, 0.01 + drift, 0.01 + 2 * drift]
    assert variances(having_read(RAMP), 0, 1, 2, 4) == pytest.approx(expected, rel=1e-3)


def test_a_quantity_that_comes_to_rest_is_trusted_again():
    assert variances(having_read(RAMP + RAMP[-1:] * 30), 2) == pytest.approx([0.01])


@pytest.mark.parametrize("values", [STILL, RAMP, [*STILL, 5.0]], ids=["still", "ramp", "jump"])
def test_a_given_end_std_makes_the_variance_linear_in_age_whatever_was_read(values):
    estimator = having_read(values, lifetime_s=10, end_std=0.3)
    assert variances(estimator, 0, 1, 5) == pytest.approx([0.01, 0.018, 0.05])


def test_a_lifetime_alone_only_sets_the_expiry():
    estimator = having_read(STILL, lifetime_s=3)
    assert variances(estimator, 1.5, 2.99) == pytest.approx([0.01, 0.01])
    assert not bus9(estimator, 3)["observable"]


def test_a_jump_counts_with_its_own_square_and_teaches_no_drift():
    assert variances(having_read([*STILL, -12.0]), 0) == pytest.approx([0.01 + 3**2])
    assert variances(having_read([*STILL, -12.0, -15.0]), 2) == pytest.approx([0.01])


@pytest.mark.parametrize(("change", "jumps"), [(0.70, False), (0.72, True)])
def test_a_jump_is_five_times_the_noise_of_a_change(change, jumps):
    (residual,) = having_read([*STILL, -15.0 + change]).audit().residuals
    assert residual.unconfirmed == jumps  # 5 × √2 × 0.1 is 0.707


def test_a_meter_that_often_steps_is_believed_at_once_and_fades_by_the_chance_of_a_step():
    steps = [-15.0 + 3 * (n // 8 % 2) for n in range(160)]  # up or down, at every eighth reading
    estimator = having_read([*steps, -15.0])
    assert (estimator.audit().verdict, estimator.audit().bad_data) == ("good", [])
    now, later = variances(estimator, 0, PERIOD_S)
    assert now == pytest.approx(STD**2)
    assert later == pytest.approx(3 * 3**2 / 8, rel=0.2)
    # What is far larger than its steps is still a jump.
    assert [each.unconfirmed for each in having_read([*steps, 15.0]).audit().bad_data] == [True]


def test_a_restless_meter_learns_that_its_leaps_are_usual():
    rng = random.Random(0)
    values = STILL + [rng.gauss(-15, 3) for _ in range(60)]
    verdicts = [having_read(values[:count]).audit().verdict for count in range(101, 161)]
    assert verdicts[0] == "settling"
    assert set(verdicts[30:]) == {"good"}
    assert variances(having_read(values), PERIOD_S)[0] > 3**2
