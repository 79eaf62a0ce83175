"""A device whose current is turned, reversed or scaled, so that its P and Q are wrong together."""

import cmath
import math
from collections import Counter
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from edgebp import Branch, Bus, Estimator, Grid, Reading
from edgebp.measurement.models import MODELS
from edgebp.protocol.plan import Rules
from edgebp.quality.diagnosis.explanations import OF_METERS
from harness.census import CAUSES, Planted, Scene, faults, outcome
from harness.moving import FEEDER
from harness.simulated import WatchedFleet
from tests.quality.test_diagnosis import FLOW, audited, rejected

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

Q_FLOW = "q_flow", *FLOW[1:]


def turned(degrees):
    return cmath.rect(1, math.radians(degrees))


def misread(scene, factor):
    power = factor * complex(scene.normal[FLOW], scene.normal[Q_FLOW])
    return scene.normal | {FLOW: power.real, Q_FLOW: power.imag}


class Works:
    """A supply meter at bus 1, and five metered loads. Only their sum checks any of them."""

    def __init__(self):
        self.loads = {
            4: 0.2 + 0.12j,
            5: 0.3 + 0.08j,
            6: 0.1 + 0.1j,
            7: 0.35 + 0.15j,
            8: 0.03 - 0.01j,
        }
        # Each bus with the one that feeds it, and the impedance between them.
        feeds = {2: (1, 0.0016 + 0.02j), 3: (2, 0.002 + 0.003j), 4: (3, 0.003 + 0.04j)}
        feeds |= {5: (3, 0.005 + 0.06j), 6: (3, 0.006 + 0.07j), 7: (2, 0.003 + 0.04j)}
        feeds |= {8: (3, 0.005 + 0.065j)}
        drawn = {bus: self.loads.get(bus, 0j) for bus in feeds}
        buses = [Bus(bus, load_mw=s.real, load_mvar=s.imag) for bus, s in drawn.items()]
        lines = [Branch(f, t, z.imag, resistance_pu=z.real) for t, (f, z) in feeds.items()]
        self.grid = Grid("works", 1.0, [Bus(1, reference=True, regulated=True), *buses], lines)
        self.voltages = dict.fromkeys(range(1, 9), 1 + 0j)
        for _ in range(20):  # a power flow by backward and forward sweeps
            amps = {b: (drawn.get(b, 0j) / v).conjugate() for b, v in self.voltages.items()}
            for bus, (above, _) in reversed(feeds.items()):
                amps[above] += amps[bus]
            for bus, (above, impedance) in feeds.items():
                self.voltages[bus] = self.voltages[above] - impedance * amps[bus]
        self.true = {1: amps[1].conjugate()} | {bus: -s for bus, s in self.loads.items()}

    def readings(self, factor, rng, wrong=1):
        for bus, true in self.true.items():
            s = true * (factor if bus == wrong else 1)
            for kind, value, std in (
                ("injection", s.real, abs(s) / 100),
                ("q_injection", s.imag, abs(s) / 100),
                ("voltage", abs(self.voltages[bus]), 0.005),
            ):
                yield Reading(kind, bus, value + std * rng.normal(), std)

    def result(self, readings, agents=0, **options):
        options["zero_injection"] = True
        if agents:
            rules = Rules(bad_data="reject")
            fleet = WatchedFleet(self.grid, agents, rules=rules, model=MODELS["ac"], **options)
            fleet.give(*readings)
            return fleet.after(4) | {"diagnosis": fleet.diagnosis()}
        estimator = Estimator(self.grid, model="ac", bad_data="reject", **options)
        for reading in readings:
            estimator.feed(reading)
        return estimator.estimate().to_json() | estimator.audit().to_json()

    def is_wrong_and_good(self, result):
        rows = [row for row in result["buses"] if row["bus"] in self.true]
        return result["verdict"] == "good" and any(
            abs(row["injection_mw"] - self.true[row["bus"]].real) > 6 * row["injection_std_mw"]
            for row in rows
        )


@pytest.mark.parametrize(
    ("factor", "looks"),
    [
        (turned(-120), "turned ahead by 120°, so check the wiring of its phases"),
        (turned(30), "turned back by 30°, so check the wiring of its phases"),
        (-1, "reversed, so check its polarity and sign"),
        (2, "2.00 times too large, so check its ratio and unit"),
        (-0.5, "reversed and 2.00 times too small, so check its ratio and unit"),
    ],
)
def test_a_wrong_device_is_one_fault_and_both_its_meters_are_rejected(factor, looks):
    """Power goes with the conjugate of the current, so they turn opposite ways."""
    scene = Scene(14, 0, "ac")
    keys = ("flow", 5, 6, 1), ("q_flow", 5, 6, 1)
    power = factor * complex(*map(scene.normal.get, keys))
    audit = audited(scene, scene.normal | dict(zip(keys, (power.real, power.imag), strict=True)))
    (found,) = audit.diagnosis
    assert (found.cause, found.kind, found.bus, found.to_bus, found.circuit) == ("device", *keys[0])
    assert found.text.startswith("The P and Q meters at bus 5 on transformer 5-6 read ")
    assert found.text.endswith(f": their device's current looks {looks}.")
    assert (audit.verdict, rejected(audit)) == ("good", set(keys))


def test_a_p_and_a_q_that_no_one_factor_puts_right_are_two_faults():
    scene = Scene(14, 0, "ac")
    audit = audited(scene, misread(scene, 1.6 * turned(25)))
    assert [each.cause for each in audit.diagnosis] == ["meter", "meter"]
    assert (audit.verdict, rejected(audit)) == ("good", {FLOW, Q_FLOW})


def test_a_meter_is_blamed_alone_while_its_partner_is_within_its_noise():
    scene = Scene(14, 0, "ac")
    read = misread(scene, 1.45)
    assert 3 < abs(read[Q_FLOW] - scene.normal[Q_FLOW]) / scene.std[Q_FLOW] < 4
    audit = audited(scene, read)
    assert ([each.cause for each in audit.diagnosis], rejected(audit)) == (["meter"], {FLOW})


def test_a_sound_device_is_kept_where_a_stuck_neighbour_would_read_the_same():
    scene = Scene(14, [166, CAUSES.index("substation")], "ac", thin=True)
    planted = scene.plant("substation")
    assert scene.effect(planted) > 10
    audit = scene.estimator(scene.readings(planted), bad_data="reject").audit()
    causes = [(each.cause, each.bus) for each in audit.diagnosis]
    assert {("device", 4), ("substation", planted.key[1])} <= set(causes)
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


def test_of_two_devices_at_one_place_the_wrong_one_is_named_with_its_ammeter():
    scene = Scene(14, 0, "ac")
    grid = scene.grid
    buses = [replace(bus, base_kv=100.0) for bus in grid.buses]
    scene.grid = Grid(grid.name, grid.base_mva, buses, grid.branches)
    power = complex(scene.normal[FLOW], scene.normal[Q_FLOW])
    amperes = 1000 * abs(power) / (3**0.5 * 100 * scene.normal["voltage", 2, None, None])
    readings = scene.readings(Planted("meter", None, scene.normal, scene.normal), noise=0.3)
    for kind, value, std in (
        ("flow", power.real, 0.5),
        ("q_flow", power.imag, 0.2),
        ("current", amperes, 3),
    ):
        readings.append(Reading(kind, 2, 3 * value, std, to_bus=4, meter="relay"))
    audit = scene.estimator(readings, bad_data="reject").audit()
    (found,) = audit.diagnosis
    assert found.text.startswith("The P, Q and current meters 'relay' at bus 2 on line 2-4 read ")
    assert [each.reading.meter for each in audit.residuals if each.rejected] == ["relay"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(("model_error", "agents", "step"), [(0, 0, 9), (5, 0, 25), (0, 3, 60)])
def test_a_turned_supply_meter_is_named_and_never_ends_good_and_wrong(model_error, agents, step):
    works, rng, angles = Works(), np.random.default_rng(0), range(30, 333, step)
    readings = (list(works.readings(turned(degrees), rng)) for degrees in angles)
    results = [works.result(each, agents, model_error=model_error) for each in readings]
    assert not any(map(works.is_wrong_and_good, results))
    # At some angles one of P and Q stays about right, and the other alone is blamed.
    first = [each["diagnosis"][0] for each in results]
    assert sum(each["bus"] == 1 and each["cause"] in OF_METERS for each in first) >= 0.9 * len(
        first
    )
    assert sum(each["cause"] == "device" for each in first) >= 0.75 * len(first)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "model_error"), [(FEEDER, 0), (FEEDER, 5), (14, 5)])
def test_a_device_is_named_on_a_feeder_and_with_an_imperfect_grid_file(size, model_error):
    drawn = islice(faults("device", size, "ac", seed=1, model_error=model_error), 5)
    counts = Counter(word for scene, planted in drawn for word in outcome(scene, planted))
    assert counts == {"all": 5, "first": 5, "named": 5, "good": 5}
