"""The page in a real browser, with real agents on a real broker."""

# ruff: noqa: RUF001 (the page has real dashes and apostrophes)

import contextlib
import math
import os
import re
import signal
import subprocess
from dataclasses import replace
from itertools import combinations

import psutil
import pytest
from playwright.sync_api import expect

from edgebp.formats.grids.load import load_grid
from edgebp.formats.readings import read_readings
from edgebp.protocol.plan import divide
from edgebp.protocol.wire.documents import dump_readings
from edgebp.runtime.config import write_config
from edgebp.transport.mqtt import Address
from harness.commands import EDGEBP, background, line_matching
from harness.needs import ROOT
from harness.watching import state_when, watch
from tests.monitor.feeders import feeder_at
from tests.monitor.pages import boxes, broker, drawn, field, pretend, publish
from tests.monitor.watched import (
    MARKUP,
    ac_estimate,
    all_live,
    estimate,
    positions,
    rated_estimate,
    reading,
    status,
)

# With four agents, bus 2 is in area1.
METERS = """
version = 1
[[meters]]
kind = "injection"
every_s = 1
std = 1
noise = false
[[meters]]
kind = "flow"
every_s = 1
std = 1
noise = false
"""


@contextlib.contextmanager
def watched_emulation(*args):
    command = *EDGEBP, "emulate", "--watch", "--agents", 4, *args
    with background(*command, stdout=subprocess.DEVNULL) as process:
        address = Address.parse(line_matching(process.stderr, r"mqtt://\S+")[0])
        url = line_matching(process.stderr, r"http://\S+")[0]
        state_when(url, all_live)
        yield process, address, url


def click_on(page, key):
    """The diagram is drawn afresh several times a second, so no element waits to be clicked."""
    expect(drawn(page, key)).to_be_attached()
    script = "key => document.querySelector(`[data-key='${key}']`).getBoundingClientRect().toJSON()"
    box = page.evaluate(script, key)
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def test_readings_change_values_get_flagged_and_open_a_breaker(page):
    with watched_emulation("--scenario", "none") as (_, address, url):
        agents = state_when(url, all_live)["agents"]
        owner = {bus: agent["name"] for agent in agents for bus in agent["buses"]}

        def send(kind, bus, to_bus, value, **more):
            sent = {"kind": kind, "bus": bus, "to_bus": to_bus, "value": value, "std": 1} | more
            publish(address, f"ieee14/reading/{owner[bus]}", sent | {"lifetime_s": "inf"})

        page.goto(url)
        expect(drawn(page, 2)).to_have_class("bus unobservable")
        expect(drawn(page, 2)).to_contain_text("?")
        send("flow", 1, 2, 100)
        expect(drawn(page, "1-2-1")).to_have_text("100.0")
        expect(drawn(page, 2)).to_have_text("2−3.39°")
        expect(drawn(page, 2)).to_have_class("bus live")

        send("flow", 2, 1, -100)
        send("flow", 1, 2, 130, meter=MARKUP)
        worst = page.locator("#suspects tbody tr").first
        expect(worst).to_contain_text(f"flow 1–2 {MARKUP}130.0 MW20.0▲ 24.5")
        expect(page.locator("#diagram .suspect")).to_be_attached()
        expect(page.locator("#chi-square")).to_contain_text("failed")
        worst.get_by_role("link").click()
        expect(page.locator("#chosen")).to_have_text("Branch 1–2")
        expect(page.locator("#readings tbody tr")).to_have_count(3)
        expect(page.locator("img")).to_have_count(0)

        send("breaker", 5, 4, 0)
        expect(drawn(page, "4-5-1")).to_have_text("open")
        expect(page.locator("#diagram .breaker")).to_be_attached()
        page.get_by_role("combobox", name="Find").fill("5-4")
        page.keyboard.press("Enter")
        expect(page.locator("#values")).to_contain_text("Open at bus 5")


@pytest.mark.slow
def test_a_killed_agent_shows_as_silent_and_recovers(page, tmp_path):
    (tmp_path / "meters.toml").write_text(METERS)
    with contextlib.ExitStack() as running:
        emulation = watched_emulation("--scenario", tmp_path / "meters.toml")
        process, address, url = running.enter_context(emulation)
        page.goto(url)
        agent = page.locator("[data-agent=area1]")
        expect(agent).to_contain_text("online")
        children = psutil.Process(process.pid).children()
        next(child for child in children if child.cmdline()[-1].endswith("area1.toml")).kill()
        expect(agent).to_contain_text(re.compile(r"silent.*, hosted by area\d"))
        expect(page.locator("#online")).to_contain_text("3 of 4")
        click_on(page, 2)
        expect(page.locator("#values")).to_contain_text("stands in for area1")
        expect(page.locator("#diagram .silent")).to_be_attached()

        areas = divide(load_grid("ieee14"), 4)
        settings = {"name": "area1", "grid": "ieee14", "broker": str(address), "areas": areas}
        write_config(tmp_path / "area1.toml", settings)
        running.enter_context(background(*EDGEBP, "agent", tmp_path / "area1.toml"))
        expect(agent).to_contain_text("online")
        expect(page.locator("#values")).to_contain_text("Live from area1")
        expect(page.locator("#diagram .silent")).not_to_be_attached()
        expect(page.locator("#charts").get_by_text("truth").first).to_be_visible()
        for chart in "Angle, degrees", "Injection, MW":
            truth = page.get_by_label(f"{chart}, over time").locator(".truth")
            expect(truth).to_have_attribute("d", re.compile("L"))
        history = page.request.get(f"{url}page/detail/2").json()["history"]["angle_deg"]
        assert history["truth"][-1] == pytest.approx(-5.012, abs=1e-3)
        assert history["value"][-1] == pytest.approx(history["truth"][-1])

        page.get_by_label("Agents’ tree").check()
        expect(page.locator("#diagram .area")).to_have_count(4)
        expect(page.locator("#diagram .tree")).to_have_attribute("d", re.compile("^(M[^M]+){3}$"))


def test_markup_stays_text_and_ac_values_are_shown(page):
    source = {"name": MARKUP, "type": MARKUP, "state": "failed", "problem": MARKUP}
    source["warning"] = f"beware {MARKUP}"
    said = status(model="ac", sources=[source], problems=[MARKUP])
    with broker() as address, watch("--broker", address) as (_, url):
        pretend(address, url, MARKUP, said, ac_estimate(bad_data=[reading(kind=MARKUP)]))
        publish(address, f"{MARKUP}/estimate/other", estimate({"bus": MARKUP}))
        publish(address, f"{MARKUP}/status/other", MARKUP.encode())
        state_when(url, lambda state: state["unusable_payloads"] == 2)
        page.goto(f"{url}#1")
        expect(page.locator("#grid")).to_have_text(MARKUP)
        expect(page.locator("#agents")).to_contain_text(f"{MARKUP} ({MARKUP}): failed, {MARKUP}")
        expect(page.locator("#agents")).to_contain_text(f"{MARKUP}: beware {MARKUP}")
        expect(page.locator("#suspects")).to_contain_text(MARKUP)
        expect(page.locator("#values")).to_contain_text(f"Live from {MARKUP}")
        expect(page.locator("img")).to_have_count(0)

        expect(page.locator("#convergence")).to_have_text("tracking")
        expect(
            page.locator("#overloaded, #overloads, #overload-key").filter(visible=True)
        ).to_have_count(0)
        expect(page.locator("#values dt")).to_have_text(["Angle", "Voltage", "Voltage limits"])
        expect(drawn(page, 1)).to_contain_text("1.045")
        expect(drawn(page, "1-2-1")).to_have_text("50.0−j12.5")
        expect(page.locator("#readings")).to_contain_text("1.046 p.u.")
        expect(page.locator("figcaption")).to_have_text(["Voltage, p.u.", "Angle, degrees"])
        publish(address, f"{MARKUP}/estimate/{MARKUP}", ac_estimate(step=0.5))
        expect(page.locator("#convergence")).to_contain_text("not converged")


@pytest.mark.slow
def test_the_banner_follows_the_verdict_and_its_reasons_stay_text(page):
    with broker() as address, watch("--broker", address) as (_, url):
        pretend(address, url, MARKUP, status(), estimate(verdict="good", bad_data=[]))
        page.goto(f"{url}#1-2-1")
        banner, agents = page.locator("#verdict"), page.locator("#agents")
        expect(banner).to_have_text("● good")
        expect(page).to_have_title(f"{MARKUP} · edgebp")
        top = page.locator("#map").bounding_box()["y"]

        def says(**changes):
            publish(address, f"{MARKUP}/estimate/{MARKUP}", estimate(**{"bad_data": []} | changes))

        says(verdict="suspect", reasons=[MARKUP, "Very long. " * 15])
        expect(banner).to_contain_text(f"▲ suspect{MARKUP} Very long.")
        expect(agents).to_contain_text("online, estimate suspect")
        expect(page).to_have_title(f"▲ {MARKUP} · edgebp")
        assert page.locator("#map").bounding_box()["y"] == pytest.approx(top, abs=1)

        says(verdict="good", bad_data=[reading()])  # which may be chance
        expect(page.locator("#flagged")).to_have_text("1")
        expect(page).to_have_title(f"{MARKUP} · edgebp")
        expect(page.locator("#suspects .caution")).to_have_count(1)

        jumped = [reading(unconfirmed=True)]
        says(verdict="settling", reasons=["Wait."], bad_data=jumped, branch={"presumed_open": True})
        expect(banner).to_have_text("◐ settlingWait.")
        expect(agents).to_contain_text("online, estimate settling")
        expect(page.locator("#suspects")).to_contain_text("unconfirmed")
        expect(page.locator("#values")).to_contain_text("Perhaps open")

        says()
        expect(banner).to_contain_text(f"● good{MARKUP} runs an older release")
        expect(page.locator("img")).to_have_count(0)
        page.route("**/page/state", lambda route: route.abort())
        expect(banner).to_have_text("○ unknown")


@pytest.mark.slow
def test_a_dc_fleet_with_a_model_error_shows_its_estimated_tap_and_its_convergence(page):
    tapped = estimate(branch={"tap_position": -3, "tap_position_std": 0.5}, converged=True, step=0)
    with broker() as address, watch("--broker", address) as (_, url):
        pretend(address, url, "north", status(model_error=5), tapped)
        page.goto(url)
        expect(page.locator("#convergence")).to_have_text("converged")
        expect(page.locator("#off-limits")).not_to_be_attached()
        page.get_by_role("button", name="Zoom in").click()
        expect(page.locator("#diagram .caption")).to_have_text("tap ≈−3")
        page.goto(f"{url}#1-2-1")
        expect(page.locator("#values")).to_contain_text("Tap, estimated−3 ± 1.0 (95%)")


@pytest.mark.slow
def test_an_overload_is_pointed_out_only_while_it_is_known(page):
    currents = [reading(kind="current", value=216.4), reading(kind="current_angle", value=-12)]
    with broker() as address, watch("--broker", address) as (_, url):
        pretend(address, url, "north", status(model="ac"), rated_estimate(readings=currents))
        publish(address, f"{MARKUP}/breaker/north", positions())
        page.goto(url)
        summary, badge = page.locator("#overloaded"), page.locator("#diagram .badge")
        expect(summary).to_have_text("▲ 1")
        expect(badge).to_have_text("125%")
        expect(page.locator("#diagram .overload")).to_be_attached()
        page.get_by_role("button", name="Zoom in").click()
        expect(page.locator("#diagram .caption")).to_have_text("Hill line, tap −3")
        expect(drawn(page, 2)).to_have_text("South Hill2−5.00°137.9 kV")
        page.locator("#overloads").get_by_role("link").click()
        expect(page.locator("#chosen")).to_have_text("Branch 1–2 · Hill line")
        expect(field(page, "loading_percent")).to_have_text("125.0% ± 6.7 (95%) overloaded")
        expect(field(page, "current_a")).to_have_text("216 A")
        expect(page.locator("#values")).to_contain_text("Tap, read at bus 1−3")
        expect(page.locator("#readings")).to_contain_text("current 1–2 rtuHill line216 A")
        expect(page.locator("#readings")).to_contain_text("angle 1–2 rtuHill line−12.00°")
        click_on(page, 2)
        expect(field(page, "injection_mw")).to_have_text("−21.70 MW ± 0.98 (95%)")
        expect(field(page, "voltage_kv")).to_have_text("137.94 kV ± 2.59 (95%)")
        expect(page.locator("#values")).to_contain_text("Shunt 12 sections in")

        page.route("**/page/state", lambda route: route.abort())
        expect(summary).to_have_text("unknown")
        expect(badge).not_to_be_attached()
        page.unroute("**/page/state")
        expect(badge).to_be_attached()

        blind = {"injection_observable": False, "voltage_observable": False}
        publish(address, f"{MARKUP}/estimate/north", rated_estimate(blind, {"q_observable": False}))
        expect(summary).to_have_text("unknown")
        expect(page.locator("#diagram :is(.badge, .overload)")).to_have_count(0)
        expect(page.locator("#overloads")).to_be_hidden()
        expect(drawn(page, 2)).to_contain_text("? kV")
        for name in "injection_mw", "voltage_kv":
            expect(field(page, name)).to_have_text("unknown")
        page.goto(f"{url}#1-2-1")
        for name in "loading_percent", "current_a":
            expect(field(page, name)).to_have_text("unknown")

        publish(address, f"{MARKUP}/estimate/north", rated_estimate(branch={"energised_from": 1}))
        expect(page.locator("#values")).to_contain_text("Open at bus 2, and energised from bus 1.")
        expect(drawn(page, "1-2-1")).to_have_text("openat 2")


@pytest.mark.slow
def test_the_search_takes_names_and_they_stay_text(page):
    buses = ["Saint-Ouen 400", "Saint-Ouen 225", "1", MARKUP + "W" * 200, "Bus 1"]
    branches = {(1, 2, 1): "T1", (1, 2, 2): "T12", (2, 3, 1): None, (3, 4, 1): "</text>(*"}
    named = estimate()
    named["buses"] = [named["buses"][0] | {"bus": n, "name": s} for n, s in enumerate(buses, 1)]
    named["branches"] = [
        named["branches"][0] | {"bus": a, "to_bus": b, "circuit": circuit, "name": name}
        for (a, b, circuit), name in branches.items()
    ]
    page.set_viewport_size({"width": 360, "height": 740})
    with broker() as address, watch("--broker", address) as (_, url):
        pretend(address, url, "north", status(), named)
        page.goto(url)
        expect(drawn(page, 4)).to_contain_text("…")
        listed = page.locator("#matches a")

        def find(text):
            page.evaluate("location.hash = ''")
            page.get_by_role("combobox", name="Find").fill(text)
            page.keyboard.press("Enter")
            return page.evaluate("location.hash")[1:]

        wanted = {"ouen  225": "2", "1": "1", "bus 1": "5", "bus 2": "2", "t1": "1-2-1"}
        wanted |= {
            "2-1-2": "1-2-2",
            "saint-ouen 225-3": "2-3-1",
            "ouen 400 - ouen 225/t12": "1-2-2",
        }
        wanted |= {"(*": "3-4-1", "T3": ""}
        assert {text: find(text) for text in wanted} == wanted
        assert find("ouen") == ""
        expect(listed).to_have_text(["Bus 1 Saint-Ouen 400", "Bus 2 Saint-Ouen 225"])
        listed.last.click()
        expect(page.locator("#chosen")).to_have_text("Bus 2 · Saint-Ouen 225")
        expect(listed).to_have_count(0)

        assert find("<img") == "4"
        page.get_by_role("combobox", name="Find").fill("<")
        expect(listed).to_contain_text([MARKUP, "</text>"])
        expect(page.locator("#chosen")).to_contain_text(MARKUP)
        expect(page.locator("img")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.slow
def test_a_real_ac_fleet_shows_which_voltages_are_observable(page):
    with watched_emulation("--model", "ac", "--scenario", "none") as (_, address, url):
        page.goto(url)
        expect(drawn(page, "1")).to_contain_text("1.060?")
        assert "\nedgebp_bus_voltage_pu{" not in page.request.get(f"{url}metrics").text()
        voltage = {"kind": "voltage", "bus": 1, "value": 1.02, "std": 1e-4, "lifetime_s": "inf"}
        publish(address, "ieee14/reading/area1", voltage)
        expect(drawn(page, "1")).to_have_text(re.compile(r"1\.020$"))
        assert page.request.get(f"{url}metrics").text().count("\nedgebp_bus_voltage_pu{") == 1

        screen, terminal = os.openpty()
        command = *EDGEBP, "watch", "--terminal", "--broker", address
        with background(*command, stdout=terminal, env=os.environ | {"TERM": "xterm"}):
            os.close(terminal)
            with open(screen, errors="replace") as shown:  # noqa: PTH123
                line_matching(shown, r"1\.02000")


@pytest.mark.slow
def test_values_look_old_when_the_server_or_the_broker_is_lost(page):
    with contextlib.ExitStack() as running:
        address = running.enter_context(broker())
        with watch("--broker", address) as (process, url):
            pretend(address, url, "north", status(), estimate())
            page.goto(url)
            notices, bus = page.locator("#notices"), drawn(page, 2)
            expect(bus).to_have_class("bus live")

            os.kill(process.pid, signal.SIGSTOP)  # requests hang, and do not fail
            try:
                expect(notices).to_contain_text("No answer from the dashboard’s server")
                expect(bus).to_have_class("bus old")
            finally:
                os.kill(process.pid, signal.SIGCONT)
            expect(bus).to_have_class("bus live")
            expect(notices).to_be_empty()

            running.close()
            expect(notices).to_contain_text("No connection to the broker")
            expect(bus).to_have_class("bus old")
            expect(page.locator("[data-agent=north]")).to_contain_text("unknown")
            with broker(address.port):
                state_when(url, lambda state: state["broker"]["connected"])
                pretend(address, url, "north", status(beat=2), estimate({"angle_deg": -7}, beat=2))
                expect(bus).to_have_text("2−7.00°")
                expect(bus).to_have_class("bus live")


@pytest.mark.slow
def test_a_large_grid_zooms_and_pans_on_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    with broker() as address, watch("--broker", address, "--grid", "ieee118") as (_, url):
        page.goto(url)
        expect(page.locator("#notices")).to_contain_text("No agent of this grid is heard")
        expect(page.locator("#diagram .dot")).to_be_attached()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.get_by_role("combobox", name="Find").fill("69")
        page.keyboard.press("Enter")
        expect(drawn(page, 69)).to_contain_text("69 ref")
        expect(drawn(page, 1)).not_to_be_attached()
        x, y = map(float, re.findall(r"[\d.]+", drawn(page, 69).get_attribute("transform")))
        page.mouse.move(100, 400)
        page.mouse.down()
        page.mouse.move(150, 400)
        page.mouse.up()
        expect(drawn(page, 69)).to_have_attribute("transform", f"translate({x + 50:.1f} {y:.1f})")
        page.get_by_role("button", name="Fit").click()
        expect(page.locator("#diagram .dot")).to_be_attached()


@pytest.fixture(scope="module")
def charted_url():
    with broker() as address, watch("--broker", address) as (_, url):
        pretend(address, url, "north", status(), estimate())
        yield url


def chart_of(page, url, value, std, truth):
    """Bus 2's chart, given this history at ten seconds a sample, ending at 12:00:00 UTC."""
    times = [12 * 3600 - 10 * n for n in reversed(range(len(value)))]
    history = {"time": times, "verdict": ["good"] * len(times)}
    history["angle_deg"] = {"value": value, "std": std, "truth": truth}
    detail = {"readings": [], "history": history}
    page.route("**/page/detail/2?*", lambda route: route.fulfill(json=detail))
    page.goto(f"{url}#2")
    expect(page.locator(".chart li").first).to_be_visible()
    return page.locator(".chart > svg")


def strokes(chart, name):
    """The points of each unbroken part of a line, in pixels."""
    parts = chart.evaluate(f"chart => chart.querySelector('.{name}').getAttribute('d')").split("M")
    points = (re.findall(r"(-?[\d.]+) (-?[\d.]+)", part) for part in parts[1:])
    return [[(float(x), float(y)) for x, y in part] for part in points]


def test_a_chart_draws_to_its_axes_and_leaves_gaps(page, charted_url):
    value, std = [1, 2, None, 3, 4, 4, 2], [0.5, 0.5, None, 1, None, None, 0.5]
    chart = chart_of(page, charted_url, value, std, truth=[2] * 7)
    expect(chart.locator(".value")).to_have_text(["0", "2", "4"])
    zero, two, _ = (float(tick.get_attribute("y")) for tick in chart.locator(".value").all())

    def values(name):
        parts = strokes(chart, name)
        return [[round(2 * (y - zero) / (two - zero), 2) for _, y in part] for part in parts]

    assert values("estimate") == [[1, 2], [3], [2]]
    assert values("guess") == [[4, 4]]
    assert values("truth") == [[2] * 7]
    assert values("band") == [[1.98, 2.98, 1.02, 0.02], [4.96, 1.04], [2.98, 1.02]]
    xs = [x for x, _ in strokes(chart, "truth")[0]]
    times = chart.locator(".time")
    expect(times).to_have_text([re.compile(f":{s}$") for s in ("00", "30", "00")])
    ticks = [float(tick.get_attribute("x")) for tick in times.all()]
    assert ticks == pytest.approx(xs[::3], abs=0.1)


def test_a_chart_reads_off_a_moment_and_fits_its_page(page, charted_url):
    chart = chart_of(page, charted_url, [1, None, 3, 4], [0.5, None, None, 1], [2, 2, 2, None])
    figures = page.locator(".chart li b")
    expected = [["1.000 ± 0.980", "2.000"], ["2.000"], ["3.000", "2.000"]]
    for (x, y), texts, s in zip(strokes(chart, "truth")[0], expected, (30, 40, 50), strict=True):
        chart.hover(position={"x": x + 9, "y": y})
        expect(figures).to_have_text(texts)
        expect(chart.locator(".moment")).to_have_text(re.compile(f":{s}$"))
    page.mouse.move(0, 0)
    expect(figures).to_have_count(0)

    page.route("**/page/detail/2?*", lambda route: route.abort())  # so that only resizing redraws
    for width in 800, 320:
        page.set_viewport_size({"width": width, "height": 740})
        expect(chart.locator(".estimate")).to_have_attribute("d", re.compile(f"M{width - 56}"))
        assert page.evaluate("document.documentElement.scrollWidth") == width


@pytest.mark.parametrize(
    ("value", "labels"),
    [(None, []), (0, ["−0.010", "−0.005", "0.000", "0.005", "0.010"]), (-1e30, ["−1.0e+30"])],
)
def test_a_chart_of_one_value_or_none_is_sound(page, charted_url, value, labels):
    chart = chart_of(page, charted_url, [value], [0], [None])
    expect(page.locator(".chart li")).to_have_text(["estimate, 95% band"])
    assert set(chart.locator(".value").all_text_contents()) == set(labels)
    assert "NaN" not in chart.inner_html()


@pytest.mark.slow
def test_a_wrong_breaker_is_diagnosed_and_logged(page):
    readings = read_readings(ROOT / "examples" / "readings.csv", load_grid("ieee14"))
    with watched_emulation("--scenario", "none") as (_, address, url):
        agents = state_when(url, all_live)["agents"]
        owner = {bus: agent["name"] for agent in agents for bus in agent["buses"]}

        def scan():
            for each in readings:
                lasting = replace(each, meter=MARKUP, lifetime_s=math.inf)
                publish(address, f"ieee14/reading/{owner[each.bus]}", dump_readings([lasting]))

        scan()
        page.goto(url)
        events, diagnosis = page.locator("#events"), page.locator("#diagnosis")
        expect(events).to_contain_text("The verdict is good.")
        expect(diagnosis).to_be_hidden()

        breaker = {"kind": "breaker", "bus": 2, "to_bus": 4}
        publish(address, f"ieee14/reading/{owner[2]}", breaker | {"value": 0})
        cause = "Line 2-4 is reported open, but the readings fit it being closed."
        expect(events).to_contain_text("Branch 2-4 is reported open at bus 2.")
        scan()
        expect(diagnosis).to_contain_text(cause)
        expect(page.locator("#verdict")).to_contain_text(f"suspect{cause}")
        expect(events).to_contain_text(cause)
        diagnosis.get_by_role("link").first.click()
        expect(page.locator("#chosen")).to_have_text("Branch 2–4")
        page.get_by_role("button", name="Branches").click()
        expect(page.locator("#listing tbody tr").first).to_contain_text("2–4likely cause, open")
        expect(page.locator("img")).to_have_count(0)


def cells(page, column):
    return page.locator(f"#listing tbody td:nth-child({column})")


def test_the_tables_put_trouble_first_sort_and_show_no_guess(page):
    with (
        broker() as address,
        watch("--broker", address, "--voltage-limits", 0.95, 1.05) as (_, url),
    ):
        document = rated_estimate(bad_data=[])
        document["buses"][0] |= {"name": MARKUP, "injection_mw": 80.0}
        document["buses"][1] |= {"voltage_pu": 0.93}
        guess = {"voltage_pu": 0.5, "voltage_observable": False, "injection_observable": False}
        document["buses"].append(document["buses"][0] | {"bus": 10, "name": "Spur"} | guess)
        pretend(address, url, "north", status(model="ac"), document)
        publish(address, f"{MARKUP}/breaker/north", positions())
        page.goto(url)
        expect(page.locator("#off-limits")).to_have_text("▲ 1")
        expect(page.locator("#diagram .callout")).to_have_text("low 0.930 p.u.")
        expect(page.locator("#diagram .transformer")).to_be_attached()
        expect(page.locator("#ac-key")).to_be_visible()

        page.get_by_role("button", name="Buses").click()
        expect(cells(page, 2)).to_have_text(["South Hill", MARKUP, "Spur"])
        expect(cells(page, 3)).to_have_text(["low 0.930 p.u.", "", ""])
        expect(cells(page, 4)).to_have_text(["0.930", "1.045", "?"])
        page.locator("#listing a").first.click()
        expect(page.locator("#values")).to_contain_text("0.950 to 1.050 p.u.")
        expect(page.locator("#values .alarm")).to_contain_text("low")
        page.get_by_role("button", name="Buses").click()
        for title, order in (
            ("Inj. MW", "1 2 10"),
            ("Inj. MW", "2 1 10"),
            ("Bus", "1 2 10"),
        ):
            page.get_by_role("button", name=re.compile(f"^{title}( .)?$")).click()
            expect(cells(page, 1)).to_have_text(order.split())

        page.get_by_role("button", name="Branches").click()
        expect(cells(page, 3)).to_have_text("overloaded 125.0%")
        page.locator("#listing a").click()
        expect(page.locator("#chosen")).to_have_text("Branch 1–2 · Hill line")


def test_trouble_in_a_large_grid_shows_on_a_phone_with_no_zoom(page):
    page.set_viewport_size({"width": 375, "height": 700})
    with watched_emulation("ieee118", "--scenario", "none") as (_, address, url):
        (owner,) = (a["name"] for a in state_when(url, all_live)["agents"] if 8 in a["buses"])
        flow = {"kind": "flow", "bus": 8, "to_bus": 9, "value": -450, "std": 1, "lifetime_s": "inf"}
        opened = {"kind": "breaker", "bus": 8, "to_bus": 30, "value": 0}
        publish(address, f"ieee118/reading/{owner}", [flow, opened])
        page.goto(url)
        expect(page.locator("#diagram .callout")).to_have_text("8–30 open")
        expect(drawn(page, "8-9-1")).to_have_text("450")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # pandapower's
def test_every_flow_and_voltage_of_a_low_voltage_grid_can_be_read(page, tmp_path):
    import pandapower
    import pandapower.networks

    net = pandapower.networks.create_cigre_network_lv()
    pandapower.runpp(net)
    pandapower.to_json(net, str(tmp_path / "lv.json"))
    kinds = "flow", "injection", "q_flow", "q_injection", "voltage"
    meter = '[[meters]]\nkind = "{}"\nevery_s = 1\nstd = 0.001\nnoise = false\n'
    (tmp_path / "meters.toml").write_text("version = 1\n" + "".join(map(meter.format, kinds)))
    options = "--model", "ac", "--scenario", tmp_path / "meters.toml"
    with watched_emulation(tmp_path / "lv.json", *options) as (_, _, url):
        page.goto(url)
        expect(page.locator("#diagram .flow.live")).to_have_count(43)
        expect(page.locator("#flow-key")).to_have_text("flow, kW")
        for line, kw in zip(net.line.itertuples(), 1000 * net.res_line.p_from_mw, strict=True):
            label = drawn(page, f"{line.from_bus}-{line.to_bus}-1")
            expect(label).to_have_text(f"{kw:.{int(kw < 10)}f}")
        for bus in net.bus.index[net.bus.vn_kv < 1]:
            expect(drawn(page, bus)).to_contain_text(f"{400 * net.res_bus.vm_pu[bus]:.1f} V")
        expect(page.locator("#diagram .arrow")).to_have_attribute("d", re.compile("^(M[^M]+){43}$"))
        for (first, a), (second, b) in combinations(boxes(page, ":is(.flow, .bus rect)"), 2):
            across = min(a["right"], b["right"]) - max(a["left"], b["left"])
            down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
            assert min(across, down) < 1.5, f"{first} covers {second}"


@pytest.mark.slow
def test_what_rests_on_forecasts_has_its_band_and_raises_an_alarm(page):
    result = feeder_at(19, 15).after(2)
    (cable,) = (row for row in result["branches"] if (row["bus"], row["to_bus"]) == (3, 4))
    percent, band = cable["loading_percent"], 1.96 * cable["loading_std_percent"]
    document = estimate(buses=result["buses"], branches=result["branches"], bad_data=[])
    limits = "--loading-limit", 120, "--voltage-limits", 1.0, 1.1
    with broker() as address, watch("--broker", address, *limits) as (_, url):
        pretend(address, url, "north", status(model="ac"), document)
        page.goto(f"{url}#3-4-1")
        expect(page.locator("#basis")).to_have_text("5 · 12 · 0")
        expect(page.locator("#overloads tbody td")).to_have_text(
            [re.compile("^3–4.*on forecasts$"), f"≈{percent:.1f} ± {band:.1f}%", "120.0%", "> 99%"]
        )
        expect(page.locator("#voltage-alarms")).to_contain_text(
            re.compile(r"≈10\.\d\d ± 0\.0\d kV")
        )
        expect(page.locator("#diagram .badge")).to_have_text(f"≈{percent:.0f}%")
        expect(page.locator("#events")).to_contain_text("likely over 120%, on forecasts")
        kw, half = 1000 * cable["flow_mw"], 1960 * cable["std_mw"]
        expect(drawn(page, "3-4-1")).to_contain_text(f"{kw:.0f}±{half:.0f}")
        expect(drawn(page, 8)).to_have_class("bus forecast")
        expect(drawn(page, 8)).to_contain_text(re.compile(r"10\.\d\d kV±0\.0\d"))
        expect(field(page, "current_a")).to_have_text(re.compile(r"≈[\d.]+ A ± [\d.]+ \(95%\)"))
        expect(page.locator(".chart > svg .forecast").first).to_have_attribute("d", re.compile("M"))
        page.get_by_role("button", name="Branches").click()
        expect(cells(page, 4).first).to_have_text(f"≈{percent:.1f} ± {band:.1f}")
