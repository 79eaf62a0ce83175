import json
import logging
import math
import random

import msgpack
import numpy as np
import pytest

from edgebp import InputError, Reading, load_grid
from edgebp.errors import Breakdown, ProtocolError
from edgebp.measurement.reading import checked
from edgebp.protocol.plan import Rules
from edgebp.protocol.wire import codec, documents
from edgebp.protocol.wire.topics import Publication
from edgebp.solver.area import Area
from harness import oracle
from harness.cases import scada
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")
READINGS = [*scada(IEEE14, rng=random.Random(0)), Reading("breaker", 4, 0, to_bus=2)]
EXACT = oracle.solve(IEEE14, READINGS)
ODD = [None, True, -1, 0, 1, 2**63, 1e308, math.nan, -math.inf, "", "x", "\ud800", [], [[]], {}]


def recorded(rules=None):
    """A settled fleet, and the last of each sort of payload that it has sent on each topic."""
    fleet, traffic = WatchedFleet(IEEE14, rules=rules), {}
    fleet.listeners.append(lambda sent: traffic.update({(sent.topic, sent.payload[:3]): sent}))
    fleet.give(*READINGS)
    fleet.after(2.001 if rules is None else 0.01)
    return fleet, list(traffic.values())


def mutated(rng, value):
    """One entry of a nested structure is replaced, removed or repeated."""
    if isinstance(value, bytes) and value and rng.random() < 0.8:
        return scrambled(rng, value)
    if not isinstance(value, list | dict) or not value or rng.random() < 0.05:
        return rng.choice(ODD)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = mutated(rng, value[key])
    return value


def scrambled(rng, data):
    at = rng.randrange(len(data))
    middle = rng.choice([b"", rng.randbytes(1), rng.randbytes(8)])
    return data[:at] + middle + data[at + rng.choice([len(middle), len(middle), 1, len(data)]) :]


def fuzzed(rng, payload):
    if rng.random() < 0.4:
        return scrambled(rng, payload) if rng.random() < 0.9 else rng.randbytes(rng.randrange(40))
    if payload[:1] in b"{[":
        return json.dumps(mutated(rng, json.loads(payload))).encode()
    return msgpack.packb(mutated(rng, msgpack.unpackb(payload)), unicode_errors="replace")


def test_any_bytes_decode_to_a_message_or_raise_the_protocol_error():
    rng, outcomes = random.Random(0), set()
    traffic = recorded()[1] + recorded(Rules(method="loopy"))[1]
    payloads = [sent.payload for sent in traffic if "/bp/" in sent.topic]
    for _ in range(20_000):
        try:
            message = codec.decode(fuzzed(rng, rng.choice(payloads)))
        except ProtocolError as error:
            outcomes.add(error.reason)
        else:
            outcomes.add(type(message).__name__)
            assert type(codec.decode(codec.encode(message))) is type(message)
    assert outcomes == {
        *("BeliefMessage", "LoopyMessage", "AuditMessage"),
        *("malformed", "version", "shape", "numbers", "precision"),
    }


def test_any_bytes_give_valid_readings_or_are_refused():
    rng, outcomes = random.Random(0), set()
    full = Reading("flow", 1, 2.0, 3.0, to_bus=2, circuit=1, meter="m", time=5.0, lifetime_s=9.0)
    for _ in range(20_000):
        try:
            payload = fuzzed(rng, documents.dump_readings([full, READINGS[0]]))
            for entry in documents.reading_entries(payload):
                reading = checked(documents.reading_from_json(entry), IEEE14)
                assert math.isfinite(reading.value) and 0 < reading.std < math.inf
            outcomes.add("taken")
        except (ProtocolError, InputError) as error:
            outcomes.add(type(error))
    assert outcomes == {"taken", ProtocolError, InputError}


@pytest.mark.seeds(1, 4)
def test_no_payload_stops_an_agent(seed):
    """A corrupt payload that is still valid is believed. TLS and the ACL are what prevent that."""
    rng, (fleet, traffic) = random.Random(seed), recorded()
    for _ in range(1500):
        topic, payload, _ = rng.choice(traffic)
        fleet.publish(Publication(topic, fuzzed(rng, payload)))
        fleet.run(fleet.now + 0.002)
    fleet.after(4)
    assert all(device.agent.problems.dropped for device in fleet.devices.values())
    assert all(device.agent.deadline >= fleet.now for device in fleet.devices.values())


def with_field(index, change):
    def spoil(fields):
        fields[index] = change(fields[index])
        return msgpack.packb(fields)

    return spoil


def negated(shapes):
    return [[*shapes[0][:3], (-np.frombuffer(shapes[0][3])).tobytes()]]


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("malformed", lambda fields: b"garbage"),
        ("malformed", lambda fields: msgpack.packb(fields)[:-9]),
        ("oversized", lambda fields: bytes(codec.MAX_BYTES + 1)),
        ("version", with_field(0, lambda _: 2)),
        ("grid", with_field(2, lambda fingerprint: fingerprint ^ 1)),
        ("link", with_field(3, lambda _: 14)),
        ("numbers", with_field(10, lambda means: [np.full(2, np.nan).tobytes()])),
        ("shape", with_field(10, lambda means: [means[0][:8]])),
        ("precision", with_field(11, negated)),
    ],
)
def test_a_bad_message_is_dropped_counted_and_logged_once(reason, spoil, caplog):
    fleet, traffic = recorded()
    sent = next(s for s in traffic if s.topic.endswith("bp/bus7/bus8") and s.payload[2] == 0)
    fields = msgpack.unpackb(sent.payload)
    fields[6] += 1000  # so that it would replace what is held
    payload = spoil(fields)
    for _ in range(50):
        fleet.publish(Publication(sent.topic, payload))
    oracle.assert_agrees(fleet.after(0.6), EXACT)
    assert fleet.status("bus8")["dropped"] == {reason: 50}
    logged = [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert sum("dropped a payload" in line for line in logged) == 1
    assert (reason in ("grid", "version")) == any("bus7 is left out" in line for line in logged)


def test_too_many_readings_or_meters_are_refused():
    fleet, _ = recorded()
    for count in (2001, 2000):
        batch = [Reading("angle", 8, 0.0, 1e9, meter=str(number)) for number in range(count)]
        fleet.publish(Publication("edgebp/ieee14/reading/bus8", documents.dump_readings(batch)))
    fleet.after(0.6)
    assert fleet.status("bus8")["readings"] == 256
    assert fleet.status("bus8")["dropped"] == {"oversized": 1, "reading": 2000 - 254}


@pytest.mark.parametrize("method", ["message", "estimate"])
def test_a_bug_of_ours_is_not_blamed_on_a_neighbour(method, monkeypatch):
    fleet, _ = recorded()
    monkeypatch.setattr(f"edgebp.solver.area.Area.{method}", lambda *_, **options: int("ours"))
    fleet.give(Reading("angle", 8, 0.0, 1e30, meter="spare"))
    with pytest.raises(ValueError, match="ours"):
        fleet.after(1)


def test_messages_that_cannot_be_combined_are_counted_and_forgotten(monkeypatch):
    def singular(area, neighbour, brief):
        raise Breakdown("a precision is not positive definite")

    fleet, _ = recorded()
    with monkeypatch.context() as patched:
        patched.setattr(Area, "message", singular)
        fleet.give(Reading("angle", 8, 0.0, 1e30, meter="spare"))
        fleet.run(fleet.now)
    oracle.assert_agrees(fleet.after(2), EXACT)
    assert fleet.status("bus8")["dropped"] == {"numbers": 1}


def test_a_meters_name_comes_back_as_it_was_sent_unless_it_is_not_unicode():
    fleet, _ = recorded()
    names = ["tab\tand\xa0space", "\ud800"]
    batch = [Reading("angle", 8, 0.0, 1e9, meter=name) for name in names]
    fleet.publish(Publication("edgebp/ieee14/reading/bus8", documents.dump_readings(batch)))
    assert [e["meter"] for e in fleet.after(1)["readings"] if e["meter"]] == names[:1]
    assert fleet.status("bus8")["dropped"] == {"reading": 1}
