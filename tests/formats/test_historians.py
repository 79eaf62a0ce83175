"""Exports as historians really write them.

Each folder of `data/reports` has a command and the true state at its last time. The other cases are
on the example feeder, with values that can be worked out by hand.
"""

import csv
import json
import math
import shlex
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edgebp import InputError, Reading, Series, calibrate, load_grid, read_readings
from edgebp.cli import emulate
from edgebp.emulation.replay import replay
from harness.commands import call, call_json
from harness.needs import ROOT

REPORTS, FEEDER = ROOT / "tests/data/reports", ROOT / "examples/feeder"
VALLEY = ROOT / "examples/valley/valley.m"
GRID = load_grid(FEEDER / "grid.json")
POINTS = "tag,kind,bus,to_bus,unit,std"
TWO = POINTS, "A,injection,4,,kW,10", "B,injection,5,,kW,10"
NOON = datetime(2026, 6, 11, 12, tzinfo=UTC).timestamp()


def command_of(name):
    words = shlex.split((REPORTS / name / "command.txt").read_text())
    local = {"valley.m": VALLEY} | {path.name: path for path in (REPORTS / name).iterdir()}
    return [local.get(word, word) for word in words]


def steps_of(name, *more):
    return [
        json.loads(line) for line in call(*command_of(name), *more, "--json").stdout.splitlines()
    ]


def assert_true(name, result):
    with (REPORTS / name / "expected.csv").open() as file:
        buses, voltages, angles = np.array([*csv.reader(file)][1:], dtype=float).T
    found = {row["bus"]: row for row in result["buses"]}
    assert result["verdict"] == "good"
    assert [found[bus]["voltage_pu"] for bus in buses] == pytest.approx(voltages, abs=0.005)
    off = np.array([found[bus]["angle_deg"] for bus in buses]) - angles
    assert np.abs((off - off[0] + 180) % 360 - 180).max() < 0.25


@pytest.mark.parametrize("name", sorted(path.name for path in REPORTS.iterdir()))
def test_a_reported_export_gives_the_true_state(name):
    steps = steps_of(name)
    assert_true(name, last := steps[-1])
    injections = [(r["bus"], r["value"]) for r in last["readings"] if r["kind"] == "injection"]
    observable = [row["observable"] for row in last["buses"]]
    assert observable == [True] + [name != "pmu_none_at_reference"] * 4
    if name == "pmu_none_at_reference":
        assert [row["observable"] for row in last["branches"]] == [
            row["bus"] != 101 for row in last["branches"]
        ]
    if name == "dst_repeated_hour":
        assert np.diff([step["time"] for step in steps]).tolist() == [900] * 11
    for bus, mw in {"energy_counter": [(104, -49.8)], "sum_gen_and_load": [(103, 29.25)]}.get(
        name, ()
    ):
        assert [value for at, value in injections if at == bus] == [pytest.approx(mw)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["sum_two_transformers", "energy_counter", "deadband_long", "pmu_rotating", "time_epoch_ms"],
)
def test_advice_and_replays_read_it_alike(name, monkeypatch):
    _, grid, export, *options = command_of(name)
    at = options.index("--series")
    del options[at : at + 1 + (name == "deadband_long")]
    assert call_json("advise", grid, export, *options, "--json")["unobservable"] == []
    play = "emulate", grid, "--readings", export, *options, "--agents", 2, "--simulate", "--json"
    if name != "pmu_rotating":  # These last hours, so they age in the steps of a real fast replay.
        step_s = emulate.SHORTEST_AGE_STEP_S * 1000
        steps = {"age_step_s": step_s, "sample_s": step_s}
        monkeypatch.setattr(emulate, "replay", lambda *args: replace(replay(*args), **steps))
        play += "--speed", 1000, "--heartbeat", 5
    assert_true(name, call_json(*play))


@pytest.mark.parametrize(
    ("name", "option", "hint"),
    [
        ("deadband_long", "--on-change", "only when they change, give --on-change"),
        ("pmu_rotating", "--pmu-angles", "angles turn together"),
        ("pmu_none_at_reference", "--pmu-angles", "angles turn together"),
    ],
)
def test_an_option_that_is_lacking_is_suggested(name, option, hint):
    assert hint in call(*(word for word in command_of(name) if word != option)).stderr
    assert not call(*command_of(name)).stderr


def test_a_summary_says_how_much_was_observable(tmp_path):
    expiring = [word for word in command_of("deadband_long") if word != "--on-change"]
    done = call(*expiring, "--summary", tmp_path / "s.json")
    listed = [
        int(line.split()[3]) for line in done.stdout.splitlines() if "buses observable" in line
    ]
    found = {"buses": 5, "fewest": min(listed), "mean": np.mean(listed), "most": 5}
    assert json.loads((tmp_path / "s.json").read_text())["observable"] == pytest.approx(found)
    assert f"observable: {min(listed)} to 5 of 5 buses, and " in done.stdout
    assert (
        "observable: 5 of 5 buses at every time\n24 " in call(*command_of("deadband_long")).stdout
    )


@pytest.fixture
def files(tmp_path):
    def write(points, *lines):
        (tmp_path / "export.csv").write_text("\n".join(lines), encoding="utf-8")
        (tmp_path / "points.csv").write_text("\n".join(points or ()), encoding="utf-8")
        return tmp_path / "export.csv", points and tmp_path / "points.csv"

    return write


@pytest.fixture
def read(files):
    def read(points, *lines, **options):
        export, listing = files(points, *lines)
        return read_readings(export, GRID, points=listing, **options)

    return read


def kilowatts(readings, since=0.0):
    return [(r.meter, round(r.time - since, 6), round(1e3 * r.value, 6)) for r in readings]


# Sums

PHASES = (
    f"{POINTS},sign,sum",
    "L1,injection,4,,W,3000,-1,Market",
    "L2,injection,4,,kW,4,-1,market",
    "PV,injection,4,,MW,0.012,1,Market",
)


def test_parts_add_up_with_their_signs_units_and_variances(read):
    rows = "0,100000,120,0.05", "60,110000,,0.05", "120,90000,100,0.02"
    first, second = read(PHASES, "time,L1,L2,PV", *rows)
    assert kilowatts([first, second]) == [("Market", 0, -170), ("Market", 120, -170)]
    assert first.std == pytest.approx(0.013)


def test_a_sum_takes_its_parts_from_one_scan(read):
    scans = [("L1", 0, 1000), ("L2", 1, 10), ("PV", 2, 0.1)]
    rows = [
        f"{60 * scan + late},{tag},{(scan + 1) * value}"
        for scan in range(6)
        for tag, late, value in scans
        if (scan, tag) != (2, "L1")
    ]
    found = kilowatts(read(PHASES, "time,tag,value", *rows))
    assert found == [("Market", 60 * scan + 2, 89 * (scan + 1)) for scan in (0, 1, 3, 4, 5)]


def test_parts_that_are_logged_on_change_add_up_until_one_fails(read):
    rows = "0,L1,1000", "0,L2,10", "0,PV,0.1", "500,L2,20", "700,PV,Bad", "800,L2,5", "900,PV,0"
    found = read(PHASES, "time,tag,value", *rows, on_change=True)
    assert kilowatts(found) == [("Market", 0, 89), ("Market", 500, 79), ("Market", 900, -6)]
    assert [each.lifetime_s for each in found] == [700, 200, math.inf]


def test_a_sum_whose_part_is_not_in_the_file_has_no_reading(read, caplog):
    assert read(PHASES, "time,L1,L2", "0,1,1", "60,1,1") == []
    assert "these sums often have a part missing, and then no reading: 'Market'" in caplog.text


@pytest.mark.parametrize(
    ("sums", "warned"), [(",", True), ("x,", True), ("x,x", False), ("x,y", True), ("no,no", False)]
)
def test_powers_at_one_place_draw_a_warning_unless_the_list_says_what_they_are(
    read, caplog, sums, warned
):
    rows = (
        f"{tag},injection,4,,kW,1,{entry}" for tag, entry in zip("AB", sums.split(","), strict=True)
    )
    found = read([f"{POINTS},sum", *rows], "time,A,B", "0,1,2")
    assert (
        "share a place, and each counts as a meter of the whole: 'A', 'B'" in caplog.text
    ) == warned
    assert len(found) == 2 - (sums == "x,x")


# Steps


@pytest.mark.parametrize("first_late_s", [0, 4])
@pytest.mark.parametrize("late_s", [-3, 0, 2.5, 11])
def test_a_step_has_the_scan_that_is_stamped_around_it(late_s, first_late_s):
    def scan(count):
        at = 60 * count + (late_s if count else first_late_s)
        yield Reading("injection", 4, -count, 0.01, time=at)
        yield Reading("flow", 5, float(count < 4), 0.01, to_bus=6, time=at + 0.5)
        yield Reading("breaker", 5, float(count < 4), to_bus=6, time=at + 0.7)

    steps = list(Series(GRID, [each for count in range(6) for each in scan(count)], step_s=60))
    assert [step.estimate.injections_mw[3] for step in steps] == pytest.approx(
        [0, -1, -2, -3, -4, -5]
    )
    assert {step.audit.verdict for step in steps[:4]} == {"good"}
    if late_s >= first_late_s:
        assert [step.estimate.flow_stds_mw[4] == 0 for step in steps] == [False] * 4 + [True] * 2


def test_a_step_takes_nothing_from_well_after_it():
    fast = [Reading("injection", 4, float(at), 0.01, time=at) for at in range(121)]
    slow = [Reading("injection", 5, float(at), 0.01, time=at) for at in (0, 80, 140)]
    tripped = Reading("breaker", 5, 0, to_bus=6, time=63)
    step = list(Series(GRID, [*fast, *slow, tripped], step_s=60))[1]
    assert step.estimate.injections_mw[3:5] == pytest.approx([60, 0])
    assert step.estimate.flow_stds_mw[4] > 0


# Angles


def test_an_angle_is_in_the_turn_that_the_grid_expects(read):
    found = read(
        None, "kind,bus,value,std", "angle,4,358.5,0.1", "angle,5,-721,0.1", "angle,6,-1.2,0.1"
    )
    assert [each.value for each in found] == [-1.5, -1, -1.2]


PMUS = (
    POINTS,
    "R,angle,1,,,0.03",
    "M,angle,4,,,0.04",
    "N,angle,8,,,0.04",
    "I,current_angle,4,5,,0.1",
)


def turning(*titles):
    """Return a second of frames at 49.5 Hz, in which bus 4 lags by 1 degree, and bus 8 by 2."""
    lags = {"R": 0, "M": 1, "N": 2, "I": 20}
    for frame in range(50):
        degrees = (round((170 - 3.6 * frame - lags[tag] + 180) % 360 - 180, 4) for tag in titles)
        yield ",".join(map(str, [frame / 50, *degrees]))


def test_pmu_angles_are_taken_against_the_reference_of_their_instant(read, caplog):
    rows = [*turning(*"RMNI")]
    rows[7] = "0.14,,10,9,8"
    found = read(PMUS, "time,R,M,N,I", *rows, pmu_angles=True)
    assert {(r.meter, round(r.value % 360, 6), round(r.std, 3)) for r in found} == {
        ("M", 359, 0.05),
        ("N", 358, 0.05),
        ("I", 340, 0.104),
    }
    assert len(found) == 3 * 49
    assert "left out 3 angles at times with no value of 'R'" in caplog.text


def test_a_pmu_that_is_cut_off_is_left_out(read, caplog):
    rows = (f"{row},{int(at < 30)}" for at, row in enumerate(turning(*"RMN")))
    found = read([*PMUS[:4], "CB,breaker,6,7,,"], "time,R,M,N,CB", *rows, pmu_angles=True)
    assert [sum(r.meter == tag for r in found) for tag in "MN"] == [50, 30]
    assert "left out 20 angles of buses that are cut off from 'R'" in caplog.text


@pytest.mark.parametrize("options", [{}, {"model": "ac"}, {"forecast": "flat", "model_error": 5}])
def test_without_a_pmu_at_the_reference_only_other_readings_place_the_angles(files, options):
    export, points = files(
        [POINTS, "M,angle,4,,,0.001", "N,angle,5,,,0.001"], "time,M,N", "0,57,56.99"
    )
    step = Series(GRID, export, points=points, pmu_angles=True, **options).last()
    assert not step.estimate.angles_observable[1:].any()
    assert (step.audit.verdict, step.audit.degrees_of_freedom) == ("good", 0)
    if not options:
        mw = math.radians(0.01) / GRID.branches[3].reactance_pu * GRID.base_mva
        assert (step.estimate.flows_mw[3], step.estimate.flows_observable[3]) == (
            pytest.approx(mw),
            True,
        )
        flows = [Reading("flow", n, 1.0, 1e-3, to_bus=n + 1, time=0.0) for n in (1, 2, 3)]
        angles = [
            Reading("angle", 4, 57, 1e-3, time=0.0),
            Reading("angle", 5, 56.99, 1e-3, time=0.0),
        ]
        found = Series(GRID, flows + angles, pmu_angles=True).last().estimate
        lag = math.degrees(sum(b.reactance_pu for b in GRID.branches[:3]) / GRID.base_mva)
        assert (found.angles_deg[4], found.angles_observable[4]) == (
            pytest.approx(-lag - 0.01),
            True,
        )


def test_angles_with_an_unknown_offset_never_pass_for_plain_readings(read, caplog):
    assert read(PMUS, "time,M,N", *turning(*"MN"), pmu_angles=True) == []
    assert "its angles are left out, since it has no PMU at the reference bus" in caplog.text


def test_angles_that_only_follow_the_load_draw_no_warning(read, caplog):
    read(PMUS[:4], "time,R,M,N", *(f"{n},0,{-n / 10},{-n / 5}" for n in range(50)))
    assert not caplog.text


# Logged on change


def test_a_value_holds_until_its_next_entry_and_a_bad_one_ends_it(files):
    rows = "0,-100,-200", "60,-110,", "120,-120,", "7200,,I/O Timeout", "7260,-130,", "9000,,-250"
    export, points = files(TWO, "time,A,B", *rows)
    found = Series(GRID, export, points=points, on_change=True, step_s=1800)
    at_b = [(s.estimate.injections_observable[4], s.estimate.injection_stds_mw[4]) for s in found]
    assert [known for known, _ in at_b] == [True] * 4 + [False, True]
    assert [std for known, std in at_b if known] == pytest.approx([0.01] * 5)
    assert [1e3 * s.estimate.injections_mw[3] for s in found] == pytest.approx(
        [-100, *[-120] * 4, -130]
    )
    limited = Series(GRID, export, points=points, on_change=True, lifetime_s=3000).at(3100)
    assert limited.estimate.injections_observable[3:5].tolist() == [True, False]


def test_a_point_list_says_which_tags_are_logged_on_change(read):
    points = f"{POINTS},on_change", f"{TWO[1]},true", f"{TWO[2]},false"
    for option in (False, True):
        found = read(points, "time,A,B", "0,1,2", on_change=option)
        assert [(each.lifetime_s, each.held) for each in found] == [(math.inf, True), (None, False)]


@pytest.mark.slow
def test_calibration_reads_sums_and_values_that_are_logged_on_change(tmp_path):
    """The valley's second day, with its faulty meter in two parts, and only changes logged."""
    day, wrong = ROOT / "examples/valley/day2", "EASTFIELD.L101.P"
    with (day / "day.csv").open() as export, (day / "points.csv").open() as listing:
        rows, points = [*csv.DictReader(export)], [*csv.DictReader(listing)]
    (whole,) = (point for point in points if point["tag"] == wrong)
    parts = [
        whole | {"tag": tag, "sum": wrong, "std": float(whole["std"]) / 2**0.5} for tag in "XY"
    ]
    with (tmp_path / "points.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, [*whole, "sum"])
        writer.writeheader()
        writer.writerows([point for point in points if point is not whole] + parts)
    lines, last = ["time,tag,value"], {}
    for row in rows:
        time, half = row.pop(next(iter(row))), float(row.pop(wrong)) / 2
        for tag, value in (row | {"X": half, "Y": half}).items():
            if abs(float(value) - last.get(tag, math.inf)) > 0.4:
                last[tag] = float(value)
                lines.append(f"{time},{tag},{value}")
    (tmp_path / "day.csv").write_text("\n".join(lines))
    assert len(lines) < 0.9 * len(rows) * len(points)
    options = {"points": tmp_path / "points.csv", "on_change": True}
    found = calibrate(load_grid(day / "valley.m"), tmp_path / "day.csv", **options)
    (meter,) = (each for each in found.meters if each.meter == wrong)
    assert abs(meter.gain - 1.03) < 2 * meter.gain_std < 0.02
    found.save_points(tmp_path / "points.csv", tmp_path / "new.csv")
    with (tmp_path / "new.csv").open() as file:
        scales = [float(row["scale"]) for row in csv.DictReader(file) if row["sum"]]
    assert scales == pytest.approx([1 / meter.gain] * 2)


# Titles

EXPECTED = [("A", 0, 1), ("B", 0, 2), ("A", 60, 3)]
AT = "2026-06-11T12:00:00Z", "2026-06-11T12:01:00Z"


@pytest.mark.parametrize(
    "lines",
    [
        (
            "name,tags,time,value,device",
            *(f"power,,{NOON + s:.0f}000000000,{v},{t}" for t, s, v in EXPECTED),
        ),
        (
            "#group,false,true",
            ",result,table,_time,_value,_field,_measurement",
            *(f",,0,{AT[s > 0]},{v},value,{t}" for t, s, v in EXPECTED),
        ),
        ("Time,Metric,Value", *(f"{NOON + s:.0f}000,{t},{v}" for t, s, v in EXPECTED)),
        (
            "entity_id,state,last_changed,last_updated",
            *(f"{t},{v},{AT[s > 0]},{AT[1]}" for t, s, v in EXPECTED),
            f"B,unknown,{AT[1]},{AT[1]}",
        ),
        (
            "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
            *(
                f"{t},{v if t == 'B' else 'NULL'},{v if t == 'A' else ''},192,{NOON + s:.0f}000"
                for t, s, v in EXPECTED
            ),
            f"B,7,,0,{NOON + 60:.0f}000",
        ),
        (
            "path,value,quality,timestamp",
            *(f"{t},{v},Good,Thu Jun 11 2026 14:0{s // 60}:00 CEST" for t, s, v in EXPECTED),
        ),
    ],
    ids=["InfluxQL", "Flux", "Grafana", "Home Assistant", "Ignition's table", "Ignition's query"],
)
def test_a_long_export_is_known_by_its_titles_and_its_tags(read, lines):
    assert kilowatts(read(TWO, *lines, good_quality=[192]), NOON) == EXPECTED


def test_columns_can_be_named(files, read):
    lines = ["Wann;Ort;Größe;status;Value", *(f"{AT[s > 0]};{t};P;{v};99" for t, s, v in EXPECTED)]
    points = POINTS, "A.P,injection,4,,kW,10", "B.P,injection,5,,kW,10"
    found = read(points, *lines, columns={"time": "wann", "tag": "Ort + Größe", "value": "status"})
    assert kilowatts(found, NOON) == [(f"{tag}.P", *rest) for tag, *rest in EXPECTED]
    export, listing = files(points, *lines)
    command = "estimate", FEEDER / "grid.json", export, "--points", listing, "--columns"
    result = call_json(*command, "time=Wann,tag=Ort+Größe,value=status", "--json")
    assert result["buses"][3]["injection_mw"] == pytest.approx(0.003)
    assert "no column is titled 'Wo'" in call(*command, "tag=Ort+Wo,value=status", status=2).stderr
    assert "not 'tog'" in call(*command, "tog=Ort", status=2).stderr
    assert "must be like time=When" in call(*command, "Ort", status=2).stderr


# Times


@pytest.mark.parametrize(
    ("title", "cell", "options"),
    [
        ("time", f"{NOON:.0f}000", {}),
        ("time", f"{NOON:.0f}000000", {}),
        ("time", "1.7811792e18", {}),
        ("time (ms)", f"{NOON:.0f}000", {}),
        ("time", "2026-06-10 24:00-12:00", {}),
        ("time", "10.06.2026 24:00:00", {"timezone": "Etc/GMT+12"}),
        ("time", "2026-06-11 14:00 CEST", {}),
        ("time", "2026-06-11 13:00 CET", {}),
        (
            "time",
            "6/11/2026 8:00:00 AM EDT",
            {"time_format": "%m/%d/%Y %I:%M:%S %p EDT", "timezone": "-04:00"},
        ),
        ("time", "11 Jun 2026 8:00 AM EDT", {}),
        ("time", "2026-06-11 20:00 CST", {"timezone": "Asia/Shanghai"}),
        ("time", "2026-06-11 06:00 CST", {"timezone": "America/Chicago"}),
        ("time", "2026-06-11 13:00:00 +0100 BST", {}),
        ("time", "20260611120000", {"time_format": "%Y%m%d%H%M%S"}),
        (
            "Zeit",
            "11.06.26 um 14h00",
            {
                "time_format": "%d.%m.%y um %Hh%M",
                "timezone": "Europe/Paris",
                "columns": {"time": "Zeit"},
            },
        ),
    ],
)
def test_a_time_is_read_as_it_is_written(read, title, cell, options):
    assert [each.time for each in read(TWO, f"{title},A,B", f"{cell},1,2", **options)] == [NOON] * 2


def test_milliseconds_from_the_start_need_their_title(read):
    assert [each.time for each in read(TWO, "time_ms,A", "0,1", "20,1")] == [0, 0.02]


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        (
            ("time,A", "2026-06-11 12:00 CST,1"),
            ":2: time the letters CST stand for 3 offsets: .*--timezone",
        ),
        (
            ("time,A", "2026-06-11 12:00 XYZ,1"),
            ":2: time the letters XYZ are of no known time zone",
        ),
        (("time,A", "2026-06-11 24:30,1"), ":2: time '2026-06-11 24:30' is neither"),
        (("time,A", "20260611120000,1"), ":2: .* out of range .*--time-format"),
        (("time,A", "11-Juin-26 12h00,1"), ":2: .* another spelling of dates, give --time-format"),
        (("Zeit,A", "11 12h00,1", "11 12h15,1"), "'Zeit' gives it.*--columns time=.*--time-format"),
        (("time,A", f"{NOON:.0f},1", f"{NOON:.0f}000,1"), ":3: .* is in ms but .* is in seconds"),
    ],
)
def test_a_time_that_cannot_be_read_is_named_as_the_cause(read, lines, complaint):
    with pytest.raises(InputError, match=complaint):
        read(TWO, *lines)


@pytest.mark.parametrize("layout", ["wide", "by time", "by tag", "newest first", "pairs"])
@pytest.mark.parametrize("minutes", [10, 30, 60])
def test_the_hour_that_autumn_repeats_is_kept(read, layout, minutes):
    zone, start = ZoneInfo("America/New_York"), datetime(2026, 11, 1, 4, tzinfo=UTC)
    moments = [start + timedelta(minutes=n) for n in range(0, 241, minutes)]
    cells = [(f"{each.astimezone(zone):%Y-%m-%d %H:%M}", n) for n, each in enumerate(moments)]
    long = [f"{time},{tag},{n}" for time, n in cells for tag in "AB"]
    lines = {
        "wide": ["time,A,B", *(f"{time},{n},{n}" for time, n in cells)],
        "by time": ["time,tag,value", *long],
        "by tag": ["time,tag,value", *long[::2], *long[1::2]],
        "newest first": ["time,tag,value", *long[::-1]],
        "pairs": ["time,A,time,B", *(f"{time},{n},{time},{n}" for time, n in cells)],
    }[layout]
    found = kilowatts(read(TWO, *lines, timezone="America/New_York"), start.timestamp())
    assert sorted(found) == [(tag, 60 * minutes * n, n) for tag in "AB" for _, n in cells]


@pytest.mark.parametrize(
    "lines",
    [
        ("A Time,A,Time,Other,B Time,B", f"{AT[0]},1,{AT[1]},9,{AT[0]},2", f"{AT[1]},3,,,,"),
        ("A,Timestamp,B,Timestamp", f"1,{AT[0]},2,{AT[0]}", f"3,{AT[1]},,"),
        ("Timestamp,B,Timestamp,A", f"{AT[0]},2,{AT[0]},1", f",,{AT[1]},3"),
    ],
)
def test_each_tag_may_have_its_own_column_of_time(read, lines):
    assert sorted(kilowatts(read(TWO, *lines), NOON)) == sorted(EXPECTED)


# Energies


def of_energy(energy, unit="kWh", std="1%", kind="injection"):
    return f"{POINTS},sign,energy", f"E,{kind},4,,{unit},{std},-1,{energy}"


@pytest.mark.parametrize(("std", "kw"), [("10%", 10), ("2", 8), ("500 Wh", 2), ("3 kW", 3)])
@pytest.mark.parametrize(("energy", "second"), [("interval", 25), ("counter", 45)])
def test_an_energy_gives_the_mean_power_of_the_interval_that_it_ends(read, energy, second, std, kw):
    found = read(of_energy(energy, std=std), "time,E", "0,20", f"900,{second}")[-1]
    assert (found.time, found.value, found.std) == pytest.approx((900, -0.1, kw / 1e3))


def test_an_intervals_length_survives_missing_rows_and_a_change_of_period(read):
    times = [*range(0, 36001, 3600), *range(36900, 54001, 900)]
    hours = dict(zip(times[1:], np.diff(times) / 3600, strict=True))
    rows = [f"{time},E,{40 * span} kvarh" for time, span in hours.items() if time != 45000]
    found = read(of_energy("interval", "", kind="q_injection"), "time,tag,value", *rows)
    assert {round(each.value, 9) for each in found} == {-0.04}
    assert len(found) >= len(rows) - 2 and 45900 in [each.time for each in found]


@pytest.mark.parametrize(
    ("counts", "steps"),
    [
        ([99970, 99980, 99990, 2, 12], [10, 10, 12, 10]),
        ([65520, 65530, 5, 15], [10, 11, 10]),
        ([5000, 5010, 5020, 3, 13], [10, 10, None, 10]),
        ([10, 20, 30, 10, 20, 30], [10, 10, None, 10, 10]),
        ([5000, 5010, 0, 0, 5040, 5050], [10, None, None, None, 10]),
        ([5000, 5010, 0, 5030, 5040], [10, None, None, 10]),
        ([500, 510, 505, 497, 499, 0, 4], [10, -5, -8, 2, None, 4]),
        (
            [500, 510, "", 530, 540, "", "", "", 580, 590],
            [10, None, 10, 10, None, None, None, None, 10],
        ),
    ],
    ids=["roll-over", "16 bits", "reset", "hourly", "dropout", "one zero", "net", "holes"],
)
def test_a_counter_survives_resets_and_roll_overs(read, counts, steps):
    rows = (f"{900 * n},{count}" for n, count in enumerate(counts))
    expected = [("E", 900 * n, -4 * step) for n, step in enumerate(steps, 1) if step is not None]
    assert kilowatts(read(of_energy("counter"), "time,E", *rows)) == expected


@pytest.mark.parametrize(
    ("points", "complaint"),
    [
        (of_energy(""), "'kWh' is an energy: that needs `energy` in a point list"),
        (of_energy("counter", "kW"), "E is an energy: give it a unit such as kWh"),
        (of_energy("counter", ""), "E is an energy: give it a unit such as kWh"),
        (of_energy("total"), ":2: energy is 'total'"),
        (of_energy("counter", kind="q_injection"), "is no unit of q_injection"),
        ((f"{POINTS},sum", "E,angle,4,,,1,x"), ":2: angle readings do not add up"),
        (
            (f"{POINTS},sum", "E,injection,4,,,1,x", "F,injection,5,,,1,x"),
            ":3: the sum 'x' is of another place",
        ),
    ],
)
def test_a_faulty_sum_or_energy_is_refused(read, points, complaint):
    with pytest.raises(InputError, match=complaint):
        read(points, "time,E", "0,1", "900,2")


# Cells and rows


@pytest.mark.parametrize(
    ("points", "lines"),
    [
        (TWO, ("time,A", "0,1500", "1,1.5 MW", "2,1500000 W")),
        (TWO, ("time;A", "0;1.500 MW", "1;1.5 MW", "2;1500.0 kW")),
        (TWO, ("time,A (kW)", "0,1.5MW", "1,1500", "2,1500 kW")),
        (TWO, ("time,tag,value,unit", "0,A,1.5,MW", "1,A,1500,", "2,A,1500 kW,")),
        (
            None,
            (
                "time,kind,bus,value (kW),std",
                *(f"{n},injection,4,{v},10" for n, v in enumerate(["1.5 MW", 1500, "1.5e6 W"])),
            ),
        ),
    ],
)
def test_a_cell_may_have_its_own_unit_and_the_std_keeps_its_columns(read, points, lines):
    assert [(r.value, r.std) for r in read(points, *lines)] == [pytest.approx((1.5, 0.01))] * 3


@pytest.mark.parametrize("first", ["11 kV", "11"])
def test_a_scale_that_converts_a_cells_unit_is_applied_once(read, first):
    points = f"{POINTS},scale", f"V,voltage,4,,p.u.,0.01,{1 / 11}"
    found = read(points, "time,V", f"0,{first}", "1,11 kV")
    assert [each.value for each in found] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("points", "cell", "complaint"),
    [
        (TWO, "20 mW", "whose m may be milli or mega"),
        (TWO, "20 kV", "'kv' is no unit of injection"),
        (TWO, "20 kWh", "its column is in 'kW'"),
        ((POINTS, "A,injection,4,,,10"), "2 MW", "A has cells in several units"),
        ((f"{POINTS},scale", "A,injection,4,,MW,1%,0.001"), "2 MW", "A has cells in several units"),
    ],
)
def test_a_cell_whose_unit_leaves_a_doubt_is_refused(read, points, cell, complaint):
    with pytest.raises(InputError, match=f":3: .*{complaint}"):
        read(points, "time,A", "0,20 kW", f"1,{cell}")


@pytest.mark.parametrize(
    ("scaling", "cells"),
    [("1,-1", "2 3 0 1"), ("-1,1", "1 0 3 2"), ("1,", "closed Intermediate In_Transit open")],
)
def test_a_breaker_in_transit_is_no_reading(read, caplog, scaling, cells):
    rows = (f"{n},CB,{cell}" for n, cell in enumerate(cells.split()))
    found = read([f"{POINTS},sign,offset", f"CB,breaker,4,5,,,{scaling}"], "time,tag,value", *rows)
    assert [(each.time, each.value) for each in found] == [(0, 1), (3, 0)]
    assert "2 in transit" in caplog.text


@pytest.mark.parametrize(
    "lines",
    [
        (
            "time,A,B",
            "-----,--,--",
            f"{AT[0]},1,2",
            f"{AT[1]},3,",
            "=====",
            "Total,4,2",
            "Mean,2,2",
        ),
        ("When,A,B", "------", f"{AT[0]},1,2", f"{AT[1]},3,", "", "(2 rows affected)"),
        (
            "| time | A | B |",
            "|:--|--:|--:|",
            f"| {AT[0]} | 1 | 2 |",
            f"| {AT[1]} | 3 | |",
            "| Sum | 4 | 2 |",
        ),
        (
            " time | tag | value",
            "------+-----+------",
            *(f"{AT[s > 0]} | {t} | {v}" for t, s, v in EXPECTED),
            "(3 rows)",
        ),
        ("time;tag;value", *(f"{AT[s > 0]};{t};{v}" for t, s, v in EXPECTED), ";Summe;6"),
    ],
)
def test_rules_and_a_footer_are_passed_over(read, caplog, lines):
    assert kilowatts(read(TWO, *lines), NOON) == EXPECTED
    assert "taken for a footer" in caplog.text or "'Summe'" in caplog.text


def test_a_total_among_the_readings_is_still_a_fault(read):
    with pytest.raises(InputError, match=":3: time 'Total'"):
        read(TWO, "time,A,B", f"{AT[0]},1,2", "Total,1,2", f"{AT[1]},3,4")


# A series for a spreadsheet

DAY = "estimate", FEEDER / "grid.json", FEEDER / "day.csv", "--points", FEEDER / "points.csv"
DAY += "--model", "ac", "--series", 21600


def test_a_wide_file_has_a_row_for_each_time_and_the_chosen_columns(tmp_path):
    chosen = "voltage_kv@Solar Park", "loading@Primary-Station Road", "flow@5-4/1", "std_pu"
    call(*DAY, "-o", tmp_path / "day.csv", "--wide", *chosen)
    with (tmp_path / "day.csv").open(encoding="utf-8-sig") as file:
        titles, *rows = csv.reader(file)
    assert titles[:7] == [
        *("time", "verdict", "observable_buses", "voltage_kv 15 Solar Park"),
        *("loading_percent 2-3", "flow_mw 4-5", "std_pu 1 Infeed"),
    ]
    assert len(titles) == 6 + 17
    steps = [json.loads(line) for line in call(*DAY, "--json").stdout.splitlines()]
    for row, step in zip(rows, steps, strict=True):
        assert row[:3] == [step["label"], step["verdict"], "1"]
        true = step["buses"][14]["voltage_kv"], step["branches"][1]["loading_percent"]
        assert (float(row[3]), float(row[4])) == true
        assert row[5] == ""  # Nothing determines that flow.


@pytest.mark.parametrize(
    ("choice", "complaint"),
    [
        ("volts", "has no 'volts'"),
        ("voltage@99", "no bus 99"),
        ("flow@3", "as in 3-4"),
        ("flow@3-9", "no branch"),
    ],
)
def test_a_faulty_choice_of_columns_is_refused_before_the_work(tmp_path, choice, complaint):
    assert complaint in call(*DAY, "-o", tmp_path / "day.csv", "--wide", choice, status=2).stderr
    assert not (tmp_path / "day.csv").exists()
