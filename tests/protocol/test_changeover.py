"""When an agent moves to another plan, and what it takes along."""

from dataclasses import replace

import pytest

from edgebp import load_grid
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.grid.succession import successor
from edgebp.measurement.prior import Prior
from edgebp.protocol.changeover import GRACE_BEATS, MOST_ASKED, Changeover, Move
from edgebp.protocol.plan import Plan, Rules
from edgebp.protocol.wire.status import Heartbeat

PRIOR = Prior(load_grid("ieee118"))
OLD, NEW = Plan(PRIOR), Plan(PRIOR, {"bus117": [117, 118]}, Rules(threshold=5))
OTHERS = [f"bus{bus}" for bus in range(2, 118)]  # but bus118, which leaves


def beat(plan, quorum=True, holds=None):
    fingerprints = {"fingerprint": plan.fingerprint_hex, "next_fingerprint": holds}
    return Heartbeat(boot=1, beat=1, uptime_s=1.0, quorum=quorum, **fingerprints)


def waiting():
    return Changeover(OLD, "bus1", NEW, [OLD.fingerprint_hex])


def play(changeover, updated, beats, missing=()):
    """It hears only those that it has asked for."""
    for _ in range(beats):
        changeover.tick(missing)
        assert len(changeover.asked) <= MOST_ASKED
        for name in changeover.asked:
            changeover.hear(name, beat(OLD, holds=NEW.fingerprint_hex if name in updated else None))
    return changeover.move


def test_it_waits_for_the_last_agent_that_stays():
    changeover = waiting()
    assert play(changeover, OTHERS[1:], 50) is None
    assert changeover.asked == ("bus2",)
    assert play(changeover, OTHERS, 2) == Move(NEW.fingerprint_hex, agreed=True)


def test_it_waits_out_a_reconnection_but_not_a_death():
    changeover = waiting()
    for _ in range(3):
        assert play(changeover, OTHERS[1:], 10) is None
        assert play(changeover, OTHERS[1:], 3, missing={2}) is None
    assert play(changeover, OTHERS[1:], 3, missing={2}) == Move(NEW.fingerprint_hex, agreed=True)


def test_half_a_fleet_moves_alone_and_leads_nobody():
    assert play(waiting(), OTHERS, 20, missing=range(60, 119)) == Move(NEW.fingerprint_hex)
    assert play(waiting(), OTHERS, 20, missing=None) is None
    rest = waiting()
    rest.hear("bus2", beat(NEW, quorum=False))
    assert rest.move is None
    rest.hear("bus2", beat(NEW))
    assert rest.move == Move(NEW.fingerprint_hex, agreed=True)


def test_an_older_agent_that_runs_the_new_plan_at_once_leads_nobody():
    changeover = waiting()
    changeover.hear("bus2", beat(NEW, quorum=None))
    assert changeover.move is None


def test_it_goes_back_only_without_a_quorum():
    changeover = Changeover(NEW, "bus1", NEW, [OLD.fingerprint_hex], agreed=True)
    for _ in range(GRACE_BEATS):
        changeover.hear("bus2", beat(OLD))
        changeover.tick(range(2, 118))
    changeover.hear("bus2", beat(OLD, quorum=False))
    assert changeover.move is None
    changeover.hear("bus2", beat(OLD))
    assert changeover.move == Move(OLD.fingerprint_hex)


def test_a_plan_that_was_given_up_is_one_that_it_lacks():
    changeover = Changeover(NEW, "bus1", NEW, [OLD.fingerprint_hex])
    changeover.hear("bus2", beat(OLD))
    assert (changeover.move, changeover.problem) == (Move(OLD.fingerprint_hex), None)
    changeover.give_up(OLD.fingerprint_hex)
    assert changeover.move is None
    changeover.hear("bus2", beat(OLD))
    assert changeover.move is None
    assert f"plan {OLD.fingerprint_hex}, which this device lacks" in changeover.problem


def between(*circuits):
    line = Branch(1, 2, 0.1)
    branches = [replace(line, reactance_pu=x, name=name) for x, name in circuits]
    return Grid("two", 100.0, (Bus(1, True), Bus(2), Bus(3)), (Branch(2, 3, 0.1), *branches))


A, B, C = (0.1, None), (0.2, None), (0.3, None)


@pytest.mark.parametrize(
    ("before", "after", "numbers"),
    [
        ([A], [B], [1]),  # a corrected reactance
        ([A], [A, A], [1]),
        ([A], [B, A], [2]),
        ([A, B], [B, A], [2, 1]),
        ([A, B], [B], [None, 1]),
        ([A, B], [B, C], [None, 1]),
        ([A, A], [A], [None, None]),  # either may have gone
        ([A], [B, C], [None]),
        ([A], [], [None]),
        ([(0.1, "x"), (0.1, "y")], [(0.2, "y")], [None, 1]),
        ([(0.1, "x"), (0.1, "y")], [(0.1, "y"), (0.1, "z")], [None, 1]),
        ([(0.1, "x")], [(0.1, "renamed")], [1]),
    ],
)
def test_a_circuit_is_followed_or_given_up(before, after, numbers):
    old, new = between(*before), between(*after)
    assert [successor(old, new, 2, 1, n) for n in range(1, len(before) + 1)] == numbers
