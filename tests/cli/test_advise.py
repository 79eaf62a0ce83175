import json
import re
import subprocess
import sys

from edgebp import save_grid
from edgebp.cli import main
from harness.commands import call, call_json
from harness.equipped import equipped_grid
from harness.needs import ROOT

FEW = ROOT / "examples" / "few-meters.csv"
PLACE = "kind", "bus", "to_bus", "circuit"


def printed(capsys, *args):
    assert main(list(map(str, args))) == 0
    return capsys.readouterr().out


def test_the_meters_advised_make_the_estimate_observable(tmp_path, capsys):
    advice = call_json("advise", "ieee14", FEW)
    assert advice["unobservable"] == [8, 14]
    assert len(advice["add"]) == 2
    bridges = {(4, 7), (4, 9), (5, 6), (6, 11), (6, 13), (9, 10), (12, 13)}  # in no metered loop
    assert {(each["bus"], each["to_bus"]) for each in advice["critical"]} == bridges
    assert all(set(PLACE) <= each.keys() for each in advice["add"] + advice["critical"])

    rows = "".join("{kind},{bus},{to_bus},0,{std}\n".format(**each) for each in advice["add"])
    (more := tmp_path / "more.csv").write_text(FEW.read_text() + rows)
    buses = json.loads(printed(capsys, "estimate", "ieee14", more, "--json"))["buses"]
    assert all(bus["observable"] for bus in buses)
    assert printed(capsys, "advise", "ieee14", more).startswith("Every bus is observable.")


def test_the_advice_in_words(capsys):
    assert printed(capsys, "advise", "ieee14", FEW) == (ROOT / "tests/data/advice.txt").read_text()


def test_a_zero_injection_saves_a_meter(capsys):
    advice = json.loads(printed(capsys, "advise", "ieee14", FEW, "--zero-injection", "--json"))
    assert advice["unobservable"] == [14]


def test_the_words_have_names_and_own_up_to_a_weak_hold(tmp_path, capsys):
    save_grid(equipped_grid(), grid := tmp_path / "grid.json")
    text = printed(capsys, "advise", grid, ROOT / "examples" / "readings.csv", "--model", "ac")
    assert "MW flow at bus 4 (Elm) toward 7 (Larch) on T1 [data row 7]" in text
    assert re.search(r"weakly held:\n  voltage at bus \d+ \(\w+\): standard deviation", text)
    assert "voltage: 0.005 p.u., a default" in text


def test_an_ac_reading_under_dc_is_refused():
    done = call("advise", "ieee14", ROOT / "examples" / "ac-readings.csv", status=2)
    assert "--model ac" in done.stderr


def test_an_agent_does_not_load_advice_and_advice_needs_no_scipy():
    script = (
        "import sys, edgebp.cli.agent, edgebp.runtime.service\n"
        "assert not [name for name in sys.modules if 'advi' in name]\n"
        "import edgebp.cli.advise\n"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
