"""An agent's forecast file: how it is read, replaced while the agent runs, and checked."""

import asyncio
import contextlib
import sys
import time
from datetime import UTC, datetime
from itertools import product

import pytest

from edgebp import AgentService
from edgebp.errors import InputError
from edgebp.runtime import forecast as forecast_file
from edgebp.runtime.check import _check_forecast
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.finding import Verdict
from harness.commands import edgebp, run, until
from harness.needs import ROOT
from harness.provisioned import ProvisionedFleet, config_of, provision

FEEDER = ROOT / "examples/feeder/grid.json"
HOUR = 3600


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def rows(load_mw, start_s=-HOUR, end_s=HOUR, group="town"):
    """A steady load at buses 3 and 4, between two times that count from now."""
    times = [iso(int(time.time()) + each) for each in (start_s, end_s)]
    lines = (f"{t},injection,{bus},{group},0.125,{-load_mw}\n" for t in times for bus in (3, 4))
    return "time,kind,bus,group,std,value\n" + "".join(lines)


def configured(folder, text, **settings):
    (folder / "f.csv").write_text(text)
    own = {"name": "bus3", "grid": str(FEEDER), "forecast": "f.csv"}
    write_config(folder / "agent.toml", own | settings)
    return folder / "agent.toml"


class Following(contextlib.AsyncExitStack):
    """An agent that follows its file, and has no broker."""

    def __init__(self, path):
        super().__init__()
        self._service = AgentService(path)
        self.agent = self._service._agent

    async def __aenter__(self):
        self.callback(asyncio.create_task(self._service._forecast.follow(self.agent)).cancel)
        return self

    @property
    def load_mw(self):
        return -next(iter(self.agent.forecast.at(time.time()).values())).value

    @property
    def problems(self):
        return " ".join(self.agent.problems.recent(time.monotonic()))


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(forecast_file, "CHECK_S", 0.005)


@pytest.mark.parametrize(
    ("text", "words", "restarts"),
    [
        (lambda: rows(2).replace("-2", "much"), "f.csv:2: value is 'much'", True),
        (lambda: rows(2.75)[:-2], "f.csv: it seems half written", True),
        (lambda: "", "f.csv", True),
        (None, "f.csv: no such file", True),
        (lambda: rows(2, -2 * HOUR, -HOUR), "f.csv ran out at", True),
        (lambda: rows(2, HOUR, 2 * HOUR), "f.csv starts only at", True),
        (lambda: rows(2, group="other"), "groups are not those of the running plan", False),
    ],
    ids=["faulty", "cut", "empty", "missing", "past", "future", "regrouped"],
)
async def test_the_last_good_forecast_stays_in_use_until_the_file_is_mended(
    text, words, restarts, tmp_path, quick, caplog
):
    config, path = configured(tmp_path, rows(1)), tmp_path / "f.csv"
    async with Following(config) as running:
        await until((tmp_path / "bus3.state.forecast").exists)
        path.write_text(text()) if text else path.unlink()
        await until(lambda: words in running.problems)
        assert running.load_mw == 1 and "the last good forecast stays in use" in caplog.text
    async with Following(config) if restarts else running as running:
        await until(lambda: words in running.problems)
        assert running.load_mw == 1
        path.write_text(rows(3))
        await until(lambda: running.load_mw == 3 and not running.problems)


async def test_tomorrows_file_is_taken_when_its_time_comes(tmp_path, quick, monkeypatch):
    async with Following(configured(tmp_path, rows(1))) as running:
        (tmp_path / "f.csv").write_text(rows(2, HOUR, 3 * HOUR))
        await until(lambda: "starts only at" in running.problems)
        later = time.time() + 2 * HOUR
        monkeypatch.setattr(time, "time", lambda: later)
        await until(lambda: not running.problems)
        assert running.load_mw == 2


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"forecast": "gone.csv"}, "forecast: .*gone.csv: no such file"),
        ({"forecast": 5}, "forecast: must be text"),
        ({"timezone": "Mars"}, "timezone: .*give a name like Europe/Berlin"),
        ({"method": "loopy"}, "method: the loopy method takes no forecast"),
    ],
)
def test_a_fault_is_named_by_its_key(tmp_path, settings, complaint):
    with pytest.raises(InputError, match=f"agent.toml: {complaint}"):
        AgentService(configured(tmp_path, rows(1), **settings))


def test_times_are_in_the_files_zone(tmp_path):
    text = "time,kind,bus,value,std\n00:00,injection,3,0,1\n12:00,injection,3,-12,1\n"
    config = load_config(configured(tmp_path, text, timezone="+02:00"))
    assert [each.value for each in config.forecast.forecast.at(HOUR).values()] == [-3]


@pytest.mark.parametrize(
    ("span_s", "verdict", "words"),
    [
        ((-HOUR, 48 * HOUR), Verdict.OK, "runs out at"),
        ((-HOUR, HOUR), Verdict.NOTE, "runs out at"),
        ((-2 * HOUR, -HOUR), Verdict.FAIL, "ran out at"),
    ],
)
def test_the_check_says_when_the_forecast_runs_out(tmp_path, span_s, verdict, words):
    config = load_config(configured(tmp_path, text := rows(1, *span_s)))
    end = text.splitlines()[-1][:19].replace("T", " ")
    found = _check_forecast(config.forecast.forecast)
    assert found.verdict is verdict and f"for 2 buses, {words} {end} UTC" in found.text


def test_an_agent_without_a_forecast_or_a_history_loads_no_reader_of_tables():
    code = "import sys, edgebp.cli.agent as cli; cli.AgentService('nodes/bus4.toml');"
    code += "print(*sys.modules)"
    loaded = run(sys.executable, "-c", code.replace("nodes/", f"{ROOT.as_posix()}/nodes/"))
    assert "edgebp.runtime.service" in (modules := loaded.stdout.split())
    assert not {"edgebp.runtime.forecast", "edgebp.formats.forecast"} & set(modules)
    assert not {"edgebp.formats.readings", "edgebp.formats.tables.table", "statistics"} & set(
        modules
    )


@pytest.mark.slow
async def test_real_agents_follow_the_clock_a_new_file_and_a_death_until_it_runs_out(tmp_path):
    began_s = int(time.time())

    def ramp(mw_per_s, end_s):
        """Loads that rise from `began_s`. Rows 10 s apart give a new value each second."""
        places = product(range(end_s, began_s - 20, -10), (16, 17))
        lines = (f"{iso(t)},injection,{b},{mw_per_s * (began_s - t)},0.01\n" for t, b in places)
        return "time,kind,bus,value,std\n" + "".join(lines)

    def replace_file(text):
        for name in fleet.children:
            (fleet.folder / name / "forecast.csv").write_text(text)

    def row():
        return next(each for each in fleet.monitor.result()["branches"] if each["to_bus"] == 17)

    async def follows(mw_per_s):
        """Wait for three values in a row that are the ramp's at a whole second of the last few."""
        seen = set()

        def moved():
            second = began_s + (row()["flow_mw"] or 0) / mw_per_s
            if abs(second - round(second)) < 1e-4 and time.time() - 5 < second <= time.time():
                seen.add(round(second))
            return len(seen) == 3

        await until(moved)
        assert (row()["basis"], row()["std_mw"]) == ("forecast", pytest.approx(0.01))

    async def runs_out(after_s):
        def unused():
            return row()["basis"] == "none" and row()["flow_mw"] is not None

        replace_file(ramp(0.0037, end_s := int(time.time()) + after_s))
        await until(lambda: unused() or time.time() > end_s + 5)
        return unused()

    (tmp_path / "f.csv").write_text(ramp(0.001, began_s + 600))
    areas = {"town": range(1, 11), "moor": (11, 12, 13, 16), "end": (14, 15, 17)}
    substations = {name: {"buses": list(buses)} for name, buses in areas.items()}
    write_config(tmp_path / "assign.toml", {"substations": substations})
    options = "--assign", tmp_path / "assign.toml", "--forecast", tmp_path / "f.csv"
    async with ProvisionedFleet(provision(tmp_path / "fleet", *options, grid=FEEDER)) as fleet:
        checked = await asyncio.to_thread(
            edgebp, "agent", config_of(fleet.folder, "end"), "--check"
        )
        assert "note  forecast: " in checked.stdout
        await fleet.start()
        await follows(0.001)
        replace_file(ramp(0.0037, began_s + 600))
        await follows(0.0037)
        await fleet.kill("end")
        await until(lambda: row().get("stand_in"))
        await follows(0.0037)
        # A busy agent may read a file only when it has run out, and then keeps the last.
        assert await runs_out(4) or await runs_out(30)
        await until(lambda: "is not used: it ran out at" in str(fleet.monitor.online()))
