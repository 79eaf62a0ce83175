"""A reading that differs from its meter's last only by its value skips the checks of the rest."""

import math
import random
from dataclasses import replace

import pytest

from edgebp import Estimator, InputError, Reading, load_grid
from harness.cases import fed, random_breaker, random_grid, random_readings


def state(estimator):
    table = estimator._area.meters
    meters = [(m.reading, m.variance, m.peak, m.carried, m.taken_at, m.jump) for m in table]
    columns = table.reports.tolist(), table.read_at.tolist(), estimator._intake._stamps
    return meters, columns, [m.key for m in table.counting()], estimator._up_to_date


@pytest.mark.seeds(10, 100)
def test_it_leaves_the_table_as_the_whole_intake_does(seed):
    rng = random.Random(seed)
    grid = random_grid(rng, 4)
    readings = [
        *random_readings(rng, grid)[:5],
        Reading("angle", grid.buses[0].number, 0.0, 1.0, meter="pmu"),
    ]
    quick, thorough = both = Estimator(grid), Estimator(grid)
    thorough._area.meters.renew = lambda *_: False
    thorough._intake.statistics["no meter"] = None  # so that it follows every reading in time
    scans = [each.scan(readings[-2:]) for each in both]
    for step in range(150):
        reading, dice = replace(rng.choice(readings), value=rng.uniform(-9, 9)), rng.randrange(20)
        if dice < 3:
            reading = replace(reading, **[{"std": 3.0}, {"row": step}, {"time": step / 9}][dice])
        if dice == 3 and grid.branches:
            reading = random_breaker(rng, grid)
        for estimator, scan in zip(both, scans, strict=True):
            if dice == 4:
                scan.feed([step] * len(readings[-2:]), stds=[2.0] * len(readings[-2:]))
            elif dice == 5:
                estimator.withdraw(reading)
            elif dice == 6:
                estimator.estimate()
            else:
                estimator.feed(reading)
        assert state(quick) == state(thorough)


def test_a_faulty_reading_is_refused_after_a_sound_one_like_it():
    sound = Reading("voltage", 1, 1.0, 1.0)
    estimator = fed(load_grid("ieee14"), [sound], model="ac")
    before = state(estimator)
    for fault in {"value": 3.5}, {"value": math.nan}, {"value": "1"}, {"bus": True}, {"bus": [1]}:
        with pytest.raises(InputError):
            estimator.feed(replace(sound, **fault))
    assert state(estimator) == before
    estimator._intake.check = None  # A sound one has no need of it.
    estimator.feed(replace(sound, value=1.1))
    assert state(estimator)[0][0][0].value == 1.1
