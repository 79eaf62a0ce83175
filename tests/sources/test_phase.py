import math
import random

import msgpack
import pytest

from edgebp.errors import ProtocolError
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.prior import Prior
from edgebp.monitor import tap
from edgebp.protocol import phase
from edgebp.protocol.phase import Angle, Phase
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.topics import Topic

PLAN = Plan(Prior(load_grid("ieee14")))
SECOND_US = 1_800_000_000 * 10**6


def test_pairs_by_timestamp_in_either_order_through_whole_turns():
    rng, found = random.Random(1), []
    publisher, follower = Phase(PLAN, "bus1", "bus1"), Phase(PLAN, "bus1", "bus4")
    assert (publisher.subscriptions, follower.subscriptions) == ([], ["edgebp/ieee14/phase/bus1"])

    def take(angle, waited_s):
        found.append(phase.unwrap(angle.degrees, -10))

    events = [(n / 60 + rng.random(), n, own) for n in range(3600) for own in (False, True)]
    for now, n, own in sorted(events):
        turned = 7.2 * n / 60
        if own:  # the two round their stamps differently
            stamp = SECOND_US + n * 10**6 // 60
            follower.offer(Angle(stamp, math.remainder(turned - 10.5, 360)), take, now)
        else:
            publisher.publish(Angle(SECOND_US + round(n * 10**6 / 60), turned), now)
            follower.receive("bus1", publisher.publications()[0].payload, now)
    assert found == pytest.approx([-10.5] * 3600, abs=1e-9)


def test_an_angle_beyond_half_a_turn_keeps_its_sign():
    assert phase.unwrap(170, expected=-175) == -190


def test_nothing_waits_long_and_nothing_grows():
    follower, found = Phase(PLAN, "bus1", "bus4"), []

    def take(angle, waited_s):
        found.append((angle.time_us // 1000, waited_s))

    def hear(ms, now):
        follower.receive("bus1", phase.encode(PLAN.fingerprint, [Angle(1000 * ms, 0)]), now)

    for n in range(phase.MOST_HELD + 1):
        follower.offer(Angle(10_000 * n, 0), take, 0)
    assert "no reference angle is coming from bus1" in follower.lack(Angle(0, 0), 0)
    hear(0, 1)  # pushed out
    hear(10, 1)
    hear(20, phase.WAIT_S + 1)
    assert found == [(10, 1)]
    assert "+37.000 s" in follower.lack(Angle(37_020_000, 0), phase.WAIT_S + 1)


@pytest.mark.parametrize(
    "fields",
    [
        None,
        [],
        [2, PLAN.fingerprint, []],
        [1, PLAN.fingerprint + 1, []],
        [1, PLAN.fingerprint, [[1.5, 0.0]]],
        [1, PLAN.fingerprint, [[1, math.nan]]],
        [1, PLAN.fingerprint, [[1, "0"]]],
        [1, PLAN.fingerprint, [[1]]],
        [1, PLAN.fingerprint, [[1, 0.0]] * 65],
    ],
)
def test_a_faulty_message_is_refused(fields):
    with pytest.raises(ProtocolError):
        Phase(PLAN, "bus1", "bus4").receive("bus1", msgpack.packb(fields), 0)


def test_tap_decodes_it():
    topic = Topic("ieee14", "phase", "bus1")
    record = tap.decode(topic, phase.encode(1, [Angle(SECOND_US + 20_000, -7.25)]))
    assert tap.describe(topic, record).endswith("-7.2500 deg at 1800000000.020")
