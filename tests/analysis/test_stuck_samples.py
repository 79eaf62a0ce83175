"""A series leaves out the repeats of a stuck meter, and names it."""

import random
from dataclasses import replace

import pytest

from edgebp import Estimator, Series, load_grid
from harness import oracle
from harness.cases import scada
from harness.commands import call

GRID, SCANS, FROZEN_AT = load_grid("ieee14"), 16, 3
METERS = scada(GRID, rng=random.Random(0))
FIRST = METERS[0]


def day(recovers_at=SCANS, **changes):
    """Scans 15 minutes apart. The first meter keeps its value from the fourth on."""
    scans = []
    for n in range(SCANS):
        offset = [0, 0.3, 0.1, 0.5][min(n, FROZEN_AT)] if n < recovers_at else 0.01 * n
        first = replace(FIRST, value=FIRST.value + offset * FIRST.std, **changes)
        others = scada(GRID, rng=random.Random(n))[1:]
        scans.append([replace(reading, time=900.0 * n) for reading in (first, *others)])
    return scans


def flat(scans):
    return [reading for scan in scans for reading in scan]


def named(steps):
    return [at for at, s in enumerate(steps) if any("stuck" in e.text for e in s.audit.diagnosis)]


def test_a_stuck_meter_is_left_out_and_named_until_it_recovers():
    scans = day(recovers_at=13)
    steps = list(series := Series(GRID, flat(scans)))
    assert named(steps) == [8, 9, 10, 11, 12]
    for n in 9, 12:  # Its last value that counted has expired.
        oracle.assert_agrees(steps[n].to_json(), oracle.solve(GRID, scans[n][1:]))
        (found,) = steps[n].audit.diagnosis
        assert (found.cause, found.kind, found.bus) == ("meter", FIRST.kind, FIRST.bus)
    for n in 7, 13:
        oracle.assert_agrees(steps[n].to_json(), oracle.solve(GRID, scans[n]))
    assert series.at(900 * 12).audit.reasons == steps[12].audit.reasons != steps[7].audit.reasons


def test_it_is_named_at_the_same_times_as_on_a_live_grid():
    live, audits = Estimator(GRID, lifetime_s=1800), []
    for scan in day():
        for reading in scan:
            live.feed(reading)
        audits.append([each.text for each in live.audit().diagnosis])
    assert [[e.text for e in step.audit.diagnosis] for step in Series(GRID, flat(day()))] == audits
    assert any(audits)


def test_a_value_that_the_series_carries_forward_is_no_repeat():
    assert named(Series(GRID, flat(day()[:6]), step_s=300)) == []


def test_between_scans_a_stuck_meter_is_named_once():
    audit = Series(GRID, flat(day())).at(900 * 12.5).audit
    assert len(audit.diagnosis) == sum("stuck" in reason for reason in audit.reasons) == 1
    assert len(audit.residuals) == len(METERS) - 1


def test_a_lifetime_within_the_period_does_not_hide_it():
    assert named(Series(GRID, flat(day()), lifetime_s=60)) == [*range(8, SCANS)]


def test_a_stuck_meter_that_falls_silent_is_no_longer_named():
    scans = [scan[n > 10 :] for n, scan in enumerate(day())]
    assert named(Series(GRID, flat(scans))) == [8, 9, 10, 11]


def test_the_live_estimator_does_not_judge_from_its_part_of_the_past():
    """The meter came out of a long run, before the snapshots that a live estimator is told of."""
    values = [0.2] * 4 + [0.01 * n * (n % 2) for n in range(14)] + [0.13] * 7
    readings = [replace(FIRST, value=100 + x, time=n) for n, x in enumerate(values)]
    steps = Series(GRID, readings, step_s=1)
    replay = steps._replay()
    assert named([replay.step(time) for time in [*range(len(values)), len(values) - 0.5]]) == []


@pytest.mark.parametrize("held", ["yes", ""])
def test_a_column_of_an_export_is_marked_as_held_in_its_point_list(tmp_path, held):
    points = ["tag,kind,bus,to_bus,circuit,std,held"] + [
        f"T{at},{r.kind},{r.bus},{r.to_bus or ''},{r.circuit or ''},{r.std},{held * (not at)}"
        for at, r in enumerate(METERS)
    ]
    rows = ["time," + ",".join(f"T{at}" for at in range(len(METERS)))]
    rows += [f"{scan[0].time}," + ",".join(f"{r.value:.4f}" for r in scan) for scan in day()]
    for name, lines in ("points.csv", points), ("day.csv", rows):
        (tmp_path / name).write_text("\n".join(lines))
    files = tmp_path / "day.csv", "--points", tmp_path / "points.csv"
    out = call("estimate", "ieee14", *files, "--series").stdout
    summary = "8 times, from 7200 to 13500: The "
    assert (summary in out, "stuck" in out) == (not held, not held)
