"""Against opendnp3's outstation, and Wireshark's reading of what is sent to it."""

import asyncio
import subprocess

import pytest

from harness.commands import until
from harness.devices import Dnp3Device, library, meter
from harness.needs import program
from tests.sources.rig import BREAKER, FLOW, INJECTION, capture, check, relay, watching


def functions(folder, sent):
    """Of the application layer, and of the link layer."""
    path = capture(folder / "sent.pcap", 20000, [sent], tcp=True)
    fields = "-e", "dnp3.al.func", "-e", "dnp3.ctl.secfunc"
    shown = subprocess.check_output([program("tshark"), "-r", path, "-T", "fields", *fields])
    return [{int(n) for n in each.split(b",") if n.strip()} for each in shown.split(b"\t")]


@pytest.mark.parametrize("unsolicited", [True, False])
async def test_events_flags_and_a_restart(tmp_path, unsolicited):
    async with (
        Dnp3Device([FLOW, BREAKER], unsolicited=unsolicited) as device,
        watching(tmp_path, device.table(interval_s=600)) as source,
    ):
        await source.reads([FLOW.value, 1])
        await device.set(0, 20.5)
        await device.set(1, 0)
        await source.reads([20.5, 0])
        flags = {0: "offline", 3: "restart", 5: "communication lost", 9: "remote forced"}
        flags |= {17: "local forced", 33: "over range", 65: "reference error"}
        for flag, words in list(flags.items())[: None if unsolicited else 1]:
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


async def test_it_only_reads_and_old_events_are_not_replayed(tmp_path):
    async with Dnp3Device([FLOW, BREAKER], points=400) as device, relay(device.port) as wire:
        for turn in range(80):  # which overflows the buffer
            await device.set(1, turn % 2)
        async with watching(tmp_path, device.table(interval_s=600, port=wire.port)) as source:
            await until(lambda: len(source.taken) > 3)
            await device.set(0, 20.5)
            await source.reads([20.5, 1])
            assert source.changes("breaker") == [1]
    # Confirm, read and enable unsolicited; and the answer to a keep-alive.
    assert await asyncio.to_thread(functions, tmp_path, wire.sent) == [{0, 1, 20}, {11}]


async def test_events_that_come_unsolicited_on_connecting_are_not_new(tmp_path):
    """opendnp3 sends none so soon, so one is put before its first frame: that input 0 is off."""
    segment = bytes.fromhex("c0 d5820000 04011701 0041")
    frame = library("dnp3.datalink.builder").build_unconfirmed_user_data(1, 10, False, segment)
    ahead = [frame.to_bytes()]
    async with Dnp3Device([BREAKER, FLOW]) as device, relay(device.port) as wire:
        wire.alter = lambda data: (ahead.pop() if ahead else b"") + data
        async with watching(tmp_path, device.table(interval_s=600, port=wire.port)) as source:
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
    table = device.table(interval_s=600)
    table["meters"][0]["lifetime_s"] = 0.6
    async with (
        device,
        relay(device.port) as wire,
        watching(tmp_path, table | {"port": wire.port}) as source,
    ):
        await until(lambda: len(source.taken) > 5)
        wire.frozen = True
        await source.becomes("degraded", "its last value has expired")


async def test_an_unknown_object_hides_nothing(tmp_path, monkeypatch):
    """The library is made to forget binary inputs, which come first among events and values."""
    parser = library("dnp3.application.parser")
    known = parser._lookup_data_length
    unknown = parser.TruncationReason.UNKNOWN_WIDTH
    monkeypatch.setattr(
        parser, "_lookup_data_length", lambda h: unknown if h.group in (1, 2) else known(h)
    )
    device = Dnp3Device([FLOW])
    table = device.table(interval_s=600, unsolicited=False)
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
