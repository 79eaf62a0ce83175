import json

import pytest

from edgebp import InputError
from edgebp.monitor.dashboard import event_log
from harness.cases import scada
from tests.monitor.logged import IEEE14, Logged, breaker


def test_it_tells_of_agents_switching_verdicts_and_diagnoses_once_each():
    fleet, cause = Logged(), "Line 2-4 is reported open, but the readings fit it being closed."
    fleet.give(*scada(IEEE14))
    assert fleet.news() == [
        ("broker", "Connected to the broker."),
        ("agent", "area1, area2, area3 are online."),
        ("verdict", "The verdict is good."),
    ]
    assert fleet.news() == []
    fleet.give(breaker(0))
    switching, verdict, diagnosis = fleet.news()
    assert switching == ("switching", "Branch 2-4 is reported open at bus 2. It carried 55.2 MW.")
    assert verdict[1].startswith("The verdict is suspect. ")
    assert diagnosis == ("diagnosis", cause)
    assert fleet.news() == []
    fleet.give(breaker(1))
    assert fleet.news() + fleet.news(3.5) == [
        ("switching", "Branch 2-4 is reported closed."),
        ("verdict", "The verdict is good."),
        ("diagnosis", f"No longer found: {cause}"),
    ]
    fleet.kill("area2")
    assert ("agent", "area2 is silent.") in fleet.news(5)


def test_it_is_bounded_and_its_file_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(event_log, "MOST_EVENTS", 4)
    path = tmp_path / "events.jsonl"
    path.write_text('{"earlier": true}\n')
    fleet = Logged(path=path)
    for turn in range(6):
        fleet.give(breaker(turn % 2))
        fleet.news(1)
    earlier, *written = map(json.loads, path.read_text().splitlines())
    assert earlier == {"earlier": True}
    assert [each["number"] for each in written] == list(range(1, fleet.log.count + 1))
    assert len(written) > 4 and fleet.log.to_json()["events"] == written[-4:]


def test_a_file_that_fails_is_reported_and_made_good_later(tmp_path):
    path = tmp_path / "logs" / "events.jsonl"
    with pytest.raises(InputError, match="cannot append to the event log: No such file"):
        Logged(path=path)
    path.parent.mkdir()
    fleet = Logged(path=path)
    path.parent.rename(tmp_path / "moved")
    fleet.news()
    fleet.news()
    assert any("cannot append" in notice for notice in fleet.board.state["notices"])
    path.parent.mkdir()
    fleet.news()
    assert len(path.read_text().splitlines()) == fleet.log.count > 0
    assert fleet.log.problem is None
