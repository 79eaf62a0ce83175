"""A stored moment's case, solved by PYPOWER from a DC start, gives back what the fleet had said."""

import contextlib
import math
import random
from dataclasses import replace

import pytest
from pypower.idx_brch import BR_STATUS, BR_X
from pypower.idx_bus import BS

from edgebp import InputError, Reading, load_grid
from edgebp.measurement.models import AC
from edgebp.monitor.store.case import stored_case
from edgebp.monitor.store.database import NewMoment, Store
from harness.commands import call
from harness.equipped import BANK_BUS, BANK_MVAR, TRANSFORMER, EquippedCase, shunt, tap
from harness.needs import ROOT
from harness.saved_cases import error_pu, power_flow
from tests.monitor.logged import Logged

pytestmark = pytest.mark.slow


def last_of(path):
    with contextlib.closing(Store(path, writing=False)) as store:
        moment = store.before(math.inf)
        return store.state(moment), store.layout(moment.layout)


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old.db").write_bytes((ROOT / "tests/data/version-1.db").read_bytes())
    return path


def test_a_fleet_with_a_model_error_before_and_after_its_equipment_moves(tmp_path):
    path, out, rng, states = tmp_path / "run.db", tmp_path / "now.m", random.Random(1), []
    before, after = EquippedCase(), EquippedCase(position=3, sections=2)
    branches = [
        replace(b, reactance_pu=b.reactance_pu * rng.gauss(1, 0.05)) for b in after.grid.branches
    ]
    ends = Reading("breaker", 2, 1, to_bus=5), Reading("breaker", 5, 0, to_bus=2)
    with contextlib.closing(Store(path)) as store:
        grid = replace(after.grid, branches=branches)
        fleet = Logged(grid, store=store, model=AC, model_error=5)
        for case, moves in (before, ()), (after, (tap(3), shunt(2))), (None, ends):
            fleet.give(*moves, *(case.scada(rng=rng) if case else ()))
            fleet.news(4)
            states.append(fleet.board.state)
        fleet.board.past.flush()
    for state, sections, closed in zip(states, (1, 2, 2), (1, 1, 0), strict=True):
        done = call("export", path, "--to", state["time"] + 0.1, "--save-case", out)
        solved = power_flow(out)
        assert error_pu(solved, state["buses"]) < 1e-6
        assert solved["bus"][BANK_BUS - 1, BS] == pytest.approx(BANK_MVAR[sections], abs=0.5)
        assert solved["branch"][4, BR_STATUS] == closed
        assert solved["branch"][0, BR_X] != pytest.approx(branches[0].reactance_pu, rel=1e-3)
        assert "to fit the voltages" not in done.stderr
    assert "the verdict is suspect" in done.stderr and "open at one end" in done.stderr
    call("export", path, "--save-case", tmp_path / "now.json")
    assert load_grid(tmp_path / "now.json").branches[TRANSFORMER].tap_changers[0].position == 3


def test_every_moment_of_a_fleet_that_tracks_moving_loads(tmp_path):
    path, out, told = tmp_path / "run.db", tmp_path / "now.m", ""
    words = "--scenario", "events", "--simulate", "--agents", 3, "--duration", 22, "--model", "ac"
    call("emulate", *words, "--store", path)
    with contextlib.closing(Store(path, writing=False)) as store:
        moments = {moment.time: moment for moment in store.between(0, math.inf)}
        states = {time: store.state(moment) for time, moment in moments.items()}
    for time, state in states.items():
        if state["verdict"] == "good" and all(row["observable"] for row in state["buses"]):
            told += call("export", path, "--to", time, "--save-case", out).stderr
            assert error_pu(power_flow(out), state["buses"]) < 1e-6
    assert told.count("wrote the case") > 20 and "to fit the voltages" in told


def test_a_store_of_version_1(old, tmp_path):
    out, table = tmp_path / "now.m", tmp_path / "events.csv"
    done = call("export", old, "--save-case", out, "--what", "events", "-o", table, "--to", 4e9)
    solved = power_flow(out, ac=False)
    assert error_pu(solved, last_of(old)[0]["buses"]) < 1e-6 and not solved["branch"][3, BR_STATUS]
    assert "the last moment up to --to is " in done.stderr and table.exists()


def test_a_watcher_that_had_no_grid(old, tmp_path):
    (state, layout), path, out = last_of(old), tmp_path / "bare.db", tmp_path / "now.m"
    with contextlib.closing(Store(path)) as store:
        store.write([NewMoment(state["time"], 1, 0, layout | {"grid_file": None}, state)], [], {})
    words = "export", path, "--save-case", out
    assert "give the fleet's in --grid" in call(*words, status=2).stderr
    assert "grid is not ieee30, which lacks" in call(*words, "--grid", "ieee30", status=2).stderr
    assert not out.exists()
    call(*words, "--grid", "ieee14")
    assert error_pu(power_flow(out, ac=False), state["buses"]) < 1e-6


def test_old_values_missing_ones_and_wrong_figures_are_told(old):
    state, grid = last_of(old)[0], load_grid("ieee14")
    state["buses"][4]["live"] = False
    assert "agents' last words: bus 5" in stored_case(state, grid).doubts[-1]
    other = replace(
        grid, branches=[replace(grid.branches[0], reactance_pu=0.1), *grid.branches[1:]]
    )
    assert "p.u. from the estimate, at bus " in stored_case(state, other).doubts[-2]
    state["buses"][4]["angle_deg"] = None
    with pytest.raises(InputError, match="no agent had given an estimate of bus 5"):
        stored_case(state, grid)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("", "give -o FILE for a table, or --save-case FILE"),
        ("--save-case now.m --to 2001-01-01", "no estimates of that time: it goes from"),
        ("--save-case now.m --to 01/02/2026", "as 2026-01-02 or 2026-02-01\n"),
        ("--save-case now.m -o now.parquet", "end the name in .csv"),
        ("--save-case now.json -o now.json", "needs a file of its own"),
        ("--grid ieee14 -o now.csv", "give --save-case too"),
    ],
)
def test_bad_options_write_nothing(old, monkeypatch, words, complaint):
    monkeypatch.chdir(old.parent)
    assert complaint in call("export", old, *words.split(), status=2).stderr
    assert list(old.parent.iterdir()) == [old]
