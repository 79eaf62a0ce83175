import random
from dataclasses import replace

import pytest

from edgebp import Estimator, InputError, Reading, load_grid
from harness import oracle
from harness.cases import fed, random_breaker, random_grid, random_readings, scada
from harness.census import Planted, Scene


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
    with pytest.raises(InputError, match="std 0 is 0: it must be from 1e-30"):
        scan.feed([3.0], stds=[0])
    with pytest.raises(InputError, match="reading 1 repeats"):
        estimator.scan([replace(angle, value=9.0)] * 2)
    assert estimator.estimate().angles_deg[1] == pytest.approx(-5)


@pytest.mark.seeds(10, 30)
def test_scans_with_new_stds_stay_exact(seed):
    rng = random.Random(seed)
    grid = random_grid(rng, 30)
    readings, estimator = random_readings(rng, grid), Estimator(grid)
    scan = estimator.scan(readings)
    for step in range(8):
        reweighed = step in (1, 2)
        readings = [
            replace(
                r, value=rng.uniform(-30, 30), std=10 ** rng.uniform(-3, 3) if reweighed else r.std
            )
            for r in readings
        ]
        scan.feed(
            [r.value for r in readings], stds=[r.std for r in readings] if reweighed else None
        )
        result = estimator.estimate().to_json()
        if step in (2, 7):
            oracle.assert_agrees(result, oracle.solve(grid, readings))
    assert sorted(each.std for each in estimator.audit().residuals) == pytest.approx(
        sorted(each.std for each in readings)
    )


@pytest.mark.filterwarnings("ignore")  # PYPOWER's
@pytest.mark.parametrize("bad_data", ["flag", "reject"])
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_scan_gives_what_single_readings_do_without_taking_them_singly(
    model, bad_data, monkeypatch
):
    """With an audit, at times, and beside a meter that ages."""
    scene, told = Scene(30, 0, model), []
    scanned, singly = (Estimator(scene.grid, model=model, bad_data=bad_data) for _ in range(2))
    take = scanned._intake.take
    monkeypatch.setattr(scanned._intake, "take", lambda *given: told.append(given) or take(*given))
    scan = None
    for second, error in enumerate([0, 0, 0, 40, 40, 0, 0]):
        readings = scene.readings(Planted("meter", None, scene.normal, scene.normal), noise=0.5)
        readings[5] = replace(readings[5], value=readings[5].value + error * readings[5].std)
        pmu = scene.read(("angle", 9, None, None), scene.normal, float(second))
        scan = scan or scanned.scan(readings)
        told.clear()
        scan.feed([each.value for each in readings])
        scanned.feed(pmu)
        for reading in [*readings, pmu]:
            singly.feed(reading)
        ours, theirs = (each.audit(second + 0.5) for each in (scanned, singly))
        assert len(told) == 1
        assert (ours.verdict, ours.diagnosis) == (theirs.verdict, theirs.diagnosis)
        assert bool(ours.bad_data) == bool(error)
        for one, other in zip(ours.residuals, theirs.residuals, strict=True):
            assert one.to_json() == pytest.approx(other.to_json(), abs=1e-5)
        assert scanned.estimate().flows_mw == pytest.approx(singly.estimate().flows_mw, abs=1e-5)


@pytest.mark.parametrize("how", ["feed", "scan"])
def test_a_reading_from_before_a_trip_is_set_aside_once_later_scans_leave_it_out(how):
    grid = load_grid("ieee14")
    line, before = grid.find_branch(4, 5), scada(grid)
    opened = (replace(each, in_service=at != line) for at, each in enumerate(grid.branches))
    after = [r for r in scada(replace(grid, branches=opened)) if {r.bus, r.to_bus} != {4, 5}]
    estimator = fed(grid, before)
    scan = estimator.scan(after)
    estimator.feed(Reading("breaker", 4, 0, to_bus=5))
    for reading in before * 3:
        if {reading.bus, reading.to_bus} == {4, 5}:
            estimator.feed(Reading("breaker", 4, 1, to_bus=5))
            estimator.feed(reading)
            estimator.feed(Reading("breaker", 4, 0, to_bus=5))
    # However often they had reported, they count until the others have been read since the trip.
    assert estimator.audit().verdict == "suspect"
    if how == "scan":
        scan.feed([reading.value for reading in after])
    for reading in after * (how == "feed"):
        estimator.feed(reading)
    assert estimator.audit().verdict == "good"


@pytest.mark.parametrize(
    ("order", "verdict"),
    [
        ("3 4 5 3", "suspect"),  # One other meter has reported twice.
        ("3 5 3 5 4", "suspect"),  # Both have, but before it.
        ("4 3 5 4 3 5", "suspect"),  # It is the first of each scan.
        ("3 4 5 3 5", "good"),  # A scan has left it out.
    ],
)
def test_a_reading_counts_against_a_breaker_unless_a_later_scan_has_left_it_out(order, verdict):
    grid = load_grid("ieee14")
    flows = {r.to_bus: r for r in scada(grid) if (r.kind, r.bus) == ("flow", 2)}
    estimator = fed(grid, [flows[int(to_bus)] for to_bus in order.split()])
    estimator.feed(Reading("breaker", 2, 0, to_bus=4))
    assert estimator.audit().verdict == verdict
