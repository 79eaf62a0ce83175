"""Two PMUs' frames through a leap second, decoded and paired as agents do."""

import itertools
import math
import struct
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from edgebp.protocol.phase import Angle, Phase
from edgebp.runtime.config import load_config
from edgebp.sources.c37118.channels import Channel
from edgebp.sources.c37118.frames import CFG_2, Splitter
from edgebp.sources.c37118.stream import Stream, Subscription
from harness.devices import Pmu, crc
from tests.sources.rig import ANGLE, FLOW, capture, written
from tests.sources.test_frames import tshark

MIDNIGHT = int(datetime(2017, 1, 1, tzinfo=UTC).timestamp())
RATE, SECONDS = 10, range(-4, 9)  # which have elapsed since 23:59:60 began
PENDING, OCCURRED, DELETED = 0x10, 0x20, 0x40


def inserting(repeated, *, flags=True):
    """Return a clock that gives each elapsed second its stamp, from midnight, and its flags."""

    def clock(second):
        after = second > repeated
        return second - after, flags * (PENDING * (second <= repeated + 1) | OCCURRED * after)

    return clock


def deleting(second):
    return (second, DELETED | PENDING) if second < -1 else (second + 1, DELETED | OCCURRED)


def frame(pmu, second, part, clock, midnight=MIDNIGHT):
    stamp, pmu.time_quality = clock(second)
    data = bytearray(pmu.data((midnight + second) * RATE + part)[:-2])
    struct.pack_into(">I", data, 6, midnight + stamp)
    return bytes(data) + crc(data).to_bytes(2)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return load_config(written(tmp_path_factory.mktemp("leap"), Pmu([ANGLE, FLOW]).table()))


def paired(config, clocks, *, first=0, midnight=MIDNIGHT, frames=None):
    """Return each difference of two PMUs at one bus with its second, and the count of flows."""
    phase, pairs, flows = Phase(config.plan, "bus4", "bus4"), [], []
    pmu, streams = Pmu([ANGLE, FLOW], rate=RATE), []

    def take(difference, waited_s):
        pairs.append((second, math.remainder(difference.degrees, 360)))

    for angle in (
        lambda point, degrees, time_us, age_s: phase.publish(Angle(time_us, degrees), now),
        lambda point, degrees, time_us, age_s: phase.offer(Angle(time_us, degrees), take, now),
    ):
        outlet = SimpleNamespace(angle=angle, bad=lambda *_: None, value=lambda *_: flows.append(1))
        channels = [Channel(point) for point in config.sources[0].points]
        wanted = Subscription(Pmu.ID, channels, False, [CFG_2], 0, math.inf)
        streams.append(Stream(wanted, lambda code: None, outlet))
        streams[-1].take(*Splitter().feed(pmu.configuration()), 0)
    for second, part in frames or itertools.product(SECONDS, range(RATE)):
        now = second + part / RATE
        for at in (first, 1 - first):
            streams[at].take(*Splitter().feed(frame(pmu, second, part, clocks[at], midnight)), now)
    return pairs, len(flows)


CLOCKS = {
    "repeats 00:00:00": inserting(0),
    "repeats 23:59:59": inserting(-1),
    "repeats 00:00:00 unflagged": inserting(0, flags=False),
    "repeats 23:59:59 unflagged": inserting(-1, flags=False),
    "is four seconds late": inserting(4),
}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("names", [*itertools.combinations_with_replacement(CLOCKS, 2)], ids=str)
def test_no_angle_is_paired_with_that_of_another_second(config, names, first):
    """At 50.02 Hz such a pair is 7.2 degrees apart."""
    pairs, flows = paired(config, [CLOCKS[name] for name in names], first=first)
    assert max(abs(degrees) for _, degrees in pairs) < 1e-4
    lost = set(SECONDS) - {second for second, _ in pairs}
    assert lost <= set(range(-1, 7 if "late" in names[1] else 3))
    assert flows == 2 * RATE * len(SECONDS)


def test_the_flags_are_enough_at_one_frame_a_second_where_no_stamp_steps_back(config):
    frames = [(second, 0) for second in SECONDS]
    pairs, _ = paired(config, [inserting(0), inserting(-1)], frames=frames)
    assert set(SECONDS) - {second for second, _ in pairs} == {-1, 0, 1}


def test_a_deleted_second_costs_one_second(config):
    pairs, _ = paired(config, [deleting, deleting])
    assert set(SECONDS) - {second for second, _ in pairs} == {-1}


@pytest.mark.parametrize(("flags", "days"), [(0, 0), (OCCURRED, 1), (PENDING, -1)])
def test_no_angle_is_lost_at_another_midnight_or_to_a_datagram_out_of_order(config, flags, days):
    frames = list(itertools.product(SECONDS, range(RATE)))
    frames[20:22] = frames[21], frames[20]
    clocks = [lambda second: (second, flags)] * 2
    pairs, _ = paired(config, clocks, midnight=MIDNIGHT + 86_400 * days, frames=frames)
    assert len(pairs) == len(frames)


def test_the_flags_are_those_that_wireshark_reads(tmp_path):
    pmu = Pmu([ANGLE], rate=RATE)
    sent = [frame(pmu, 0, 0, lambda second, n=n: (second, n << 4)) for n in range(8)]
    stream, decoded = tshark(capture(tmp_path / "leap.pcap", 4713, sent))
    for ours, theirs in zip(Splitter().feed(stream), decoded, strict=True):
        shown = [theirs[f"timeqal.{name}"][0].get("show") for name in ("lspend", "lsocc")]
        assert [ours.leap_pending, ours.leap_occurred] == [each in ("1", "True") for each in shown]
    assert len(decoded) == 8
