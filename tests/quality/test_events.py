"""Jumps, events, flags and verdicts in one process, mostly on IEEE 14 as PYPOWER solves it."""

import math
from dataclasses import replace

import pytest

from edgebp import Branch, Bus, Estimator, Grid, Reading
from edgebp.quality.verdict import Cause, Doubt, Reason, merged, sentences
from harness import oracle
from harness.moving import MovingGrid, key_of, sigmas

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER's
both_models = pytest.mark.parametrize("model", ["dc", "ac"])
LINE = 3  # from bus 2 to bus 4
FLOW = "flow", 2, 4, 1
BUSES = range(1, 15)


class Scanned(MovingGrid):
    """Each substation scans every 2 s, in the order of their numbers, and has for 30 s."""

    def __init__(self, model="dc", *, opened=(), seed=0, bad_data="reject"):
        super().__init__(14, seed, model)
        self.estimator = Estimator(self.grid, model=model, bad_data=bad_data)
        self.time, self.latest = 0.0, {}
        self.before = self.truth(opened)
        for line in opened:
            self.switch(line, 0)
        for _ in range(15):
            self.report(self.before)

    def report(self, values, buses=BUSES):
        for bus in buses:
            self.time += 2 / 14
            for reading in self.scan(values, self.time, bus):
                self.latest[reading.kind, bus, reading.to_bus, reading.circuit] = reading
                self.estimator.feed(reading)

    def switch(self, line, closed):
        self.estimator.feed(self.breaker(line, closed, self.time + 0.01))

    def look(self):
        return self.estimator.estimate().to_json() | self.estimator.audit().to_json()

    def looks(self, values):
        """One after each substation's next scan."""
        found = []
        for bus in BUSES:
            self.report(values, [bus])
            found.append(self.look())
        return found

    def offset(self, by, key=FLOW):
        return self.before | {key: self.before[key] + by}

    def loaded(self, bus):
        return self.truth(loads=self.loads + [30 * (number == bus) for number in BUSES])


def worst_sigmas(looks, truth):
    return max(s for look in looks for row in look["branches"] for s in sigmas(row, truth))


def flags(look):
    return [(key_of(e), e["unconfirmed"], e["rejected"]) for e in look["bad_data"]]


def assert_settles(looks, truth):
    """The looks follow a change through one scan of every substation."""
    assert looks[0]["verdict"] == "settling"
    assert looks[0]["reasons"][0].startswith("The grid has changed near bus")
    assert (looks[-1]["verdict"], looks[-1]["reasons"], looks[-1]["bad_data"]) == ("good", [], [])
    assert not any(entry["rejected"] for look in looks for entry in look["readings"])
    assert worst_sigmas(looks, truth) < 6
    assert max(row["std_mw"] for row in looks[-1]["branches"]) < 1.5


def test_a_lone_jump_is_unconfirmed_and_has_its_residual_at_its_own_std():
    grid = Scanned()
    grid.report(grid.offset(30))
    look = grid.look()
    assert flags(look) == [(FLOW, True, False)]
    assert look["verdict"] == "settling"
    assert look["reasons"] == ["A reading at bus 2 has jumped, and nothing confirms it yet."]
    aged = {key_of(entry): entry["std"] for entry in look["readings"]} | {FLOW: grid.std[FLOW]}
    exact = oracle.solve(grid.grid, [replace(grid.latest[key], std=aged[key]) for key in aged])
    expected = exact.normalized_residuals[list(aged).index(FLOW)]
    assert look["bad_data"][0]["normalized_residual"] == pytest.approx(expected, rel=1e-6)


@both_models
@pytest.mark.parametrize("bad_data", ["flag", "reject"])
def test_a_spike_moves_nothing_and_is_forgotten_at_its_meters_next_reading(model, bad_data):
    grid = Scanned(model, bad_data=bad_data)
    grid.report(grid.offset(30))
    spiked = grid.look()
    assert flags(spiked) == [(FLOW, True, False)]
    grid.report(grid.before, [1, 2])
    after = grid.look()
    assert (after["verdict"], after["bad_data"]) == ("good", [])
    assert worst_sigmas([spiked, after], grid.before) < 4


@both_models
def test_a_meter_that_stays_where_it_jumped_to_is_rejected_once_the_others_have_denied_it(model):
    grid = Scanned(model)
    looks = [look for _ in range(3) for look in grid.looks(grid.offset(30))]
    assert flags(looks[14]) == [(FLOW, True, False)]
    assert (looks[15]["verdict"], flags(looks[15])[0]) == ("suspect", (FLOW, False, False))
    assert (looks[-1]["verdict"], flags(looks[-1])) == ("good", [(FLOW, False, True)])
    assert worst_sigmas([look for look in looks if look["verdict"] == "good"], grid.before) < 6


def test_a_jump_that_no_other_meter_can_see_is_believed_at_the_next_reading():
    estimator = Estimator(MovingGrid(14, 0).grid)
    for time, value in enumerate([50.0] * 15 + [80.0, 80.0]):
        estimator.feed(Reading("flow", 2, value, 1.0, to_bus=4, time=time))
    row, audit = estimator.estimate().to_json()["branches"][LINE], estimator.audit()
    assert (row["flow_mw"], row["std_mw"]) == pytest.approx((80, 1))
    assert (audit.verdict, audit.reasons, audit.bad_data) == ("good", [], [])


@both_models
def test_jumps_at_two_meters_are_an_event(model):
    grid = Scanned(model)
    after = grid.loaded(3)
    assert_settles(grid.looks(after), after)


@both_models
@pytest.mark.parametrize("closed", [0, 1], ids=["trip", "close"])
def test_a_breaker_is_an_event_before_any_meter_shows_it(model, closed):
    grid = Scanned(model, opened=[LINE] * closed)
    assert grid.look()["verdict"] == "good"
    after = grid.truth([LINE] * (not closed))
    grid.switch(LINE, closed)
    assert_settles([grid.look(), *grid.looks(after)], after)


def test_a_trip_widens_each_earlier_reading_by_the_lost_flow_and_less_with_distance():
    grid = Scanned()
    assert grid.look()["verdict"] == "good"
    grid.switch(LINE, 0)
    grid.report(grid.truth([LINE]), [1])
    stds = {e["bus"]: e["std"] for e in grid.look()["readings"] if e["kind"] == "injection"}
    lost_mw = grid.before[FLOW]
    for bus, hops in {3: 1, 5: 1, 6: 2, 9: 2, 8: 3, 13: 3}.items():  # from bus 2
        assert stds[bus] == pytest.approx(lost_mw * 0.7 ** (hops - 1), rel=0.02)
    assert stds[1] == pytest.approx(grid.std["injection", 1, None, None])


def forked():
    """Return an estimator of a line that feeds spurs of 30 and 40 MW, steady until second 30."""
    buses = Bus(1, reference=True), Bus(2), Bus(3), Bus(4)
    flows = {(1, 2): 70.0, (2, 3): 30.0, (2, 4): 40.0}
    estimator = Estimator(Grid("fork", 100.0, buses, [Branch(*ends, 0.1) for ends in flows]))
    for time in range(31):
        for (bus, to_bus), mw in flows.items():
            estimator.feed(Reading("flow", bus, mw, 1.0, to_bus=to_bus, time=time))
    return estimator


def std_at_bus_1(estimator):
    (std,) = (e["std"] for e in estimator.audit().to_json()["readings"] if e["bus"] == 1)
    return std


def test_the_variances_of_overlapping_events_add_up():
    estimator = forked()
    estimator.feed(Reading("breaker", 2, 0, to_bus=3, time=30.1))
    assert std_at_bus_1(estimator) == pytest.approx(math.hypot(1, 30), rel=0.01)
    estimator.feed(Reading("breaker", 2, 0, to_bus=4, time=30.2))
    assert std_at_bus_1(estimator) == pytest.approx(math.hypot(1, 30, 40), rel=0.01)


@pytest.mark.parametrize(("taken", "mw", "std"), [(30.4, 70, math.hypot(1, 30)), (30.6, 40, 1)])
def test_a_reading_that_arrives_after_an_event_is_widened_if_taken_before_it(taken, mw, std):
    estimator = forked()
    estimator.feed(Reading("breaker", 2, 0, to_bus=3, time=30.5))
    estimator.feed(Reading("flow", 1, mw, 1.0, to_bus=2, time=taken))
    assert std_at_bus_1(estimator) == pytest.approx(std, rel=0.01)


def test_a_breaker_that_repeats_its_state_is_no_event():
    grid = Scanned()
    grid.switch(LINE, 1)
    assert grid.look()["verdict"] == "good"


@both_models
def test_a_substation_that_never_reports_again_holds_the_verdict_up_only_until_it_is_overdue(model):
    grid = Scanned(model)
    after, others = grid.loaded(14), BUSES[:-1]
    grid.report(after, others)
    assert grid.look()["verdict"] == "settling"
    grid.report(after, others)
    grid.report(after, others)
    look = grid.look()
    assert (look["verdict"], look["bad_data"]) == ("good", [])
    assert worst_sigmas([look], after) < 4


@both_models
@pytest.mark.seeds(1, 3)
def test_a_meter_seven_sigma_off_keeps_its_flag(model, seed):
    grid = Scanned(model, seed=seed, bad_data="flag")
    flagged = []
    for sigma in [*range(7), *[7] * 33, *[0] * 5]:  # it creeps there, so that it never jumps
        for buses in BUSES[:2], BUSES[2:]:  # its reading is new, and then nearly a scan old
            grid.report(grid.offset(sigma * grid.std[FLOW]), buses)
            flagged.append(FLOW in map(key_of, grid.look()["bad_data"]))
    assert all(flagged[20:80])
    assert not any(flagged[-4:])


def test_a_flag_outlasts_one_reading_that_happens_to_agree():
    grid = Scanned(bad_data="flag")
    seen = []
    for sigma in (2, 4, 6, 8, 8, 8, 0, 8, 0, 0, 0):
        grid.report(grid.offset(sigma * grid.std[FLOW]))
        seen.append(FLOW in map(key_of, grid.look()["bad_data"]))
    assert seen[4:9] == [True] * 5 and not seen[-1]


@both_models
@pytest.mark.parametrize(("bad_data", "verdict"), [("flag", "suspect"), ("reject", "good")])
def test_a_conflict_is_suspect_unless_its_plain_cause_is_rejected(model, bad_data, verdict):
    grid = MovingGrid(14, 0, model)
    estimator = Estimator(grid.grid, model=model, bad_data=bad_data)
    for bus in BUSES:
        for reading in grid.scan(grid.normal | {FLOW: grid.normal[FLOW] + 4}, None, bus):
            estimator.feed(reading)
    audit = estimator.audit()
    assert audit.verdict == verdict
    assert audit.reasons == ["Readings at bus 2 conflict with the rest."] * (verdict != "good")


def test_two_meters_that_contradict_only_each_other_are_suspect_even_under_reject():
    estimator = Estimator(MovingGrid(14, 0).grid, bad_data="reject")
    estimator.feed(Reading("flow", 2, 50, 1, to_bus=4))
    estimator.feed(Reading("flow", 4, -80, 1, to_bus=2))
    audit = estimator.audit()
    assert audit.verdict == "suspect"
    assert audit.reasons == ["Readings at buses 2 and 4 conflict with the rest."]


def test_many_small_misfits_are_suspect_though_no_reading_is_flagged():
    estimator = Estimator(MovingGrid(14, 0).grid)
    for n in range(20):  # a chi-square of 80, with 19 degrees of freedom
        estimator.feed(Reading("flow", 2, 50 + 2 * (-1) ** n, 1, to_bus=4, meter=str(n)))
    audit = estimator.audit()
    assert (audit.verdict, audit.bad_data) == ("suspect", [])
    assert "fit the model too badly" in audit.reasons[0]


@pytest.mark.parametrize("asked", [False, True])
def test_a_trip_widens_by_what_the_branch_carried(asked):
    grid = Scanned()
    if asked:
        grid.look()
    grid.switch(LINE, 0)
    widened = next(e for e in grid.look()["readings"] if key_of(e) == ("injection", 2, None, None))
    assert widened["std"] == pytest.approx(grid.normal[FLOW], rel=0.02)


def test_one_slow_meter_does_not_hold_up_the_verdict():
    grid = Scanned()
    for scan in range(31):
        if scan % 30 == 0:
            reading = grid.read(("injection", 2, None, None), grid.before, grid.time)
            grid.estimator.feed(replace(reading, meter="each minute", lifetime_s=900))
        grid.report(grid.before)
    after = grid.loaded(3)
    scans = [grid.looks(after) for _ in range(6)]
    assert [looks[-1]["verdict"] for looks in scans] == ["settling"] * 5 + ["good"]
    assert worst_sigmas(scans[-1], after) < 4


@pytest.mark.parametrize(("checked", "verdict"), [(True, "good"), (False, "settling")])
def test_after_a_change_of_unknown_size_a_slow_meter_is_waited_for_only_if_it_is_needed(
    checked, verdict
):
    """In a ring, a change of one flow does not tell by how much the others have changed."""
    buses = Bus(1, reference=True), Bus(2), Bus(3)
    ring = Grid("ring", 100.0, buses, [Branch(*ends, 0.1) for ends in [(1, 2), (2, 3), (1, 3)]])
    estimator = Estimator(ring)
    for time in range(-9000, 1, 900):
        estimator.feed(Reading("flow", 1, 20.0, 0.2, to_bus=3, time=time, lifetime_s=3600))
    for time in range(60):
        estimator.feed(Reading("flow", 1, 10.0 + 30 * (time > 30), 0.2, to_bus=2, time=time))
        if checked:
            estimator.feed(Reading("flow", 3, -20.0, 0.2, to_bus=1, time=time))
    assert estimator.audit().verdict == verdict


def test_a_slight_conflict_is_settling_at_first_and_suspect_once_it_lasts():
    grid = Scanned(bad_data="flag")
    for sigma in 0, 1.5:
        grid.looks(grid.offset(sigma * grid.std[FLOW]))
    looks = [look for _ in range(6) for look in grid.looks(grid.offset(7 * grid.std[FLOW]))]
    assert (looks[1]["verdict"], flags(looks[1])) == ("settling", [(FLOW, False, False)])
    assert {look["verdict"] for look in looks[-14:]} == {"suspect"}


def test_steps_that_switchings_explain_do_not_become_a_meters_usual_ones():
    grid = Scanned()
    for closed in 0, 1, 0, 1:
        grid.switch(LINE, closed)
        grid.looks(grid.truth([LINE] * (not closed)))
    grid.report(grid.offset(30))
    assert flags(grid.look()) == [(FLOW, True, False)]


def test_a_flag_goes_within_a_scan_of_its_cause():
    grid = Scanned(bad_data="flag")
    grid.switch(LINE, 0)  # which it is not
    for _ in range(4):
        verdict = grid.looks(grid.before)[-1]["verdict"]
    assert verdict == "suspect"
    grid.switch(LINE, 1)
    look = grid.looks(grid.before)[-1]
    assert (look["verdict"], look["bad_data"]) == ("good", [])


def test_reasons_that_differ_only_in_their_places_become_one():
    near = [Doubt(Cause.EVENT, bus, 5).reason for bus in (10, 2, 2, 7)]
    late = [Reason(Cause.OVERDUE, names) for names in [("west",), ("east", "west")]]
    assert tuple(sentences(merged(late + near))) == (
        "The grid has changed near buses 2, 7 and 10, and not every meter has reported since.",
        "Messages from east and west are overdue.",
    )
