"""Against opendnp3's outstation, and Wireshark's reading of what is sent to it."""

import asyncio
import struct
import subprocess

import pytest

from harness.commands import until
from harness.devices import HOST, Dnp3Device, dnp3_centre, library, meter
from harness.needs import program
from tests.sources.rig import BREAKER, FLOW, INJECTION, capture, check, relay, watching

OWN = {"dedicated": True, "interval_s": 600}  # so that changes come only as events


def functions(folder, sent):
    """Of the application layer, and of the link layer."""
    path = capture(folder / "sent.pcap", 20000, [sent], tcp=True)
    fields = "-e", "dnp3.al.func", "-e", "dnp3.ctl.secfunc"
    shown = subprocess.check_output([program("tshark"), "-r", path, "-T", "fields", *fields])
    return [{int(n) for n in each.split(b",") if n.strip()} for each in shown.split(b"\t")]


def rewriting(changes):
    """Return a relay's `alter` that replaces bytes within frames, or drops the frame for None."""
    parser, frames = library("dnp3.datalink.parser").FrameParser(), library("dnp3.datalink.frame")

    def rewritten(frame):
        data, header = frame.user_data, frame.header
        for old, new in changes.items():
            if old in data and new is None:
                return b""
            data = data.replace(old, new or b"")
        places = header.destination, header.source, header.control
        return frames.DataLinkFrame.build(*places, data).to_bytes()

    return lambda data: b"".join(map(rewritten, parser.feed(data)))


async def speaks_unasked(device):
    """Whether an outstation's events follow its greeting, and come before its keep-alive."""
    build = library("dnp3.datalink.builder").build_unconfirmed_user_data
    reader, writer = await asyncio.open_connection(HOST, device.port)
    control = (await reader.readexactly(17))[11]  # of an empty unsolicited response
    writer.write(build(10, 1, True, bytes([0xC0, control & 0xDF, 0])).to_bytes())  # confirm
    length = (await reader.readexactly(10))[2]
    writer.close()
    return length > 10


@pytest.mark.slow(dedicated=[False])
@pytest.mark.parametrize(("dedicated", "unsolicited"), [(True, True), (True, False), (False, True)])
async def test_events_flags_and_a_restart(tmp_path, dedicated, unsolicited):
    async with (
        Dnp3Device([FLOW, BREAKER], unsolicited=unsolicited) as device,
        watching(tmp_path, device.table(interval_s=600, dedicated=dedicated)) as source,
    ):
        await source.reads([FLOW.value, 1])
        await device.set(0, 20.5)
        await device.set(1, 0)
        await source.reads([20.5, 0])
        flags = {0: "offline", 3: "restart", 5: "communication lost", 9: "remote forced"}
        flags |= {17: "local forced", 33: "over range", 65: "reference error"}
        for flag, words in list(flags.items())[: None if dedicated and unsolicited else 1]:
            await device.set(0, 99, flag)
            await source.becomes("degraded", f"analog input 0 is flagged {words}")
        await device.set(0, 21.5)
        await device.set(1, None)
        await source.becomes("degraded", "breaker 4-5: double-bit input 1 is neither open nor")
        assert source.changes("flow") == [FLOW.value, 20.5, 21.5]
        await device.stop()
        await source.becomes("failed", "refused")
        device.values = [1.5, 1]
        await device.start()
        await source.reads([1.5, 1])


async def test_it_sends_no_control_and_old_events_are_not_replayed(tmp_path):
    async with Dnp3Device([FLOW, BREAKER], points=400) as device, relay(device.port) as wire:
        for turn in range(80):  # which overflows the buffer
            await device.set(1, turn % 2)
        async with watching(tmp_path, device.table(**OWN, port=wire.port)) as source:
            await until(lambda: len(source.taken) > 3)
            await device.set(0, 20.5)
            await source.reads([20.5, 1])
            assert source.changes("breaker") == [1]
    # Confirm, read, write and enable unsolicited; and the answer to a keep-alive.
    assert await asyncio.to_thread(functions, tmp_path, wire.sent) == [{0, 1, 2, 20}, {11}]


async def test_events_that_come_unsolicited_on_connecting_are_not_new(tmp_path):
    """opendnp3 sends none so soon, so one is put before its first frame: that input 0 is off."""
    segment = bytes.fromhex("c0 d5820000 04011701 0041")
    frame = library("dnp3.datalink.builder").build_unconfirmed_user_data(1, 10, False, segment)
    ahead = [frame.to_bytes()]
    async with Dnp3Device([BREAKER, FLOW]) as device, relay(device.port) as wire:
        wire.alter = lambda data: (ahead.pop() if ahead else b"") + data
        async with watching(tmp_path, device.table(**OWN, port=wire.port)) as source:
            await until(lambda: len(source.taken) > 2)
            assert source.changes("breaker") == [1]


async def test_a_gateway_whose_outstation_is_down_is_no_reason_to_stand_down(tmp_path):
    async with Dnp3Device([FLOW]) as device, relay(device.port) as wire:
        wire.alter = lambda data: b""
        async with watching(tmp_path, device.table(port=wire.port, timeout_s=0.3)) as source:
            await until(lambda: wire.connections > 2 or "standing down" in str(source.status))
            wire.alter = None
            await source.reads([FLOW.value])


async def test_silence_is_a_report_while_polls_are_answered(tmp_path):
    device = Dnp3Device([FLOW])
    table = device.table(**OWN)
    table["meters"][0]["lifetime_s"] = 0.6
    async with (
        device,
        relay(device.port) as wire,
        watching(tmp_path, table | {"port": wire.port}) as source,
    ):
        await until(lambda: len(source.taken) > 5)
        assert all(reading.held for reading in source.taken)
        wire.frozen = True
        await source.becomes("degraded", "its last value has expired")


@pytest.mark.slow(dedicated=[False])
@pytest.mark.parametrize("dedicated", [True, False])
async def test_an_unknown_object_hides_nothing(tmp_path, monkeypatch, dedicated):
    """The library is made to forget binary inputs, which come first among events and values."""
    parser = library("dnp3.application.parser")
    known = parser._lookup_data_length
    unknown = parser.TruncationReason.UNKNOWN_WIDTH
    monkeypatch.setattr(
        parser, "_lookup_data_length", lambda h: unknown if h.group in (1, 2) else known(h)
    )
    device = Dnp3Device([FLOW])
    table = device.table(interval_s=600, unsolicited=False, dedicated=dedicated)
    table["meters"].append(meter(BREAKER, binary=0))
    async with device, watching(tmp_path, table) as source:
        await source.reads([FLOW.value, None])
        await source.becomes("degraded", "behind group 1 variation 2, which cannot be read")
        device.update(0, device.dnp3.Binary(True))
        await device.set(0, 20.5)
        await source.reads([20.5, None])


async def test_a_check_reads_every_type_takes_no_events_and_says_what_to_mend(tmp_path):
    device = Dnp3Device([FLOW, INJECTION])
    flow, injection = device.table()["meters"]
    meters = [flow, injection | {"allow_forced": True}, meter(BREAKER, binary=3, invert=True)]
    meters.append(meter(BREAKER, to_bus=2, double_bit=99))
    async with device, relay(device.port) as wire:
        await device.set(1, INJECTION.value, 9)
        device.update(3, device.dnp3.Binary(True))
        lines = await check(tmp_path, device.table(meters=meters, port=wire.port))
        ((_, stranger),) = await check(tmp_path, device.table(outstation=2, timeout_s=0.3))
    assert [line.removeprefix("source dnp3: ") for _, line in lines][:3] == [
        "flow 4-5 = -61.25",
        "injection at bus 4 = -47.75",
        "breaker 4-5 is open",
    ]
    assert "does not report double-bit input 99" in lines[3][1]
    assert "no answer from outstation 2" in stranger
    assert bytes([60, 1, 6]) in wire.sent and bytes([60, 2, 6]) not in wire.sent  # classes 0 and 1


async def test_of_two_masters_one_stands_down(tmp_path):
    async with (
        Dnp3Device([FLOW]) as device,
        watching(tmp_path, device.table()) as one,
        watching(tmp_path, device.table()) as other,
    ):
        await until(lambda: any("standing down" in str(each.status) for each in (one, other)))


@pytest.mark.slow(dedicated=[True])
@pytest.mark.parametrize("dedicated", [False, True])
async def test_a_check_leaves_the_centre_its_events(tmp_path, dedicated):
    """The outstation offers them unasked, and holds the check's answer back beyond its timeout."""
    async with Dnp3Device([FLOW], points=400, confirm_s=0.8) as device:
        async with dnp3_centre(device.port):
            pass
        for value in (1, 2, 3):
            await device.set(0, value)
        assert await speaks_unasked(device)
        lines = await check(tmp_path, device.table(dedicated=dedicated, timeout_s=0.5))
        assert lines == [(True, "source dnp3: flow 4-5 = 3")]
        async with dnp3_centre(device.port) as centre:
            assert centre.events == [1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("points", [8, 400], ids=["one fragment", "several"])
async def test_a_check_confirms_no_events_that_come_with_present_values(tmp_path, points):
    """opendnp3 puts none there, so the check's request for class 0 is made to ask for class 1."""
    async with Dnp3Device([FLOW], points=points) as device, relay(device.port) as wire:
        wire.alter_sent = rewriting({bytes([60, 1, 6]): bytes([60, 2, 6, 60, 1, 6])})
        await device.set(0, 3)
        lines = await check(tmp_path, device.table(port=wire.port))
        assert lines == [(True, "source dnp3: flow 4-5 = 3")]
        async with dnp3_centre(device.port) as centre:
            assert centre.events == [FLOW.value, 3]


@pytest.mark.slow
@pytest.mark.parametrize("dedicated", [False, True])
async def test_only_a_dedicated_agent_takes_anything_from_the_centre(tmp_path, caplog, dedicated):
    """The connection is cut with no last word, as when the agent is killed."""
    async with Dnp3Device([FLOW]) as device, relay(device.port) as wire:
        table = device.table(port=wire.port, dedicated=dedicated, unsolicited=True)
        async with watching(tmp_path, table) as source:
            for value in (1, 2):
                await device.set(0, value)
                await source.reads([value])
            wire.alter_sent = lambda data: b""
        await device.set(0, 3)
        assert await speaks_unasked(device) == dedicated
        async with dnp3_centre(device.port) as centre:
            assert centre.events == ([3] if dedicated else [FLOW.value, 1, 2, 3])
            assert centre.restart != dedicated
    assert ("unsolicited: has no effect without dedicated = true" in caplog.text) != dedicated


@pytest.mark.slow
async def test_a_shared_agent_leaves_the_centres_unsolicited_responses_alone(tmp_path):
    async with Dnp3Device([FLOW], confirm_s=1.5) as device:
        async with dnp3_centre(device.port):
            pass
        async with watching(tmp_path, device.table(timeout_s=0.5)) as source:
            for value in (1, 2):
                await device.set(0, value)
                await source.reads([value])
            await source.becomes("degraded", "holds its answers back")
        assert await speaks_unasked(device)
        async with dnp3_centre(device.port) as centre:
            assert centre.events == [1, 2]


@pytest.mark.slow
async def test_each_restart_shows_on_a_dedicated_association(tmp_path):
    """Behind a gateway the connection outlasts a restart, and the new values make no events."""
    async with Dnp3Device([FLOW]) as device, watching(tmp_path, device.table(**OWN)) as source:
        await until(lambda: len(source.taken) > 2)
        assert source.status["state"] == "ok"
        for value in (1, 2):
            await device.set(0, value, event=False)
            await asyncio.to_thread(device.outstation.SetRestartIIN)
            await source.reads([value])
        await source.becomes("degraded", "the outstation has restarted")


@pytest.mark.slow
@pytest.mark.parametrize("instead", [bytes([80, 1, 0, 6, 6, 0]), None], ids=["refused", "ignored"])
async def test_a_restart_flag_that_cannot_be_cleared_is_tried_once(tmp_path, instead):
    write = bytes([80, 1, 0, 7, 7, 0])
    async with Dnp3Device([FLOW]) as device, relay(device.port) as wire:
        wire.alter_sent = rewriting({write: instead})
        async with watching(tmp_path, device.table(**OWN, port=wire.port, timeout_s=0.5)) as source:
            await until(lambda: len(source.taken) > 3)
            assert (wire.sent.count(write), wire.connections) == (1, 1)


def in_counts(device, **keys):
    """Return the table of a source that reads analog input 0 unscaled, and often."""
    return device.table(meters=[meter(FLOW, analog=0, lifetime_s=0.6)], interval_s=600) | keys


@pytest.mark.parametrize(
    "keys",
    [{}, {"dedicated": True}, {"dedicated": True, "unsolicited": False}],
    ids=["present values", "unsolicited events", "polled events"],
)
async def test_fractions_are_read_though_the_default_is_an_integer(tmp_path, keys):
    values = [1.96, 1.25, -0.75, 40.5]
    async with Dnp3Device([FLOW]) as device:
        device.update(0, device.dnp3.Analog(1.96))
        assert await check(tmp_path, in_counts(device)) == [(True, "source dnp3: flow 4-5 = 1.96")]
        async with watching(tmp_path, in_counts(device, **keys)) as source:
            for value in values:
                device.update(0, device.dnp3.Analog(value))
                await source.reads([pytest.approx(value)])
    assert source.changes("flow") == pytest.approx(values)


SINGLE, DOUBLE, UNKNOWN = bytes([30, 5]), bytes([30, 6]), bytes([30, 9])
IN_RANGE = bytes([0, 0, 0])  # from input 0 to input 0


@pytest.mark.slow
@pytest.mark.parametrize("dedicated", [True, False])
@pytest.mark.parametrize(
    ("changes", "values"),
    [
        ({SINGLE: UNKNOWN, DOUBLE: UNKNOWN}, [1, 7]),
        ({SINGLE: None}, [1, 7]),
        ({SINGLE: UNKNOWN}, [1.96, 7.5]),
        ({SINGLE + IN_RANGE: UNKNOWN + IN_RANGE, bytes([30, 0]) + IN_RANGE: None}, [1.96, 7.5]),
    ],
    ids=["no floats", "no answer", "only doubles", "no ranges"],
)
async def test_an_outstation_that_knows_fewer_requests(tmp_path, changes, values, dedicated):
    async with Dnp3Device([FLOW]) as device, relay(device.port) as wire:
        wire.alter_sent = rewriting(changes)
        device.update(0, device.dnp3.Analog(1.96))
        table = in_counts(device, port=wire.port, dedicated=dedicated, timeout_s=0.4)
        async with watching(tmp_path, table) as source:
            await source.reads([pytest.approx(values[0])])
            device.update(0, device.dnp3.Analog(7.5))
            await source.reads([values[1]])
    assert (wire.connections, wire.sent.count(SINGLE + IN_RANGE)) == (1, 1)


async def test_a_float_on_another_scale_than_its_integer_is_not_used(tmp_path):
    async with Dnp3Device([FLOW]) as device, relay(device.port) as wire:
        wire.alter = rewriting({struct.pack("<f", 196): struct.pack("<f", 1.96)})
        device.update(0, device.dnp3.Analog(196))
        meters = [meter(FLOW, analog=0, scale=0.01)]
        lines = await check(tmp_path, device.table(port=wire.port, meters=meters))
    assert lines == [(True, "source dnp3: flow 4-5 = 1.96")] and SINGLE in wire.sent


async def test_an_input_that_moves_between_its_integer_and_its_float_keeps_its_fraction(tmp_path):
    async with Dnp3Device([FLOW]) as device, relay(device.port) as wire:

        def move(data):
            if SINGLE in data:
                device.update(0, device.dnp3.Analog(7.5))
            return data

        wire.alter_sent = move
        lines = await check(tmp_path, in_counts(device, port=wire.port))
    assert lines == [(True, "source dnp3: flow 4-5 = 7.5")]
