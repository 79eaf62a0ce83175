import asyncio
import json
import time
from pathlib import Path

import pytest

from edgebp import Reading, load_grid
from edgebp.measurement.prior import Prior
from edgebp.protocol.agent import Agent
from edgebp.protocol.plan import Plan, Rules
from edgebp.runtime.clock import Moment
from edgebp.runtime.state import StateFile, plan_saved
from harness.needs import ROOT, need

PLAN = Plan(Prior(load_grid("ieee14")))
VERSION_1 = ROOT / "tests/data/version-1.state"  # saved at Moment("one", 100, 2e9, True)


def fresh(name="bus4"):
    return Agent(PLAN, name, boot=1, now=time.monotonic())


async def keep_and_leave(state):
    keeping = asyncio.create_task(state.keep())
    await asyncio.sleep(0)
    keeping.cancel()
    await asyncio.wait([keeping])


async def save(path):
    agent = fresh()
    state = StateFile(path, agent)
    agent.feed(Reading("injection", 4, -47.8, 1.0, meter="é"), time.monotonic())
    agent.feed(Reading("breaker", 4, 0, to_bus=5), time.monotonic())
    await keep_and_leave(state)
    return agent


def restored(path, name="bus4"):
    agent = fresh(name)
    StateFile(path, agent).restore()
    return agent


@pytest.mark.parametrize(
    ("later", "downtime_s"),
    [
        (Moment("one", 130.0, 5.0, False), 30),  # the wall clock does not matter within one boot
        (Moment("two", 9.0, 2e9 + 45, True), 45),
        (Moment("two", 9.0, 2e9 + 45, False), None),
        (Moment("two", 9.0, 2e9 - 45, True), None),
        (Moment("one", 200.0, 2e9, True), None),  # known, but past their lifetime
    ],
)
def test_a_version_1_file_gives_breakers_and_readings_aged_by_the_downtime(
    monkeypatch, tmp_path, later, downtime_s
):
    (tmp_path / "bus4.state").write_bytes(VERSION_1.read_bytes())
    monkeypatch.setattr(Moment, "now", lambda: later)
    agent = restored(tmp_path / "bus4.state")
    assert not agent.equipment.grid_state.closed(PLAN.grid.find_branch(4, 5))
    variances = [meter.variance for meter in agent.home.area.meters]
    expected = [1 + 99 * downtime_s / 60] if downtime_s else []
    assert variances == pytest.approx(expected, rel=1e-3)


async def test_what_is_saved_on_leaving_comes_back(tmp_path):
    await save(tmp_path / "bus4.state")
    (meter,) = restored(tmp_path / "bus4.state").home.area.meters
    assert (meter.reading.value, meter.reading.meter) == (-47.8, "é")
    assert [path.name for path in tmp_path.iterdir()] == ["bus4.state"]


@pytest.mark.parametrize(
    ("damage", "name", "cause"),
    [
        (lambda data: data[:50], "bus4", "not JSON"),
        (lambda data: bytes(len(data)), "bus4", "not JSON"),
        (lambda data: data.replace(b"-47.8", b"-97.8"), "bus4", "checksum"),
        (lambda data: json.dumps(json.loads(data) | {"version": 2}).encode(), "bus4", "version 2"),
        (lambda data: data, "bus5", "that of bus4"),
    ],
)
def test_an_unusable_file_is_set_aside_with_a_warning(tmp_path, caplog, damage, name, cause):
    damaged = damage(VERSION_1.read_bytes())
    for _ in range(2):
        (tmp_path / "a.state").write_bytes(damaged)
        assert not restored(tmp_path / "a.state", name).equipment.states
    assert cause in caplog.text
    kept = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert kept == {"a.state.damaged-1": damaged, "a.state.damaged-2": damaged}


async def test_a_full_disk_keeps_the_old_file_and_shows_in_the_status(tmp_path):
    need(Path("/dev/full").exists(), "/dev/full")
    (tmp_path / "a.state").write_text("old")
    (tmp_path / "a.state.partial").symlink_to("/dev/full")
    agent = await save(tmp_path / "a.state")
    assert "No space left" in agent.problems.recent(time.monotonic())[0]
    assert (tmp_path / "a.state").read_text() == "old"


async def test_the_plan_is_saved_even_with_no_readings_and_again_when_it_changes(tmp_path):
    for plan in PLAN, Plan(PLAN.prior, rules=Rules(threshold=5)):
        state = StateFile(tmp_path / "a.state", Agent(plan, "bus4", boot=1, now=time.monotonic()))
        state.restore()
        await keep_and_leave(state)
        assert plan_saved(tmp_path / "a.state", "unsaid") == plan.fingerprint_hex


async def test_an_hour_of_changes_is_saved_twice_a_minute(tmp_path):
    await save(tmp_path / "a.state")
    agent = fresh()
    state = StateFile(tmp_path / "a.state", agent)
    state.restore()
    assert not state.due(0)
    agent.feed(Reading("injection", 4, 1.0, 1.0), 0)
    assert sum(map(state.due, range(3600))) == 120 + 3


@pytest.mark.parametrize(("last_mw", "saves"), [(0.0, 120 + 3), (40.0, 360 + 120 + 6)])
async def test_a_widening_is_saved_as_often_as_a_breaker(tmp_path, last_mw, saves):
    await save(tmp_path / "a.state")
    agent, now = fresh(), time.monotonic()
    state = StateFile(tmp_path / "a.state", agent)
    state.restore()
    agent.feed(Reading("flow", 4, 1.0, 1.0, to_bus=7), now)
    for second, mw in enumerate([0.0] * 5 + [last_mw] * 2):
        agent.feed(Reading("injection", 4, mw, 1.0), now + second)
    assert sum(map(state.due, range(3600))) == saves
