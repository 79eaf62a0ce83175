"""The C37.118 decoder, against Wireshark's."""

import cmath
import math
import random
import re
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from edgebp.errors import ProtocolError
from edgebp.sources.c37118 import frames
from edgebp.sources.c37118.configuration import Configuration, Fragments
from edgebp.sources.c37118.frames import Splitter
from harness.devices import Pmu
from harness.needs import program, shared
from tests.sources.rig import ANGLE, BREAKER, FLOW, capture

COUNT = 50 * 1_800_000_000


def tshark(path):
    """The bytes of the capture's C37.118 traffic, and each frame's fields by name."""
    command = program("tshark"), "-n", "-r", path, "-Y", "synphasor", "-T", "pdml"
    root = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True).stdout)
    payloads = [f for f in root.iter("field") if f.get("name") in ("tcp.payload", "udp.payload")]
    decoded = []
    for proto in root.iterfind("packet/proto[@name='synphasor']"):
        decoded.append({})
        for field in proto.iter("field"):
            decoded[-1].setdefault(field.get("name").removeprefix("synphasor."), []).append(field)
    return bytes.fromhex("".join(field.get("value") for field in payloads)), decoded


def assert_agrees_with_tshark(path):
    """Returns how many data frames there were."""
    stream, decoded = tshark(path)
    splitter, count = Splitter(), 0
    for frame, fields in zip(splitter.feed(stream), decoded, strict=True):
        assert fields["checksum.status"][0].get("show") == "1"
        assert frame.type == int(fields["frtype"][0].get("show"), 0)
        if frame.type in (frames.CFG_2, frames.CFG_3):
            body = frame.body if frame.type == frames.CFG_2 else Fragments().add(frame.body)
            configuration = Configuration.parse(body, frame.type)
        if frame.type != frames.DATA:
            continue
        count, samples = count + 1, configuration.samples(frame)
        milliseconds = float(fields["fracsec_ms"][0].get("show"))
        assert configuration.time_us(frame) % 10**6 / 1000 == pytest.approx(milliseconds, abs=1e-3)
        names = [name for station in configuration.stations for name in station.phasors]
        phasors = [phasor for sample in samples for phasor in sample.phasors]
        units = [unit for station in configuration.stations for unit in station.currents]
        assert units == ["A ∠" in field.get("showname") for field in fields["phasor"]]
        analogs = [
            field.get("showname").split('", ')[1] for field in fields.get("analog_value", ())
        ]
        assert [value for sample in samples for value in sample.analogs] == pytest.approx(
            [float(shown.split()[0]) for shown in analogs], abs=5.1e-4
        )
        for name, phasor, field in zip(names, phasors, fields["phasor"], strict=True):
            shown = re.search(r'"(.*)", *(\S+)[VA] ∠ *(\S+)°', field.get("showname"))
            assert name == shown[1].strip()
            # It prints three decimals.
            assert abs(phasor) == pytest.approx(float(shown[2]), abs=5.1e-4)
            assert (
                abs(math.remainder(math.degrees(cmath.phase(phasor)) - float(shown[3]), 360))
                < 5.1e-4
            )
        lost = [field.get("show") in ("1", "True") for field in fields["data.sync"]]
        assert [bool(sample.clock_fault) for sample in samples] == lost
        words = [int(field.get("value"), 16) for field in fields.get("digital_status_word", ())]
        bits = [bit for sample in samples for bit in sample.digitals]
        assert bits == [word >> bit & 1 for word in words for bit in range(16)]
    assert not splitter.damaged
    return count


@pytest.mark.parametrize(
    ("name", "count"),
    [("C37.118_1PMU_TCP", 252), ("C37.118_1PMU_UDP", 356), ("c37_1100_fullclean", 422)],
)
def test_captures_of_real_pmus(name, count):
    assert assert_agrees_with_tshark(shared(f"captures/{name}.pcap")) == count


def test_the_simulator_in_every_format_and_our_commands(tmp_path):
    sent = [frames.command(Pmu.ID, code, 1.8e9) for code in (1, 5, 2)]
    for polar, floats in (True, True), (True, False), (False, True), (False, False):
        pmu = Pmu([ANGLE, FLOW, BREAKER], polar=polar, floats=floats)
        sent += [pmu.configuration(), *(pmu.data(COUNT + 311 * n) for n in range(9))]
    assert assert_agrees_with_tshark(capture(tmp_path / "pmu.pcap", 4713, sent)) == 36


def test_cfg_3_in_every_format(tmp_path):
    sent = [frames.command(Pmu.ID, frames.SEND_CFG_3, 1.8e9)]
    for polar, floats in (True, True), (True, False), (False, True), (False, False):
        pmu = Pmu(
            [ANGLE, FLOW, replace(FLOW, kind="current", value=200)], polar=polar, floats=floats
        )
        sent += [*pmu.configuration_3(), *(pmu.data(COUNT + 311 * n) for n in range(3))]
    assert assert_agrees_with_tshark(capture(tmp_path / "pmu.pcap", 4713, sent)) == 12


def test_a_cfg_3_is_joined_only_from_all_its_fragments_in_order():
    pmu = Pmu([ANGLE, FLOW])
    whole, first, second, third, last = (
        frame.body
        for frame in Splitter().feed(b"".join(pmu.configuration_3() + pmu.configuration_3(4)))
    )
    fragments = Fragments()
    sent = second, third, last, first, third, last, first, first, second, third, last
    assert list(map(fragments.add, sent)) == [None] * 10 + [whole[2:]]


@pytest.mark.parametrize("seed", range(20))
def test_frames_survive_any_cutting_and_damage_to_others(seed):
    rng, pmu = random.Random(seed), Pmu([ANGLE])
    stream, intact = b"", []
    for count in range(COUNT, COUNT + 60):
        frame = bytearray(pmu.data(count))
        if count % 7:
            intact += Splitter().feed(frame)
        else:
            frame[rng.randrange(4, len(frame))] ^= 1 << rng.randrange(8)
        stream += frame + rng.randbytes(0 if count % 7 else 5)
    splitter, found = Splitter(), []
    while stream:
        size = rng.choice([1, 2, 17, 200])
        found += splitter.feed(stream[:size])
        stream = stream[size:]
    assert found == intact
    assert splitter.damaged == 60 - len(intact)


def test_a_stream_of_false_starts_is_given_up():
    with pytest.raises(ProtocolError, match="CRC"):
        Splitter().feed(b"\xaa\x01\xff\xff" * 20_000)


def test_a_configuration_cut_short_is_refused():
    pmu = Pmu([ANGLE])
    for frame in Splitter().feed(pmu.configuration() + pmu.configuration_3()[0]):
        body = frame.body if frame.type == frames.CFG_2 else frame.body[2:]
        for size in range(len(body)):
            with pytest.raises(ProtocolError, match="cut short"):
                Configuration.parse(body[:size], frame.type)
