"""A meter that has lost its noise is stuck, and no sound meter is."""

from itertools import pairwise

import numpy as np
import pytest

from edgebp.measurement.reading import Quantity
from edgebp.measurement.stuck import StuckMeters

KEY = Quantity("injection", 3), ""
NOISY = [50.0, 50.7, 49.6, 50.2]


def stuck_at(values, std=1.0, meters=None):
    """The positions of the values that are taken for stuck. Each lasts 10 positions."""
    follow, pairs = (meters or StuckMeters()).follow, enumerate(pairwise(values), 1)
    return [at for at, (before, value) in pairs if follow(KEY, before, value, std, at + 10)]


def rounded(values, digit):
    """As from a register with a scale, whose steps are not quite equal as floats."""
    return (np.round(values / digit) * digit).tolist()


def test_a_noisy_meter_is_stuck_from_its_fifth_repeat():
    assert stuck_at([*NOISY, *[50.2] * 7]) == [8, 9, 10]
    assert stuck_at([-x for x in [*NOISY, *[50.2] * 7]]) == [8, 9, 10]


def test_so_is_one_that_saturates():
    assert stuck_at([*NOISY, *[327.67] * 6]) == [9]


SOUND = {
    "constant": [50.0] * 50,
    "a ramp that ends": [*range(40, 50), *[50] * 50],
    "large steps": [50, 80, 40, 70, *[70] * 50],
    "polled faster than it updates": [x for x in NOISY for _ in range(2)] + [50.2] * 50,
    "zero": [0.4, -0.3, 0.5, -0.1, *[0.0] * 50],
    "a dead line with an offset": [*NOISY, *[0.03] * 50],
    "a load that runs down": [*NOISY, *range(48, 5, -3), *[5.1] * 50],
    "a flicker of the last digit": [*NOISY, 50.3, 50.2, *[50.2] * 50],
}


@pytest.mark.parametrize("name", SOUND)
def test_repeats_that_show_no_loss_of_noise_are_sound(name):
    assert stuck_at(SOUND[name]) == []


def test_a_meter_whose_noise_is_as_large_as_its_value_has_not_fallen():
    assert stuck_at([2.0, 1.2, 2.5, 1.9, 0.6, *[0.6] * 5]) == [9]


def test_a_meter_that_has_fallen_can_stick_once_it_has_had_noise_there():
    assert stuck_at([*NOISY, 5.0, 5.5, 5.2, *[5.2] * 5]) == [11]


def test_a_coarse_meter_needs_ten_times_its_longest_run():
    values = [*NOISY, 50.2, 50.2, 49.1, *[49.1] * 21]
    assert stuck_at(values) == [26, 27]


def test_it_recovers_with_its_first_change_and_can_stick_again():
    meters, values = StuckMeters(), [*NOISY, *[50.2] * 100, 51.0, 50.5]
    assert stuck_at(values, meters=meters) == [*range(8, 104)]
    assert not meters.values and not meters.until
    assert stuck_at([50.5] * 12, meters=meters) == [10, 11]  # not after 1,000 repeats


def test_a_stuck_meter_is_listed_until_its_last_repeat_would_expire():
    meters = StuckMeters()
    assert stuck_at([*NOISY, *[50.2] * 5], meters=meters) == [8]
    meters.keep_time(17.9)
    assert meters.values == {KEY: 50.2}
    meters.keep_time(18)
    assert not (meters.values or meters.until or meters.repeats)


@pytest.mark.parametrize("digit", [0.01, 0.03, 0.1, 0.3])
def test_a_coarse_meter_on_a_feeder_that_goes_quiet_is_seldom_stuck(digit):
    """The load falls from 5 MW to 1 MW, and its restlessness from 100 kW to 2 kW."""
    alarms = 0
    for seed in range(40):
        rng, at = np.random.default_rng(seed), np.arange(800)
        busy = np.clip((400 - at) / (1, 5, 30, 300)[seed % 4], 0, 1)
        load = 1 + rng.random() + 4 * busy + 2e-5 * at + rng.normal(0, 0.002 + 0.1 * busy)
        alarms += bool(stuck_at(rounded(load, digit), std=0.1))
    assert alarms <= 2


@pytest.mark.parametrize("digit", [1e-6, 0.01, 0.1])
def test_a_meter_with_noise_of_many_digits_is_found_only_once_it_sticks(digit):
    found = 0
    for seed in range(50):
        values = rounded(np.random.default_rng(seed).normal(50, 1, 100), digit)
        stuck = stuck_at(values + values[-1:] * 40)
        assert min(stuck, default=100) >= 100
        found += bool(stuck)
    assert found >= 48
