import random
from dataclasses import replace

import pytest

from edgebp import Estimator, InputError, Reading, load_grid
from harness import oracle
from harness.cases import random_breaker, random_grid, random_readings


@pytest.mark.seeds(10, 30)
def test_scans_mixed_with_single_readings_and_breakers_stay_exact(seed):
    rng = random.Random(seed)
    grid = load_grid("ieee57") if seed < 4 else random_grid(rng)
    readings, breakers, estimator = random_readings(rng, grid), [], Estimator(grid)
    parts = [slice(0, None, 2), slice(1, None, 2)]
    scans = [estimator.scan(readings[part]) for part in parts]
    for step in range(9):
        which = step == 6
        readings[parts[which]] = [
            replace(reading, value=rng.uniform(-30, 30)) for reading in readings[parts[which]]
        ]
        scans[which].feed([reading.value for reading in readings[parts[which]]])
        if step == 2 and grid.branches:
            breakers.append(replace(random_breaker(rng, grid), value=0))
            estimator.feed(breakers[0])
        if step == 4 and readings:
            estimator.feed(readings[0])
        result = estimator.estimate().to_json()
        if step % 2:
            oracle.assert_agrees(result, oracle.solve(grid, readings + breakers))
    expected = oracle.solve(grid, readings + breakers).chi_square
    assert estimator.audit().chi_square == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_faulty_scan_is_refused_and_changes_nothing():
    estimator, angle = Estimator(load_grid("ieee14")), Reading("angle", 2, -5.0, 1.0)
    scan = estimator.scan([angle])
    for values, cause in (
        ([1, 2], "has 1 meters"),
        ([float("nan")], "value 0"),
        (["x"], "numbers"),
    ):
        with pytest.raises(InputError, match=cause):
            scan.feed(values)
    with pytest.raises(InputError, match="reading 1 repeats"):
        estimator.scan([replace(angle, value=9.0)] * 2)
    assert estimator.estimate().angles_deg[1] == pytest.approx(-5)
