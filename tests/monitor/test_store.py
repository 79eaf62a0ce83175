"""The store: what it keeps, within what size, and what it survives."""

import contextlib
import csv
import json
import math
import os
import sqlite3
import sys
import textwrap
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from openpyxl import load_workbook

from edgebp.errors import EdgebpError, InputError
from edgebp.monitor.dashboard.live import Dashboard
from edgebp.monitor.store import database
from edgebp.monitor.store.database import NewMoment, Store
from edgebp.monitor.view import FleetView
from harness.cases import scada
from harness.commands import background, call, call_json, line_matching, run
from harness.needs import ROOT, need, program
from tests.monitor.logged import EVENING, IEEE14, Logged, Scanned, breaker

pytestmark = pytest.mark.slow

DAY_S = 86400
FEEDER = ROOT / "examples/feeder"


def opened(path, **options):
    return contextlib.closing(Store(path, **options))


def on_disk(path):
    return sum(each.stat().st_size for each in path.parent.glob(f"{path.name}*"))


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A store of 30 scans, with a breaker that opens after 20; and the fleet that it is of."""
    path = tmp_path_factory.mktemp("night") / "night.db"
    with opened(path) as store:
        fleet = Scanned(store=store)
        for scan in range(30):
            if scan == 20:
                fleet.give(breaker(0))
            fleet.scans(1, lambda each: replace(each, meter="=rtu" * (each.bus == 1)))
            fleet.board.past.flush()
        fleet.board.finish(fleet.now)
    return path, fleet


def test_a_past_moment_is_the_state_that_was_shown(night):
    path, states = night[0], night[1].shown
    with opened(path) as store:
        past = Dashboard(FleetView("ieee14"), store=store).past
        for state in states:
            found = past.state(state["time"] + 0.01)
            assert not found["moment"]["gap"]
            assert {key: found[key] for key in state.keys() - {"store"}} == {
                key: state[key] for key in state.keys() - {"store"}
            }
        assert past.state(0)["moment"]["gap"] and past.grid(found["moment"]["layout"]) == IEEE14


def test_a_month_stays_within_its_size_and_keeps_every_day_and_every_event(night, tmp_path):
    path, size, end = tmp_path / "month.db", 3 * 10**6, 30 * DAY_S
    state, events, largest = night[1].shown[-1], [], 0
    with opened(path) as store:
        store.resize(size)
        for hour in range(0, end, 3600):
            moments = [NewMoment(hour + t, 1, 0, {}, state) for t in range(0, 3600, 600)]
            new = []
            if hour % DAY_S == 7200:
                moments[3] = moments[3]._replace(rank=2)
                new = [{"number": 1 + len(events), "time": moments[3].time, "event": "alarm"}]
            store.write(moments, new, {})
            events += new
            largest = max(largest, on_disk(path))
        assert 0.8 * size < largest <= size
        times = np.array([each.time for each in store.between(0, end)])
        assert store.events_before(math.inf, 100) == events
    assert {event["time"] for event in events} <= set(times)
    assert times[0] == 0 and (np.diff(times[-60:]) == 600).all()
    # No gap is longer than a fiftieth of its age, or two of the steps.
    assert (np.diff(times) <= np.maximum((end - times[:-1]) / 50, 1200)).all()

    with opened(path) as store:
        assert store.size == size  # It is not forgotten.
        store.resize(10**6)
        assert store.after(-1).time == 0 and on_disk(path) <= 10**6


def test_large_moments_neither_crowd_out_the_past_nor_fail_in_silence(tmp_path):
    def moments(times, size):
        return [NewMoment(at, 1, 0, {}, {"verdict": "", "x": os.urandom(size)}) for at in times]

    with opened(tmp_path / "small.db") as store:
        store.resize(10**6)
        store.write(moments(range(3), 1000), [], {})
        store.write(moments(range(3, 19), 100_000), [], {})
        assert [each.time for each in store.between(0, 99)] == [0, 1, 2, 17, 18]
        with pytest.raises(EdgebpError, match=r"needs over 1\.6 MB"):
            store.write(moments([19], 200_000), [], {})


def test_a_flood_of_events_leaves_room_for_moments(night, tmp_path):
    with opened(path := tmp_path / "flood.db") as store:
        store.resize(10**6)
        for at in range(300):
            event = {"time": at, "event": "verdict", "text": "x" * 300}
            flood = [event | {"number": 50 * at + n + 1} for n in range(50)]
            store.write([NewMoment(at, 1, 1, {}, night[1].shown[-1])], flood, {})
        assert on_disk(path) <= 10**6 and len(store.between(0, 300)) > 40
        assert store.events_before(math.inf, 1)[0]["number"] == 15000


WRITER = """
    import os, sys
    from pathlib import Path
    from edgebp.errors import EdgebpError
    from edgebp.monitor.store.database import NewMoment, Store

    def write(store):
        at = 1 + (store.newest().time if store.newest() else 0)
        state = {"verdict": "good", "buses": [{"at": at, "noise": os.urandom(5000)}]}
        event = {"number": int(at), "time": at, "event": "step"}
        store.write([NewMoment(at, 1, 0, {}, state)], [event], {})
        return at
"""


def assert_whole(path, last):
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    with opened(path, writing=False) as store:
        moments = store.between(0, math.inf)
        assert all(store.state(each)["buses"][0]["at"] == each.time for each in moments)
        assert store.events_before(math.inf, 1)[0]["time"] == moments[-1].time >= last
    return moments


def test_it_survives_a_kill_at_any_point_with_all_that_was_written(tmp_path):
    path = tmp_path / "killed.db"
    script = """
    store = Store(Path(sys.argv[1]))
    store.resize(10**6)
    while True:
        print(int(write(store)), flush=True)
    """
    for last in 7, 150, 190, 260:  # It is thinning from about 130 on.
        with background(sys.executable, "-c", textwrap.dedent(WRITER + script), path) as process:
            while int(line_matching(process.stdout, r"\d+")[0]) < last:
                pass
            process.kill()
        assert_whole(path, last)


def test_on_a_full_disk_it_thins_and_goes_on(tmp_path):
    script = """
    import shutil
    disk, path = Path(sys.argv[1]), Path(sys.argv[1], "full.db")
    store = Store(path)
    for _ in range(60):
        write(store)
    try:
        (disk / "other").write_bytes(bytes(2 * 10**6))
    except OSError:
        assert not shutil.disk_usage(disk).free
    for _ in range(100):
        write(store)
    assert store.disk_full
    (disk / "other").unlink()
    for _ in range(20):
        write(store)
    assert not store.disk_full
    store.close()
    shutil.copy(path, sys.argv[2])
    """
    (disk := tmp_path / "disk").mkdir()
    own_mounts = program("unshare"), "--map-root-user", "--mount"
    with background(*own_mounts, "mount", "-t", "tmpfs", "none", disk) as trial:
        need(trial.wait() == 0, "the right to mount a small disk of its own")
    mounted = "sh", "-c", 'mount -t tmpfs -o size=1m none "$0" && exec "$@"', disk
    program_ = textwrap.dedent(WRITER + script)
    run(*own_mounts, *mounted, sys.executable, "-c", program_, disk, tmp_path / "copy.db")
    moments = assert_whole(tmp_path / "copy.db", 180)
    assert moments[0].time == 1 and len(moments) > 60


def test_a_store_that_cannot_be_written_is_reported_and_loses_no_event(tmp_path):
    with opened(path := tmp_path / "moved.db") as store:
        fleet = Logged(store=store)
        fleet.give(*scada(IEEE14))
        path.rename(tmp_path / "away.db")  # SQLite refuses to write a file that has moved.
        for turn in range(20):
            fleet.give(breaker(turn % 2))
            fleet.news(1)
            fleet.board.past.flush()
        state = fleet.board.state
        assert not state["store"]["ok"] and "cannot write the store" in state["notices"][0]
        assert all(bus["live"] for bus in state["buses"])
        (tmp_path / "away.db").rename(path)
        fleet.board.past.flush()
        fleet.news()
        assert fleet.board.state["notices"] == []
        fleet.board.past.flush()
        assert store.events_before(math.inf, 999) == list(fleet.log.events)


def test_it_carries_on_across_a_change_of_plan(tmp_path):
    smaller = replace(IEEE14, branches=IEEE14.branches[1:])
    with opened(tmp_path / "plans.db") as store:
        for start_s, grid in (0, IEEE14), (100, smaller):
            fleet = Logged(grid, store=store)
            fleet.after(start_s)
            fleet.give(*scada(grid))
            told = fleet.news() + fleet.news()
            fleet.board.finish(fleet.now)
        assert "plan" in dict(told)
        past, times = fleet.board.past, (EVENING + 3, EVENING + 103)
        assert [len(past.state(time)["branches"]) for time in times] == [20, 19]
        assert past.state(EVENING + 50)["moment"]["gap"]
        flows = past.history.of((1, 5, 1), EVENING, EVENING + 200)["flow_mw"]["value"]
    # In DC, 71.2 MW; and all 219 MW from bus 1 once line 1-2 is gone.
    assert [flow and round(flow) for flow in dict.fromkeys(flows)] == [71, None, 219]


def test_files_that_are_not_this_fleets_store_are_refused_and_left_alone(night, tmp_path):
    other, text, later = (tmp_path / name for name in ("other.db", "text.db", "later.db"))
    with contextlib.closing(sqlite3.connect(other)) as db:
        db.execute("CREATE TABLE mine (x)")
    text.write_text("time,value\n" * 100)
    Store(later).close()
    with contextlib.closing(sqlite3.connect(later)) as db:
        db.execute(f"PRAGMA user_version = {database.VERSION + 1}")
    for path, cause in (other, "not a store"), (text, "not a store"), (later, "upgrade edgebp"):
        before = path.read_bytes()
        assert cause in call("watch", "--store", path, status=2).stderr
        assert cause in call("export", path, "-o", tmp_path / "out.csv", status=2).stderr
        assert path.read_bytes() == before
    assert sorted(each.name for each in tmp_path.iterdir()) == ["later.db", "other.db", "text.db"]
    refused = call("watch", "--grid", "ieee30", "--store", night[0], status=2)
    assert "of grid ieee14, and not of ieee30" in refused.stderr
    with opened(night[0]), pytest.raises(InputError, match="another process is writing"):
        Store(night[0])


def test_a_store_of_version_1_opens_whole(tmp_path):
    """It was written by `emulate --simulate --scenario events --agents 2 --duration 17`."""
    (path := tmp_path / "old.db").write_bytes((ROOT / "tests/data/version-1.db").read_bytes())
    with opened(path) as store:
        board = Dashboard(FleetView("ieee14"), store=store)
        assert len(board.log.memory.meters.known) == 54
        assert "reported open at bus 2 and bus 4" in json.dumps(board.log.to_json())
        assert board.past.state(math.inf)["branches"][3]["open_at"] == [2, 4]
    for what in "estimates", "readings", "events":
        call("export", path, "--what", what, "-o", tmp_path / f"{what}.csv")


def test_an_export_has_the_estimates_and_events_of_its_times_in_its_zone(night, tmp_path):
    path, states = night[0], night[1].shown
    span = "--from", "2026-06-11 22:00:19", "--to", "2026-06-11 22:00:23", "--timezone", "CET"
    call("export", path, *span, "-o", tmp_path / "estimates.csv")
    rows = table(tmp_path / "estimates.csv")
    times = sorted({datetime.fromisoformat(row["time"]).timestamp() - EVENING for row in rows})
    assert 19 <= times[0] < times[-1] <= 23 and rows[0]["time"].endswith("+02:00")
    flows = [r for r in rows if (r["kind"], r["bus"], r["to_bus"]) == ("flow", "2", "4")]
    assert float(flows[0]["value"]) == pytest.approx(55.15, abs=2) and not float(flows[-1]["value"])
    assert [flows[0]["verdict"], flows[-1]["verdict"]] == ["good", states[22]["verdict"]]

    call("export", path, *span, "--what", "events", "-o", tmp_path / "events.xlsx")
    heading, first, *_ = load_workbook(tmp_path / "events.xlsx").active.values
    assert dict(zip(heading, first, strict=True)).items() >= {("event", "switching"), ("to_bus", 4)}


@pytest.mark.parametrize("name", ["readings.csv", "readings.xlsx"])
def test_exported_readings_go_straight_into_a_series(night, tmp_path, name):
    call("export", night[0], "--what", "readings", "-o", out := tmp_path / name)
    done = call("estimate", "ieee14", out, "--series", 1, "--json")
    steps = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(steps) == 30
    # The series and the fleet had the same readings, though the fleet's had aged for a moment.
    for step, state in (steps[10], night[1].shown[10]), (steps[19], night[1].shown[19]):
        for found, shown in zip(step["branches"], state["branches"], strict=True):
            assert abs(found["flow_mw"] - shown["flow_mw"]) <= shown["std_mw"] / 2
    assert steps[29]["branches"][3]["flow_mw"] == 0
    if name.endswith(".csv"):
        rows = table(out)
        times = {float(row["value"]): datetime.fromisoformat(row["time"]) for row in rows}
        assert len(rows) == len(night[1].given) + 1  # and the breaker
        assert all(abs(times[each.value].timestamp() - t) <= 0.25 for t, each in night[1].given)
        assert {row["meter"] for row in rows} == {"", "'=rtu"}
        assert {row["std"] for row in rows} == {"1.0", ""}


def test_a_replay_is_stored_under_its_own_times_and_calibrates_as_its_file_does(tmp_path):
    grid, store, out = FEEDER / "grid.json", tmp_path / "day.db", tmp_path / "day.csv"
    fast = tmp_path / "fast.csv"  # the day's first 12 scans, two seconds apart
    heading, *lines = (FEEDER / "day.csv").read_text().splitlines()
    scans = (
        f"2026-06-11 00:00:{2 * n:02},{line.partition(',')[2]}" for n, line in enumerate(lines)
    )
    fast.write_text("\n".join([heading, *list(scans)[:12]]))
    points = "--points", FEEDER / "points.csv"
    words = grid, "--simulate", "--model", "ac", "--agents", 2, "--readings", fast, *points
    call("emulate", *words, "--store", store)
    call("export", store, "--what", "readings", "-o", out)
    rows = table(out)
    assert [row["time"] for row in rows[::8]] == [
        f"2026-06-11 00:00:{2 * n:02}.000+00:00" for n in range(12)
    ]
    first, again = call_json("calibrate", grid, fast, *points), call_json("calibrate", grid, out)
    for key in "gain", "gain_std", "noise":
        assert [m[key] for m in again["meters"]] == pytest.approx([m[key] for m in first["meters"]])
    assert "which is after this run" in call("emulate", *words, "--store", store, status=2).stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--from tuesday", "--from: 'tuesday' is neither seconds nor a date"),
        ("--to 01/02/2026", "--to: '01/02/2026' is ambiguous"),
        ("--from 2026-06-12 --to 2026-06-11", "--from is after --to"),
        ("--from 2027-01-01", "no estimates of that time: it goes from 2026-06-11 20:00:00"),
        ("--timezone Mars", "give a name like"),
        ("-o out.parquet", "end the name in .csv"),
    ],
)
def test_a_bad_export_is_refused_and_leaves_an_earlier_one(night, tmp_path, words, complaint):
    (out := tmp_path / "out.csv").write_text("earlier")
    assert complaint in call("export", night[0], "-o", out, *words.split(), status=2).stderr
    assert out.read_text() == "earlier" and list(tmp_path.iterdir()) == [out]
