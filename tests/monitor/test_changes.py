"""The event log tells what happened, once, with its place, and nothing else."""

import re
from dataclasses import replace

import pytest

from edgebp import Reading
from edgebp.monitor.changes import look, meters
from edgebp.monitor.check.checker import CheckResult
from edgebp.monitor.dashboard import metrics, terminal
from edgebp.monitor.store.database import Store
from edgebp.protocol.plan import Rules
from edgebp.quality.diagnosis.explanations import Explanation
from harness.cases import scada
from harness.commands import call
from harness.needs import ROOT
from tests.monitor.logged import IEEE14, Logged, Scanned, breaker
from tests.monitor.watched import Watcher, estimate, status

pytestmark = pytest.mark.slow


def emulated(tmp_path, *words):
    """The events of a simulated run, each with its seconds from the start."""
    call("emulate", "--simulate", "--store", tmp_path / "run.db", *words)
    store = Store(tmp_path / "run.db", writing=False)
    events, start = store.events_before(1e9, 10**6), store.after(0).time
    store.close()
    return [event | {"at": event["data_time"] - start} for event in events]


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_the_events_scenario_is_told_as_it_is_written(tmp_path, model):
    events = emulated(tmp_path, "--scenario", "events", "--agents", 2, "--model", model)
    told = [e for e in events if e["event"] not in ("verdict", "broker", "agent", "watcher")]
    told.sort(key=lambda e: (e["at"] > 76, e["event"], e["at"]))
    # Each one's kind, place, whether it is an end, and the time in the scenario's file.
    expected = [
        ("diagnosis", 2, 4, False, 28),
        ("diagnosis", 2, 4, True, 40),
        ("diagnosis", 6, 13, False, 52),
        ("diagnosis", 6, 13, True, 64),
        ("switching", 2, 4, None, 16),
        ("switching", 2, 4, None, 40),
        ("switching", 6, 13, None, 52),
        ("switching", 6, 13, None, 64),
        ("diagnosis", 1, 2, False, 88),
        ("diagnosis", 1, 2, True, 100),
        ("meters", 3, None, False, 76),
        ("meters", 3, None, True, 88),
        ("step", 3, None, None, 76),
    ]
    found = [(e["event"], e["bus"], e.get("to_bus"), e.get("cleared")) for e in told]
    assert found == [each[:4] for each in expected]
    assert all(0 <= e["at"] - each[4] < 9 for e, each in zip(told, expected, strict=True))
    step, trip = told[-1], told[4]
    assert abs(step["change_mw"] + 30) < 3 * step["std_mw"] < 6
    assert step["text"].startswith("The load at bus 3 has risen by 30.")
    assert trip["flow_mw"] == pytest.approx(55.15 if model == "dc" else 56.13, abs=1.5)
    assert not any("near bus" in event["text"] for event in events)
    # While the meter reads 20% high, from its first wrong reading on.
    assert not [e for e in events if e.get("verdict") == "good" and 89 < e["at"] < 100]


@pytest.mark.parametrize(
    "words",
    [
        "--scenario live --duration 150",  # whose meters report at random
        "--scenario imperfect --model-error 5 --duration 60",
        "{0}/grid.json --points {0}/points.csv --forecast {0}/forecast.csv --model ac "
        "--zero-injection --duration 30",
    ],
)
def test_a_healthy_fleet_has_nothing_to_tell(tmp_path, words):
    words = [word.format(ROOT / "examples/feeder") for word in words.split()]
    kinds = [event["event"] for event in emulated(tmp_path, "--agents", 2, *words)]
    # At some times of day the feeder has real alarms, and its solar park real swings.
    true = ("verdict", "alarm", "step") if "feeder" in words[0] else ("verdict",)
    assert [k for k in kinds if k not in true] == ["broker", "agent", "watcher"]


def sample(fleet, name, **labels):
    wanted = "".join(f'(?=.*{key}="{value}")' for key, value in labels.items())
    text = metrics.exposition(fleet.board.state).decode()
    return float(re.search(rf"^edgebp_{name}{{{wanted}.* (\S+)$", text, re.MULTILINE)[1])


def test_meters_that_all_stop_are_an_outage_long_before_their_readings_expire():
    fleet = Scanned()
    fleet.scans(25)
    assert fleet.outages() == {} and sample(fleet, "outage", outage="readings") == 0
    told = fleet.scans(7, lambda reading: None)
    assert all(re.fullmatch(r"No meter at buses .* reported for [3-6] s\.", t) for _, t in told)
    assert sorted(bus for e in fleet.log.events for bus in e.get("buses", ())) == [*range(1, 15)]
    assert fleet.board.state["verdict"] == "good"
    assert fleet.outages() == {"readings": "Every meter has stopped."}
    assert "Every meter has stopped." in terminal._notes(fleet.board.state)
    assert sample(fleet, "outage", outage="readings") == sample(fleet, "bus_silent", bus=3) == 1
    assert sample(fleet, "stopped_meters") == sample(fleet, "meters") == len(fleet.meters)

    told = fleet.scans(20, lambda reading: None)
    assert {(kind, text.partition(": ")[2]) for kind, text in told} == {
        ("coverage", "they rest on nothing.")
    }
    assert sample(fleet, "lost_coverage") == 13 + 20  # all but the reference bus
    back, covered, *_ = fleet.scans(5)
    assert re.fullmatch(r"The meters at buses .* report again, after 2[78] s\.", back[1])
    assert covered[1].startswith("Coverage is back at buses 2, 3,") and fleet.outages() == {}


def test_one_meter_that_stops_is_named_and_at_last_forgotten(monkeypatch):
    def without(reading):
        return None if (reading.kind, reading.bus) == ("injection", 9) else reading

    fleet = Scanned()
    fleet.scans(20)
    ((kind, text),) = fleet.scans(25, without)
    assert kind == "meters" and text.startswith("The injection meter at bus 9 has not reported")
    assert fleet.outages() == {"meters": "The injection meter at bus 9 has stopped."}
    monkeypatch.setattr(meters, "FORGOTTEN_S", 26)
    assert fleet.scans(3, without) == [
        ("meters", "The stopped meters at bus 9 are no longer expected.")
    ]
    assert fleet.outages() == {}


def test_values_that_are_held_and_a_restarted_agents_meters_have_not_stopped():
    def held(reading):
        return replace(reading, lifetime_s=float("inf"))

    fleet = Scanned()
    fleet.scans(20, held)
    assert fleet.scans(15, lambda reading: None) == [] and fleet.outages() == {}
    fleet.scans(5)
    fleet.kill("area2")
    told = fleet.scans(10, lambda each: fleet.owner(each) != "area2" and each)
    fleet.start("area2")
    assert "meters" not in dict(told + fleet.scans(10))


def test_a_fleet_with_no_readings_or_no_agents_or_no_broker_says_which():
    fleet = Logged()
    fleet.news()
    assert fleet.outages() == {"readings": "No agent has any reading."}
    for name in list(fleet.devices):
        fleet.kill(name)
    fleet.news(5)
    assert list(fleet.outages()) == ["fleet"] and sample(fleet, "outage", outage="fleet") == 1
    fleet.board.connection.connected = False
    fleet.news()
    assert list(fleet.outages()) == ["broker"]


def test_healthy_agents_are_not_silent_as_the_watcher_starts_or_reconnects():
    fleet = Logged(rules=Rules(heartbeat_s=5.0))
    fleet.give(*scada(IEEE14))
    fleet.after(12)
    fleet.watch()
    told = [each for _ in range(20) for each in fleet.news(0.4)]
    assert dict(told)["agent"] == "area1, area2, area3 are online." and len(told) == 3
    board, fleet.board = fleet.board, None
    board.connection.connected = False
    for _ in range(10):
        fleet.after(4)
        board.refresh(fleet.now)
    fleet.kill("area3")
    fleet.board = board
    board.connection.begin(fleet.now)
    fleet.news(0)
    assert {agent["state"] for agent in board.state["agents"]} == {"unknown"}
    assert fleet.outages() == {} and board.state["notices"] == []
    told = [each for _ in range(30) for each in fleet.news(1)]
    assert [text for kind, text in told if kind == "agent"] == ["area3 is silent."]


def test_what_changed_while_the_watcher_was_down_is_told_after_the_gap(tmp_path):
    def without_bus_8(reading):
        return None if reading.bus == 8 else reading

    fleet = Scanned(store=(store := Store(tmp_path / "night.db")))
    fleet.scans(20)
    fleet.board.finish(fleet.now)
    store.close()
    before, fleet.board = fleet.log.count, None
    fleet.scans(40, without_bus_8)
    fleet.give(breaker(0))
    fleet.after(5)
    fleet.watch(store := Store(tmp_path / "night.db"))
    fleet.board.fleet.agents["area1"].breakers = fleet.view.agents["area1"].breakers  # retained
    told = fleet.scans(12, without_bus_8)
    assert fleet.log.events[before - 1]["text"] == "The watcher has stopped."
    assert told[0] == ("watcher", "The watcher has started again. Nothing was recorded for 46 s.")
    assert told[2] == ("switching", "Changed during the gap: Branch 2-4 is reported open at bus 2.")
    assert dict(told)["meters"].startswith("No meter at bus 8 has reported for 5")
    assert "agent" not in dict(told)
    assert [event["number"] for event in fleet.log.events] == list(range(1, fleet.log.count + 1))
    store.close()


def test_a_wrong_meter_is_told_once_however_slowly_it_reports_and_ends_when_it_is_right():
    def high(reading):
        wrong = (reading.kind, reading.bus, reading.to_bus) == ("flow", 1, 2)
        return replace(reading, value=reading.value + 30) if wrong else reading

    def seldom(reading):
        return reading if high(reading) is reading else None

    fleet = Scanned()
    fleet.scans(10)
    told = [each for _ in range(3) for each in fleet.scans(3, high) + fleet.scans(12, seldom)]
    (found,) = (text for kind, text in told if kind == "diagnosis")
    assert found.startswith("The flow meter at bus 1 on line 1-2 reads 17")
    assert ("diagnosis", f"No longer found: {found}") in fleet.scans(25)


def test_a_wrong_breaker_is_not_over_because_the_readings_against_it_have_faded():
    fleet = Scanned()
    fleet.scans(5)
    fleet.give(breaker(0))
    assert "diagnosis" in dict(fleet.scans(8, lambda each: replace(each, lifetime_s=1e4)))
    told = [each for _ in range(60) for each in fleet.news(4)]
    assert fleet.board.state["verdict"] == "good" and "diagnosis" not in dict(told)


def test_a_rejected_meter_is_called_so():
    fleet = Logged(rules=Rules(bad_data="reject"))
    right = next(each for each in scada(IEEE14) if (each.bus, each.to_bus) == (1, 2))
    fleet.give(*scada(IEEE14), replace(right, value=right.value + 30))
    meter = "The flow meter at bus 1 toward bus 2"
    assert ("rejection", f"{meter} is rejected, and left out of the estimate.") in fleet.news(4)
    assert fleet.outages() == {"rejected": f"{meter} is rejected."}
    assert sample(fleet, "rejected_readings") == 1
    assert any(n.startswith("rejected reading: flow") for n in terminal._notes(fleet.board.state))
    fleet.give(right)
    assert ("rejection", f"{meter} is used again, after 4 s.") in fleet.news(4)


def test_rival_causes_are_one_event():
    fleet = Logged()
    fleet.give(
        Reading("flow", 1, 100, 1, to_bus=2, meter="a"),
        Reading("flow", 1, 130, 1, to_bus=2, meter="b"),
    )
    (text,) = (text for kind, text in fleet.news(4) + fleet.news(4) if kind == "diagnosis")
    assert re.fullmatch(r"One of these: The flow meter '.' .* Or: The flow meter '.' .*", text)
    (event,) = (each for each in fleet.log.events if each["event"] == "diagnosis")
    assert {event["meter"], event["alternatives"][0]["meter"]} == {"a", "b"}


def test_rivals_that_come_and_go_are_one_fault_which_narrows_once():
    def cause(meter):
        return Explanation("meter", 1, 2, 1, f"{meter}.", kind="flow", meter=meter)

    watcher = Watcher()
    for second, meters_ in enumerate(["a", "b", "ab", "a", "a", "a", "a", "a", "ab", "a"]):
        watcher.hear("two/status/north", status(beat=2 * second + 1), second)
        watcher.hear("two/estimate/north", estimate(beat=second + 1), second)
        watcher.found = CheckResult(tuple(map(cause, meters_)))
        watcher.at(second)
    assert [event["text"] for event in watcher.log.events if event["event"] == "diagnosis"] == [
        "a.",
        "Another cause fits too. One of these: a. Or: b.",
        "Fewer causes fit now. a.",
    ]


def test_a_meter_that_is_still_flagged_is_not_over():
    watcher, wrong = Watcher(), Explanation("meter", 1, 2, 1, "Wrong.", kind="flow", meter="rtu")
    for second in range(12):
        flagged = {} if second < 6 else {"bad_data": []}
        watcher.hear("two/status/north", status(beat=2 * second + 1), second)
        watcher.hear("two/estimate/north", estimate(beat=second, verdict="good", **flagged), second)
        watcher.found = CheckResult((wrong,) * (second == 0))
        watcher.at(second)
    began, ended = (e["time"] for e in watcher.log.events if e["event"] == "diagnosis")
    assert 6 + 3 <= round(ended - began) <= 10


def test_a_large_step_is_told_at_its_own_bus_and_not_where_it_is_balanced():
    buses = [replace(b, load_mw=b.load_mw + 100 * (b.number == 3)) for b in IEEE14.buses]
    fleet = Logged()
    fleet.give(*scada(IEEE14))
    fleet.news()
    fleet.give(*scada(replace(IEEE14, buses=tuple(buses))))
    (told,) = fleet.news() + fleet.news(4)
    assert re.match(r"The load at bus 3 has risen by 100\.0 ± .* from 94\.2 to 194\.2 MW", told[1])


def test_a_source_that_fails_is_told_with_its_beginning_and_its_end():
    watcher, states = Watcher(), ["connecting", "ok", "failed", "connecting", "failed", "ok"]
    for second, state in enumerate(states):
        source = {"name": "rtu", "state": state, "problem": "refused" * (state == "failed") or None}
        watcher.hear("two/status/north", status(beat=2 * second + 1, sources=[source]), second)
        watcher.hear("two/estimate/north", estimate(beat=second + 1), second)
        outages = [each["outage"] for each in watcher.at(second)["outages"]]
        assert outages == ["sources"] * (state == "failed")
    assert [event["text"] for event in watcher.log.events if event["event"] == "source"] == [
        "Source 'rtu' of north has failed: refused.",
        "Source 'rtu' of north works again, after 3 s.",
    ]


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(0, "0 s"), (59.6, "1 min"), (200, "3 min 20 s"), (3659, "1 h"), (93600, "1 d 2 h")],
)
def test_a_length_of_time_in_words(seconds, words):
    assert look.duration(seconds) == words
