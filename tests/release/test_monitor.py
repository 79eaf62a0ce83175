"""A program that reads a release's `watch` can read today's, which goes on with its event log."""

import asyncio
import contextlib
import json
import os
import re
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness import oracle
from harness.commands import EDGEBP, background, line_matching, until
from harness.fleets import RealFleet
from harness.release import SECOND
from harness.watching import get, state_when
from tests.monitor.watched import all_live
from tests.release.compare import assert_keeps
from tests.release.test_fleet import AREAS, GRID, OPEN_2_4, switched_scada

pytestmark = pytest.mark.slow

# These depend on when a watcher looks. Their fields must still be there.
FLEETING = {"time", "age_s", "messages_per_s", "sent", "received", "events", "passes_check"}
FLEETING |= {"reasons", "text", "notices"}  # and these are sentences for people


@contextlib.contextmanager
def watching(command, broker, *options):
    words = "watch", "--broker", broker.address, "--grid", "ieee14", *options
    with background(*command, *words) as process:
        yield line_matching(process.stdout, r"http://\S+")[0]


@pytest.fixture
def without_charts(tmp_path, monkeypatch):
    """The first release serves its page's charts from a package that is no longer a dependency.
    No page is opened here, so an empty one lets its `watch` start."""
    site = tmp_path / "site"
    (site / "youplot/vendor").mkdir(parents=True)
    (site / "youplot-1.0.0.dist-info").mkdir()
    (site / "youplot-1.0.0.dist-info/METADATA").write_text("Name: youplot\nVersion: 1.0.0\n")
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)


def lasting(value):
    if isinstance(value, dict):
        return {key: None if key in FLEETING else lasting(each) for key, each in value.items()}
    return list(map(lasting, value)) if isinstance(value, list) else value


def with_a_bad_meter():
    readings = [*switched_scada(), OPEN_2_4]
    return [replace(readings[0], value=readings[0].value + 30), *readings[1:]]


def series(url):
    families = text_string_to_metric_families(get(f"{url}metrics"))
    return {(s.name, *sorted(s.labels.items())) for family in families for s in family.samples}


@pytest.mark.usefixtures("without_charts")
async def test_the_state_and_the_metrics_keep_all_that_they_had(release, any_broker, tmp_path):
    """The release's watcher and fleet are set beside today's, on the same readings."""
    readings = with_a_bad_meter()
    exact, found = oracle.solve(GRID, readings), []

    def complete(state):
        with contextlib.suppress(AssertionError):
            assert all_live(state) and state["bad_data"] and state.get("diagnosis", True)
            assert all(a["current"] and a.get("passes_check", True) for a in state["agents"])
            assert all(a.get("verdict", "suspect") == "suspect" for a in state["agents"])
            assert sum(a["readings"] for a in state["agents"]) == len(readings) - 1
            oracle.assert_agrees(state, exact)
            # The audit comes a moment after the estimate, and then has to cross the tree.
            chi_square = (state["chi_square"] or {}).get("value")
            assert chi_square == pytest.approx(exact.chi_square, rel=1e-9)
            return True
        return False

    for version in release, None:
        (home := tmp_path / str(version)).mkdir()
        with watching(version.command() if version else EDGEBP, any_broker) as url:
            async with RealFleet(home, any_broker.address, areas=AREAS) as fleet:
                await fleet.start(*fleet.names, release=version)
                await fleet.feed(readings)
                heard = fleet.listeners[0].estimates
                await until(lambda heard=heard: all(e["audited"] for e in heard().values()))
                state = await asyncio.to_thread(state_when, url, complete)
                # No order of the readings is promised.
                state["readings"].sort(key=lambda r: (r["kind"], r["bus"], r["to_bus"] or 0))
                found.append((lasting(state), series(url)))
        await any_broker.kill()
        await any_broker.restart()
    (state_then, series_then), (state_now, series_now) = found
    assert_keeps(state_now, state_then)
    assert len(series_then) > 100 and sorted(series_then - series_now) == []


async def test_the_event_log_goes_on_in_the_second_releases_format(any_broker, tmp_path):
    log, readings, served = tmp_path / "events.jsonl", with_a_bad_meter(), []

    def events(since):
        return [json.loads(line) for line in re.findall(r".*\n", log.read_text()[since:])]

    def kinds(since):
        return {event["event"] for event in events(since)}

    written = [""]
    for version in SECOND, None:
        (home := tmp_path / str(version)).mkdir()
        since = len(written[-1])
        with watching(version.command() if version else EDGEBP, any_broker, "--log", log) as url:
            async with RealFleet(home, any_broker.address, areas=AREAS) as fleet:
                await fleet.start(*fleet.names, release=SECOND)
                await asyncio.to_thread(state_when, url, all_live)
                await fleet.feed(readings)
                wanted = {"broker", "agent", "verdict", "switching", "diagnosis"}
                await until(lambda since=since, wanted=wanted: kinds(since) >= wanted)
                served.append(json.loads(get(f"{url}events.json")))
        assert served[-1]["events"] == events(since)[: served[-1]["count"]]
        written.append(log.read_text())
        await any_broker.kill()
        await any_broker.restart()

    _, then, now = written
    assert now.startswith(then)
    assert served[0].keys() <= served[1].keys() and served[1]["version"] == served[0]["version"]
    for kind in wanted:
        old, new = (next(e for e in each["events"] if e["event"] == kind) for each in served)
        assert {key: type(new.get(key)) for key in old} == {key: type(old[key]) for key in old}
        assert new["version"] == old["version"]
        if kind in ("broker", "switching"):
            assert_keeps(lasting(new) | {"number": 0}, lasting(old) | {"number": 0})
