import math
from dataclasses import replace

import pytest

from edgebp.analysis.estimator import Estimator
from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.formats.history import read_history
from edgebp.measurement.ageing import Ageing, Fading
from edgebp.measurement.reading import Reading
from harness import oracle
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")
ANGLE = Reading("angle", 9, -15.0, 0.1)


def test_a_silent_meter_fades_inside_its_agent_and_then_shows_as_unobservable():
    fleet = WatchedFleet(IEEE14, 2, ageing=Ageing())
    fleet.give(ANGLE)
    # By default the variance grows a hundredfold in 60 s.
    assert fleet.after(30.2)["buses"][8]["std_deg"] ** 2 == pytest.approx(0.01 + 0.99 * 30 / 60)
    assert fleet.after(29)["buses"][8]["observable"]
    oracle.assert_agrees(fleet.after(1), oracle.solve(IEEE14, []))
    assert not any(fleet.status(name)["readings"] for name in fleet.devices)


def test_the_narrowest_rule_wins():
    ageing = Ageing(Fading(50), {"angle": Fading(5, 2.0)}, {"pmu": Fading(lifetime_s=1)})

    def rule(**changes):
        reading = ageing.apply(replace(ANGLE, **changes))
        return reading.lifetime_s, reading.end_std

    assert rule(kind="injection") == (50, None)
    assert rule() == (5, 2.0)
    assert rule(meter="pmu") == (1, 2.0)
    assert rule(meter="pmu", lifetime_s=math.inf) == (math.inf, 2.0)


def test_in_one_process_timed_readings_age_and_untimed_ones_do_not():
    estimator = Estimator(IEEE14, lifetime_s=10)
    steady = Reading("angle", 3, -12.0, 0.1)
    for reading in (
        steady,
        replace(ANGLE, time=100, end_std=0.3),
        replace(ANGLE, time=99, value=0),
    ):
        estimator.feed(reading)
    halfway = replace(ANGLE, std=math.sqrt((0.1**2 + 0.3**2) / 2))
    oracle.assert_agrees(estimator.estimate(105).to_json(), oracle.solve(IEEE14, [steady, halfway]))
    oracle.assert_agrees(estimator.estimate(110).to_json(), oracle.solve(IEEE14, [steady]))
    with pytest.raises(InputError, match="110 or later"):
        estimator.estimate(105)


def test_firm_history_guides_the_estimate_but_makes_nothing_observable(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text(
        "kind,bus,to_bus,value,std\nangle,3,,-10,2\nflow,5,1,-60,20\ninjection,9,,-5,\n"
    )
    history = [
        Reading("angle", 3, -10, 2),
        Reading("flow", 1, 60, 20, to_bus=5),
        Reading("injection", 9, -5),
    ]
    estimator, fleet = (
        Estimator(IEEE14, history=path),
        WatchedFleet(IEEE14, history=read_history(path, IEEE14)),
    )
    estimator.feed(ANGLE)
    fleet.give(ANGLE)
    for result in (estimator.estimate().to_json(), fleet.after(1)):
        oracle.assert_agrees(result, oracle.solve(IEEE14, [ANGLE], history))
        assert result["buses"][2]["std_deg"] == pytest.approx(2)
        assert [bus["bus"] for bus in result["buses"] if bus["observable"]] == [1, 9]


def test_every_fault_of_a_history_file_is_reported(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text("kind,bus,to_bus,value\nflow,1,2,5\nflow,2,1,-5\nbreaker,1,2,1\nangle,77,,0\n")
    with pytest.raises(InputError, match=r"(?s):3: line 2 gives.*:4: a breaker.*:5: .*no bus 77"):
        read_history(path, IEEE14)
