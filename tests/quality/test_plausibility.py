"""Results that no grid could have, in one process and among agents."""

from dataclasses import replace

import pytest

from edgebp import Estimator, Reading
from harness.equipped import EquippedCase
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

CASE = EquippedCase()
LOADS = [r for r in CASE.scada() if r.kind == "injection" and r.bus != 1]  # none can be checked


def judged(readings, model="dc"):
    estimator = Estimator(CASE.grid, model=model)
    for reading in readings:
        estimator.feed(reading)
    return estimator.audit().verdict, estimator.audit().reasons


def times(factor):
    return [replace(r, value=factor * r.value, std=factor * r.std) for r in LOADS]


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (times(1e3), "The powers look 1,000 times too large, as if they were in kW."),
        (times(1e6), "The powers look 1,000,000 times too large, as if they were in W."),
        ([Reading("flow", 1, 1500, 1, to_bus=2)], "A flow at bus 1 is far more than its branch"),
        (
            [Reading("angle", 2, -179, 0.01), Reading("angle", 3, 179, 0.01)],
            "A flow at buses 1 and 2",
        ),
    ],
)
def test_an_absurd_flow_says_what_it_looks_like(readings, words):
    verdict, (reason,) = judged(readings)
    assert (verdict, reason[: len(words)]) == ("suspect", words)


@pytest.mark.parametrize("readings", [times(3), [Reading("flow", 1, 1500, 400, to_bus=2)]])
def test_a_heavy_load_or_a_vague_reading_is_not_absurd(readings):
    assert judged(readings) == ("good", [])


@pytest.mark.parametrize(
    ("voltage", "verdict"), [(3**-0.5, "suspect"), (3**0.5, "suspect"), (0.85, "good")]
)
def test_a_voltage_to_earth_is_absurd(voltage, verdict):
    readings = [Reading("voltage", bus, voltage, 0.004) for bus in range(1, 15)]
    found, reasons = judged(readings, "ac")
    assert found == verdict
    assert any("far from any that a live grid has" in r for r in reasons) == (found == "suspect")


def test_a_dead_bus_is_not_absurd():
    assert judged([Reading("voltage", 8, 0.05, 0.004)], "ac")[1] == []


def test_kvar_taken_for_mvar_is_absurd():
    verdict, reasons = judged([Reading("q_flow", 1, 2500, 1, to_bus=2)], "ac")
    assert verdict == "suspect"
    assert any("1,000 times" in r or "far more than its branch" in r for r in reasons)


def test_every_agent_hears_of_it_until_it_is_mended():
    fleet = WatchedFleet(CASE.grid, 3)
    for readings, verdict in (times(1e3), "suspect"), (LOADS, "good"):
        fleet.give(*readings)
        result = fleet.after(3)
        assert {estimate["verdict"] for estimate in fleet.estimates().values()} == {verdict}
        assert ("1,000 times" in " ".join(result["reasons"])) == (verdict == "suspect")
