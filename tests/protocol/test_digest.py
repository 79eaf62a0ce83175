"""The sums of hashes in docs/reference/protocol.md, worked out as another implementation would."""

import hashlib
import struct

import msgpack

from edgebp import Branch, Bus, Grid, Reading
from edgebp.protocol.plan import Rules
from harness.simulated import WatchedFleet

BUSES = Bus(1, reference=True), Bus(2), Bus(3)
LINE = Grid("line", 100.0, BUSES, (Branch(1, 2, 0.1), Branch(2, 3, 0.1)))


def h(text, *numbers):
    data = text.encode() + b"".join(struct.pack("<d", number) for number in numbers)
    return int(hashlib.sha256(data).hexdigest()[:16], 16)


def assert_digest(fleet, *shares):
    fleet.after(0.3)
    expected = f"{(h('held 1') + sum(shares)) % 2**64:016x}"
    assert [each["digest"] for each in fleet.estimates().values()] == [expected] * 3


def beliefs(fleet):
    """Keeps the last belief message of each link."""
    last = {}

    def record(sent):
        if "/bp/" in sent.topic and (fields := msgpack.unpackb(sent.payload))[1] == 0:
            last[fields[3], fields[4]] = fields

    fleet.listeners.append(record)
    return last


def test_an_estimates_digest_is_the_sum_over_the_readings_held_now():
    fleet = WatchedFleet(LINE)
    assert_digest(fleet)
    fleet.give(Reading("flow", 3, 5.0, 2.0, to_bus=2, meter="süd"), Reading("angle", 2, -1.0, 0.5))
    flow = h("flow 3 1 süd", 5.0, 2.0)
    assert_digest(fleet, flow, h("angle 2 -1 ", -1.0, 0.5))
    fleet.give(Reading("angle", 2, -1.5, 0.25))
    assert_digest(fleet, flow, h("angle 2 -1 ", -1.5, 0.25))


def test_a_reading_counts_as_it_was_given_until_it_expires():
    fleet = WatchedFleet(LINE)
    fleet.give(Reading("angle", 2, -1.0, 0.5, lifetime_s=3.0, end_std=5.0))
    fleet.after(2)
    assert_digest(fleet, h("angle 2 -1 ", -1.0, 0.5))
    fleet.after(2)
    assert_digest(fleet)


def test_a_switched_branch_counts_at_its_from_end_and_balances_at_its_to_end():
    fleet = WatchedFleet(LINE)
    last, share = beliefs(fleet), h("switched 1")
    fleet.give(Reading("breaker", 3, 0, to_bus=2))
    assert_digest(fleet, share)
    assert (last[3, 2][8], last[3, 2][12]["balance"]) == (0, 2**64 - share)
    assert (last[2, 3][8], last[2, 3][12]["balance"]) == ((h("held 1") + share) % 2**64, share)
    assert "balance" not in last[2, 1][12]
    fleet.give(Reading("breaker", 3, 1, to_bus=2))
    assert_digest(fleet)


def test_a_rejected_meter_stays_in_the_digest_and_is_noted_until_it_agrees_again():
    fleet = WatchedFleet(LINE, rules=Rules(bad_data="reject"))
    last, values = beliefs(fleet), {"a": 0.0, "b": 0.0, "c": 20.0}
    fleet.give(*(Reading("angle", 3, value, 1.0, meter=name) for name, value in values.items()))
    fleet.audited()
    assert_digest(fleet, *(h(f"angle 3 -1 {name}", value, 1.0) for name, value in values.items()))
    assert last[2, 1][12]["rejected"] == h("rejected angle 3 -1 c")
    fleet.give(Reading("angle", 3, 0.0, 1.0, meter="c"))
    fleet.audited()
    assert "rejected" not in last[2, 1][12]
