"""The page's memory and its outages, in a real browser."""

# ruff: noqa: RUF001 (the page has real dashes and arrows)

import asyncio
import concurrent.futures
import contextlib
import json
import re
import signal
import subprocess
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from edgebp.emulation.clock import PlayClock
from edgebp.emulation.fleet import SimulatedFleet
from edgebp.emulation.orchestrator import Emulation
from edgebp.emulation.scenario import Scenario
from edgebp.emulation.watcher import EmulationWatcher
from edgebp.measurement.models import DC
from edgebp.measurement.prior import Prior
from edgebp.monitor.store.database import Store
from edgebp.protocol.plan import Plan, divide
from edgebp.quality.limits import Limits
from edgebp.runtime.broker import free_port
from harness.commands import EDGEBP, background, emulation, line_matching
from harness.watching import get, watch
from tests.monitor.feeders import FEEDER
from tests.monitor.logged import EVENING, IEEE14, Logged
from tests.monitor.pages import broker, drawn, field, pretend, publish
from tests.monitor.watched import estimate, reading, status

pytestmark = pytest.mark.slow


def no_broker():
    return "--broker", f"127.0.0.1:{free_port()}"


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    """A store of the scenario `events` from 20:00 UTC, whose watcher is down from 35 to 45 s."""
    path, plan = (
        tmp_path_factory.mktemp("night") / "night.db",
        Plan(Prior(IEEE14), divide(IEEE14, 2)),
    )
    timeline = Scenario("events").timeline(IEEE14, None, DC, dict)
    fleet, clock = SimulatedFleet(plan, timeline.age_step_s), PlayClock(timeline, 1, simulated=True)
    clock.start_s = clock.made_s = EVENING
    watchers = [EmulationWatcher(plan, fleet, clock, Limits(), store := Store(path))]

    def observe(snapshot):
        if snapshot.time_s == 35:
            watchers.pop().board.past.flush()
        elif snapshot.time_s == 45:
            clock.start_s += 45  # as the store's last moment is not after the start
            watchers.append(EmulationWatcher(plan, fleet, clock, Limits(), store))
            clock.start_s -= 45
            for name, agent in played.view.agents.items():  # as a broker retains them
                watchers[0].board.fleet.agents[name].breakers = agent.breakers
        for watcher in watchers:
            watcher.observe(snapshot)

    async def play():
        await fleet.open()
        await played.run()

    played = Emulation(plan, timeline, fleet, observers=[observe], clock=clock)
    with contextlib.closing(store), concurrent.futures.ThreadPoolExecutor() as thread:
        thread.submit(asyncio.run, play()).result()  # Playwright holds this thread's loop.
        watchers[0].board.finish(fleet.now())
    return path


def event(page, words):
    return page.locator("#events a").filter(has_text=words)


def test_a_night_with_a_restart_can_be_told_from_the_page_alone(page, night):
    with watch(*no_broker(), "--store", night) as (_, url):
        page.goto(url)
        page.get_by_label("verdicts too").uncheck()
        story = [
            "Branch 2-4 is reported open at bus 2 and bus 4. It carried 55.",
            "Line 2-4 is reported open, but the readings fit it being closed.",
            "The watcher has started again. Nothing was recorded for 1",
            "Changed during the gap: Branch 2-4 is reported closed.",
            "No longer found: Line 2-4",
            "Branch 6-13 is reported open",
            "Line 6-13 is reported open, but",
            "Branch 6-13 is reported closed.",
            "No longer found: Line 6-13",
            "The load at bus 3 has risen by 30.",
            "No meter at bus 3 has reported",
            "The meters at bus 3 report again",
            "The flow meter at bus 1 on line 1-2 reads 20",
            "No longer found: The flow meter at bus 1",
            "The watcher has stopped.",
        ]
        expect(event(page, "The verdict")).to_have_count(0)
        expect(page.locator("#events a")).to_contain_text(story[::-1])
        expect(page.locator("#events .day").last).to_have_text("Thu 11 Jun 2026")

        event(page, "It carried 55").click()
        expect(page.locator("#past")).to_contain_text("The past: Thu 11 Jun 2026, 20:00:16")
        expect(page.locator("#past")).to_contain_text("Now: ▲ No broker")
        expect(page.locator("#chosen")).to_have_text("Branch 2–4")
        expect(drawn(page, "2-4-1")).to_have_text("open")
        top = page.get_by_role("button", name="The moment before").bounding_box()["y"]
        page.get_by_role("button", name="The moment before").click()
        expect(field(page, "flow_mw")).to_contain_text(re.compile(r"^5[3-7]\.\d+ MW"))
        expect(page.locator("#verdict")).to_have_text("● good")
        assert page.get_by_role("button", name="The moment before").bounding_box()["y"] == top

        event(page, "No meter at bus 3").click()
        expect(field(page, "injection_mw")).to_contain_text(re.compile(r"^−12[2-8]\.\d+ MW"))
        expect(page.locator("#verdict")).to_contain_text(
            "Good, butAll meters at bus 3 have stopped"
        )
        chart = page.locator(".chart").filter(has_text="Injection").locator("> svg")
        expect(chart.locator("path.estimate")).to_have_attribute("d", re.compile("^M[^M]+M[^M]+$"))
        chart.click(position={"x": 60, "y": 60})  # near its start
        expect(field(page, "injection_mw")).to_contain_text(re.compile(r"^−9[1-7]\.\d+ MW"))

        page.get_by_label("Go to a date and time").fill("2026-06-11T20:00:40")
        expect(page.locator("#past")).to_contain_text(
            re.compile(r"Nothing was recorded at .* 20:00:40\. This is .* 20:00:3[34]")
        )
        expect(page.locator("#diagnosis")).to_contain_text("Line 2-4 is reported open")
        page.reload()
        expect(page.locator("#diagnosis")).to_contain_text("Line 2-4 is reported open")
        page.get_by_label("Time", exact=True).fill(str(int(EVENING) + 60))
        expect(drawn(page, "6-13-1")).to_have_text("open")
        page.get_by_role("button", name="Back to now").click()
        expect(page.locator("#verdict")).to_contain_text("▲ No broker")
        expect(page.locator("#past")).to_be_hidden()

        page.set_viewport_size({"width": 360, "height": 740})
        event(page, "It carried 18").click()
        expect(page.locator("#chosen")).to_have_text("Branch 6–13")
        for part in "#past", "#verdict", "#chosen":
            expect(page.locator(part)).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_every_event_can_be_reached_and_the_list_keeps_still_while_it_is_read(page, tmp_path):
    with contextlib.closing(Store(path := tmp_path / "days.db")) as store:
        fleet = Logged(store=store)
        fleet.news()
        fleet.board.finish(fleet.now)
        hourly = [
            {"number": n, "time": EVENING + 3600 * n, "event": "step", "text": f"Hour {n}."}
            for n in range(fleet.log.count + 1, 1251)
        ]
        store.write([], hourly, {})
    with broker() as address, watch("--broker", address, "--store", path) as (_, url):
        page.goto(url)
        rows = page.locator("#events a")
        expect(rows).to_have_count(100)
        page.goto(f"{url}?at={EVENING + 3600 * 200}")
        expect(rows.first).to_have_text("04:00:00▲ Hour 200.")
        expect(page.locator("#events .day").first).to_have_text("Sat 20 Jun 2026")
        page.get_by_role("button", name="Show earlier events").click()
        expect(rows.last).to_contain_text("Connected to the broker.")
        expect(rows).to_have_count(200)
        page.get_by_role("button", name="To the newest").click()

        read = event(page, "Hour 1230.")
        read.hover()
        place = read.bounding_box()
        publish(address, "ieee14/status/bus1", status(heartbeat_s=60))
        publish(address, "ieee14/estimate/bus1", estimate())
        newest = page.get_by_role("button", name=re.compile(r"^\d+ new$"))
        expect(newest).to_be_visible()
        assert read.bounding_box() == place
        newest.click()
        expect(event(page, "bus1 is online")).to_be_in_viewport()


def test_a_killed_watcher_goes_on_from_its_store_and_shows_no_other_runs_events(page, tmp_path):
    with emulation("--scenario", "none", "--agents", 1) as (_, address):
        words = "--broker", address, "--port", free_port()

        def switch(closed):
            sent = {"kind": "breaker", "bus": 2, "to_bus": 4, "value": closed}
            publish(address, "ieee14/reading/area1", sent)

        with watch(*words, "--store", tmp_path / "kept.db") as (process, url):
            page.goto(url)
            expect(event(page, "area1 is online")).to_be_visible()
            switch(0)
            expect(event(page, "Branch 2-4 is reported open")).to_be_visible()
            get(f"{url}page/past?at=0")  # which waits for the store
            process.kill()
        switch(1)
        with watch(*words, "--store", tmp_path / "kept.db"):
            expect(event(page, "during the gap: Branch 2-4 is reported closed")).to_be_visible()
            expect(event(page, "Branch 2-4 is reported open")).to_have_count(1)
            expect(event(page, "area1")).to_have_count(1)
        event(page, "Branch 2-4").first.hover()  # which otherwise holds the list still
        with watch(*words):
            expect(event(page, "Branch 2-4")).to_have_count(0)
            page.mouse.move(0, 0)
            expect(event(page, "area1 is online")).to_have_count(1)


STOPPING = """
version = 4
[[meters]]
kind = "flow"
scan_s = [0.5, 0.5]
std = 1
[[silences]]
buses = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
from_s = 7
"""


def test_the_banner_and_the_title_tell_of_stopped_meters_and_of_a_lost_fleet(page, tmp_path):
    (tmp_path / "stopping.toml").write_text(STOPPING)
    banner = page.locator("#verdict")
    with contextlib.ExitStack() as running:
        address = running.enter_context(brokers := contextlib.ExitStack()).enter_context(broker())
        _, url = running.enter_context(watch("--broker", address, "--grid", "ieee14"))
        page.goto(url)
        words = "--agents", 1, "--broker", address, "--scenario", tmp_path / "stopping.toml"
        with background(*EDGEBP, "emulate", *words, stdout=subprocess.DEVNULL):
            expect(banner).to_have_text("● good")
            expect(page).to_have_title("ieee14 · edgebp")
            expect(banner).to_have_text("▲ No readingsEvery meter has stopped.")
            expect(page).to_have_title("▲ No readings · ieee14 · edgebp")
            assert 'edgebp_outage{grid="ieee14",outage="readings"} 1.0' in get(f"{url}metrics")
            expect(page.locator("#diagram")).to_contain_text("no readings")
        expect(banner).to_contain_text("▲ No fleet")
        expect(banner).to_have_css("background-color", "rgb(196, 32, 26)")
        brokers.close()
        expect(banner).to_contain_text("▲ No broker")
        expect(page).to_have_title("▲ No broker · ieee14 · edgebp")


def test_a_rejected_meter_is_called_so(page):
    with broker() as address, watch("--broker", address) as (_, url):
        rejected = estimate(verdict="good", bad_data=[reading(rejected=True)])
        pretend(address, url, "north", status(), rejected, "two")
        page.goto(url)
        words = "The flow meter 'rtu' at bus 1 toward bus 2 is rejected"
        expect(page.locator("#verdict")).to_have_text(f"▲ Good, but{words}. ")
        expect(event(page, words)).to_be_visible()
        page.get_by_role("button", name="Branches").click()
        expect(page.locator("#listing tbody tr")).to_contain_text("meter rejected")


def test_a_replay_shows_its_own_time_and_its_limits_and_stays_when_it_ends(page, tmp_path):
    heading, *lines = (FEEDER / "day.csv").read_text().splitlines()
    (tmp_path / "evening.csv").write_text("\n".join([heading, *lines[72:81]]))  # 18:00 to 20:00
    words = FEEDER / "grid.json", "--readings", tmp_path / "evening.csv", "--speed", 1200
    words += "--points", FEEDER / "points.csv", "--forecast", FEEDER / "forecast.csv", "--watch"
    words += "--model", "ac", "--zero-injection", "--timezone", "Asia/Tokyo", "--agents", 1
    with background(*EDGEBP, "emulate", *words) as process:
        url = line_matching(process.stderr, r"its page stays at (\S+):")[1]
        line_matching(process.stdout, "^verdict: ")
        state = json.loads(get(f"{url}state.json"))
        assert datetime.fromtimestamp(state["ended"], UTC).hour == 20 - 9
        assert not any(bus["live"] for bus in state["buses"])

        page.goto(f"{url}#3-4")
        expect(page.locator("#past")).to_contain_text("ended. This is Thu 11 Jun 2026, 20:00:00")
        expect(event(page, "OVERLOAD: branch 3-4")).to_contain_text(re.compile("^18:"))
        expect(field(page, "loading_percent")).to_contain_text("overloaded")
        captions = ["Loading, %", "Current, A", "Flow, kW", "Reactive flow, kvar"]
        expect(page.locator("figcaption")).to_have_text(captions)
        rating_a = next(b["from_rating_a"] for b in state["branches"] if b["to_bus"] == 4)
        limits = page.locator(".chart text.limit")
        expect(limits).to_have_text(["limit 100.0", re.compile(rf"limit {rating_a:.0f}(\.0)?$")])
        expect(page.locator(".chart").first.locator(".time")).to_contain_text(["19:00", "20:00"])
        page.goto(f"{url}#4")
        expect(page.locator("figcaption").first).to_have_text("Voltage, kV")
        expect(limits).to_have_text(["limit 10.34", "limit 11.66"])
        page.get_by_label("Charts over").select_option("10 minutes")
        expect(page.locator(".chart").first.locator(".time").first).to_have_text(
            re.compile("^19:5")
        )

        process.send_signal(signal.SIGINT)
        assert process.wait() == 0 and "Traceback" not in process.stderr.read()
