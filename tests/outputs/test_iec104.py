"""The IEC 104 station, as c104 sees it, and frame by frame as hat-drivers decodes it."""

import asyncio
import contextlib
import struct
from datetime import UTC, datetime

import pytest

from edgebp.outputs.iec104 import station as module
from edgebp.outputs.snapshot import NOTHING, Status
from harness.commands import until
from harness.devices import HOST, library
from harness.masters import Master
from tests.outputs.served import connected, estimate, is_closed, served

FLOATS, BITS = (10, 14, 22, 26), (18,)
START, STOP = bytes.fromhex("6804 0700 0000"), bytes.fromhex("6804 1300 0000")
INTERROGATE = "64 01 06 00 0100 000000 14"
MANY = "address,kind,bus\n" + "".join(f"{n},injection,4\n" for n in range(1, 1001))


@pytest.fixture(autouse=True)
def _needs():
    library("hat.drivers")


@contextlib.asynccontextmanager
async def raw_master(port):
    from hat.drivers import net
    from hat.drivers.iec60870 import apci

    link = await apci.connect(net.TcpAddress(HOST, port), receive_window_size=1)
    try:
        yield link
    finally:
        await link.async_close()


async def next_asdu(link):
    return bytes(await asyncio.wait_for(link.receive(), 30))


async def interrogated(link):
    await link.send(bytes.fromhex(INTERROGATE))
    asdus = []
    while (asdu := await next_asdu(link))[:3] != b"\x64\x01\x0a":
        asdus.append(asdu)
    return asdus


def decoded(*asdus):
    from hat.drivers.iec104.encoder import Encoder

    return [message for asdu in asdus for message in Encoder().decode(asdu)]


async def changes(link):
    return {m.io_address: m.data.value.value for m in decoded(await next_asdu(link))}


@pytest.mark.slow
async def test_c104_gets_every_value_and_then_each_change_with_its_quality(tmp_path):
    forecast = {"injection_observable": False, "injection_basis": "forecast"}
    cases = [
        (estimate(-40, Status.SETTLING), -40, {"NonTopical"}),
        (estimate(-30, Status.SUSPECT), -30, {"Invalid"}),
        (NOTHING, 0, {"Invalid", "NonTopical"}),
        (estimate(injection_observable=False), 0, {"Invalid"}),
        (estimate(-20, Status.STAND_IN), -20, {"Invalid", "Substituted"}),
        (estimate(-10, **forecast), -10, {"Substituted"}),
        (estimate(-1, low_voltage_probability=0.94), -1, set()),
    ]
    async with (
        served(tmp_path, "iec104") as station,
        Master(station.port, FLOATS, BITS) as master,
    ):
        assert [master.value(ioa) for ioa in (10, 14, 18, 22)] == [-47500, 0.5, True, 0]
        assert not any(map(master.flags, FLOATS + BITS))
        for snapshot, mw, flags in cases:
            station.give(snapshot)
            await until(lambda: master.flags(10) == flags)  # noqa: B023
            assert master.value(10) == 1000 * mw
            assert (10, "SPONTANEOUS") in master.heard
        await until(lambda: master.value(18) is False)


async def test_with_time_tags_only_changes_have_them(tmp_path):
    from hat.drivers.iec104 import time_to_datetime

    points = MANY + "1001,low_voltage,4\n"
    async with (
        served(tmp_path, "iec104", points, time_tags=True) as station,
        raw_master(station.port) as link,
    ):
        assert {asdu[0] for asdu in await interrogated(link)} == {100, 1, 13}
        before = datetime.now(UTC).replace(microsecond=0)
        station.give(estimate(status=Status.SUSPECT))
        messages = []
        while len(messages) < 1001:
            messages += decoded(await next_asdu(link))
        for message in messages:
            assert message.data.quality.invalid
            assert before <= time_to_datetime(message.time) <= datetime.now(UTC)


def test_a_time_tag_is_what_hat_drivers_reads():
    tag = module.time_tag(datetime(2031, 12, 28, 23, 59, 58, 765432, UTC))  # a Sunday
    (message,) = decoded(bytes.fromhex("1e 01 03 00 0100 050000 01") + tag)
    at = message.time
    assert (at.years, at.months, at.day_of_month, at.day_of_week) == (31, 12, 28, 7)
    assert (at.hours, at.minutes, at.milliseconds, at.invalid) == (23, 59, 58765, False)


@pytest.mark.slow
async def test_c104s_commands_fail_and_two_masters_are_both_served(tmp_path):
    async with (
        served(tmp_path, "iec104") as station,
        Master(station.port, FLOATS) as one,
        Master(station.port, FLOATS) as other,
    ):
        command = one.station.add_point(900, one.c104.Type.C_SC_NA_1)
        assert not await asyncio.to_thread(command.transmit, one.c104.Cot.ACTIVATION)
        await station.complains("has refused a command of type 45")
        station.give(estimate(3))
        await until(lambda: one.value(10) == other.value(10) == 3000)


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("2d 01 06 05 0100 0a0000 01", "2d 01 6c 05 0100 0a0000 01"),  # a single command
        ("32 01 06 00 0100 0a0000 0000803f00", "32 01 6c 00 0100 0a0000 0000803f00"),  # set point
        ("69 01 06 00 0100 000000 01", "69 01 6c 00 0100 000000 01"),  # reset
        ("67 01 06 00 ffff 000000 00000000010118", "67 01 6c 00 ffff 000000 00000000010118"),
        ("64 01 06 00 0200 000000 14", "64 01 6e 00 0200 000000 14"),  # of another station
        ("64 01 06 00 0100 010000 14", "64 01 6f 00 0100 010000 14"),
        ("64 01 03 00 0100 000000 14", "64 01 6d 00 0100 000000 14"),
        ("64 01 08 00 0100 000000 14", "64 01 49 00 0100 000000 14"),  # a deactivation
        ("64 01 06 00 0100 000000 15", "64 01 47 00 0100 000000 15"),  # of group 1
        ("64 01 86 03 ffff 000000 14", "64 01 87 03 0100 000000 14"),  # of all stations, as a test
        ("66 01 05 02 0100 0e0000", "0d 01 05 02 0100 0e0000 0000003f 00"),  # a read
        ("66 01 05 00 0100 0f0000", "66 01 6f 00 0100 0f0000"),
    ],
)
async def test_each_request_gets_the_standards_answer(tmp_path, request_, answer, monkeypatch):
    monkeypatch.setattr(module, "START_S", 600)
    async with served(tmp_path, "iec104") as station, raw_master(station.port) as link:
        await link.send(b"\x64\x01")  # which is cut short, and gets none
        await link.send(bytes.fromhex(request_))
        assert await next_asdu(link) == bytes.fromhex(answer)


async def test_a_change_is_reported_past_its_deadband_or_in_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "CATCH_UP_S", 600)
    async with served(tmp_path, "iec104") as station, raw_master(station.port) as link:
        await interrogated(link)
        station.give(estimate(-47.46875, verdict="settling"))  # by 0.06 of a std
        assert await changes(link) == {22: 1}
        station.give(estimate(-47.4375, verdict="settling"))  # by as much again
        assert await changes(link) == {10: -47437.5}
        station.give(estimate(-42, verdict="settling"))
        assert await changes(link) == {10: -42000, 26: -42}
        station.give(estimate(-42.03125, verdict="settling"))
        monkeypatch.setattr(module, "CATCH_UP_S", 0.2)
        assert await changes(link) == {10: -42031.25}


async def test_a_long_list_is_sent_whole_also_to_a_master_that_never_asks(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "START_S", 0.05)
    async with served(tmp_path, "iec104", MANY) as station, raw_master(station.port) as link:
        told = {}
        while len(told) < 1000:
            told |= await changes(link)
        assert told == dict.fromkeys(range(1, 1001), -47.5)
        _, *asked = decoded(*await interrogated(link))
        assert [message.io_address for message in asked] == list(told)


async def read_frame(reader):
    head = await asyncio.wait_for(reader.readexactly(2), 30)
    return await reader.readexactly(head[1])


def acknowledgement(count):
    return b"\x68\x04\x01\x00" + struct.pack("<H", count << 1)


async def test_a_slow_master_gets_no_backlog_and_holds_no_other_up(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "START_S", 0)
    async with (
        served(tmp_path, "iec104", MANY, timeout_s=255) as station,
        connected(station.port) as (reader, writer),
        raw_master(station.port) as prompt,
    ):
        writer.write(START)
        for _ in range(1 + 12):  # the confirmation, and a full window
            await read_frame(reader)
        for mw in 1, 2, 3:
            station.give(estimate(mw))
            while (await changes(prompt)).get(1000) != mw:
                pass
        told, values, frames = {}, [], 12
        while [*told.values()].count(3) < 1000:
            writer.write(acknowledgement(frames))
            asdu, frames = (await read_frame(reader))[4:], frames + 1
            told |= (new := {m.io_address: m.data.value.value for m in decoded(asdu)})
            values += set(new.values())
        assert values.count(3) >= len(values) - 1  # One ASDU had been made before the window shut.


@pytest.mark.parametrize("sent", [b"", START, b"not a frame"])
async def test_a_master_that_does_not_answer_loses_its_place(tmp_path, sent):
    async with served(tmp_path, "iec104", max_clients=1, timeout_s=0.1) as station:
        async with connected(station.port) as (reader, writer):
            writer.write(sent)
            assert await is_closed(reader)
        async with connected(station.port) as (reader, writer):
            writer.write(START)
            assert await read_frame(reader) == bytes.fromhex("0b00 0000")


async def test_a_flood_of_frames_is_taken_in_turn_with_all_else(tmp_path):
    """The loop that serves it is also the agent's. Unpaced, all answers would come in one turn."""
    async with served(tmp_path, "iec104") as station, connected(station.port) as (reader, writer):
        writer.write(bytes.fromhex("6804 4300 0000") * 500)
        assert await reader.read(3000) == bytes.fromhex("6804 8300 0000")


async def test_a_stopped_master_gets_nothing_until_it_starts_again(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "START_S", 0)
    async with (
        served(tmp_path, "iec104", "address,kind,bus\n1,injection,4\n") as station,
        connected(station.port) as (reader, writer),
        raw_master(station.port) as other,
    ):
        writer.write(START)
        await read_frame(reader), await read_frame(reader)
        writer.write(acknowledgement(1) + STOP)
        while await read_frame(reader) != bytes.fromhex("2300 0000"):
            pass
        station.give(estimate(9))
        while await changes(other) != {1: 9}:
            pass
        writer.write(START)
        assert await read_frame(reader) == bytes.fromhex("0b00 0000")
        (message,) = decoded((await read_frame(reader))[4:])
        assert message.data.value.value == 9
