"""The Modbus server, as mbpoll sees it. Frames are as in the Modbus Application Protocol 1.1b3."""

import asyncio
import math
import socket
import struct

import pytest

from edgebp.outputs import output
from edgebp.outputs.snapshot import GOOD, NOTHING, Status
from harness.commands import until
from harness.devices import HOST
from harness.masters import mbpoll, polled, polled_when
from tests.outputs.served import connected, estimate, is_closed, served


def frame(pdu, transaction=7):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, 9) + pdu


async def ask(stream, pdu):
    reader, writer = stream
    writer.write(frame(pdu))
    transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
    assert (transaction, unit) == (7, 9)
    return await reader.readexactly(length - 1)


READ = bytes.fromhex("04 000a 0003")


async def test_mbpoll_reads_each_sort_of_point_from_either_table(tmp_path):
    async with served(tmp_path, "modbus") as server:
        found = [await polled(server.port, address) for address in (10, 14, 18, 22)]
        assert found == [(-47500, 0), (0.5, 0), (1, 0), (0, 0)]
        assert await polled(server.port, 10, table=4) == (-47500, 0)


@pytest.mark.parametrize(("order", "flags"), [("high_first", ["-B"]), ("low_first", [])])
async def test_word_orders_are_mbpolls(tmp_path, order, flags):
    async with served(tmp_path, "modbus", word_order=order) as server:
        done = await mbpoll(server.port, "-t", "3:float", *flags, "-r", 26, HOST)
        assert done.stdout.split()[-2:] == ["[26]:", "-47.5"]


@pytest.mark.parametrize(
    ("snapshot", "register", "usable"),
    [
        (NOTHING, 1, False),
        (estimate(status=Status.NOT_LIVE), 1, False),
        (estimate(status=Status.SETTLING), 2, False),
        (estimate(status=Status.SUSPECT), 4, False),
        (estimate(injection_observable=False), 8, False),
        (estimate(status=Status.STAND_IN), 16, False),
        (estimate(injection_observable=False, injection_basis="forecast"), 32, True),
    ],
)
async def test_a_value_that_is_not_to_be_used_is_nan(tmp_path, snapshot, register, usable):
    async with served(tmp_path, "modbus") as server:
        server.give(snapshot)
        for address in 10, 14:
            value, status = await polled(server.port, address)
            assert (math.isnan(value), status) == (not usable, register)


async def test_a_stand_ins_values_can_be_allowed(tmp_path):
    async with served(tmp_path, "modbus", allow_stand_in=True) as server:
        server.give(estimate(status=Status.STAND_IN))
        assert await polled(server.port, 26) == (-47.5, 16)
        server.give(estimate(status=Status.STAND_IN | Status.SUSPECT))
        assert math.isnan((await polled(server.port, 26))[0])


async def test_an_estimate_that_is_not_renewed_stops_being_live(tmp_path):
    async with served(tmp_path, "modbus") as server:
        server.give(estimate(status=GOOD, verdict="suspect"))
        assert await polled(server.port, 22) == (2, 0)
        server.give(estimate(), valid_for_s=0.2)
        for address in 10, 22:
            await polled_when(server.port, address, lambda v, status: math.isnan(v) and status == 1)


async def test_writes_are_refused_and_change_nothing(tmp_path):
    async with served(tmp_path, "modbus") as server:
        for table, values in ("4", [1]), ("4", [1, 2]), ("0", [1]), ("0", [1, 0]):
            done = await mbpoll(server.port, "-t", table, "-r", 10, HOST, *values)
            assert "Illegal function" in done.stderr
        assert await polled(server.port, 10) == (-47500, 0)
        await server.complains("has refused function 15")


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("04 000b 0003", "04 06 8c00 0000 ffff"),  # from within a point into a gap
        ("03 0008 0003", "03 06 ffff ffff c739"),
        ("04 000d 0001", "84 02"),  # only a gap
        ("04 ffff 0002", "84 02"),
        ("04 000a 0000", "84 03"),
        ("04 000a 007e", "84 03"),
        ("04 000a", "84 03"),
        ("17 000a 0001 000a 0001 02 0000", "97 01"),  # which reads and writes
    ],
)
async def test_requests_at_the_edges(tmp_path, request_, answer):
    async with served(tmp_path, "modbus") as server, connected(server.port) as stream:
        assert await ask(stream, bytes.fromhex(request_)) == bytes.fromhex(answer)


async def test_a_client_of_another_protocol_is_dropped(tmp_path):
    async with served(tmp_path, "modbus") as server, connected(server.port) as (reader, writer):
        writer.write(b"GET / HTTP/1.1\r\n\r\n")
        assert await is_closed(reader)
        await server.complains("does not speak Modbus TCP")


async def test_clients_are_limited_and_an_idle_one_gives_up_its_place(tmp_path):
    async with (
        served(tmp_path, "modbus", max_clients=1, timeout_s=0.5) as server,
        connected(server.port) as first,
    ):
        await ask(first, READ)
        async with connected(server.port) as (reader, _):
            assert await is_closed(reader)
        await server.complains("has refused 127.0.0.1: `max_clients` is 1")
        assert await is_closed(first[0])
        await polled_when(server.port, 10, lambda value, _: value == -47500)


@pytest.mark.parametrize(("clients", "admitted"), [("127.0.0.0/30", True), ("192.0.2.7", False)])
async def test_only_listed_clients_are_admitted(tmp_path, clients, admitted):
    async with served(tmp_path, "modbus", clients=["::1", clients]) as server:
        assert bool(await polled(server.port, 10)) == admitted


async def test_a_flood_of_requests_is_taken_in_turn_with_all_else(tmp_path):
    """The loop that serves it is also the agent's, so count how often that turns."""
    async with served(tmp_path, "modbus") as server, connected(server.port) as (_, writer):
        asked, turns, snapshot = [], 0, server.latest.snapshot
        server.latest.snapshot = lambda: asked.append(turns) or snapshot()
        writer.write(frame(READ) * 5000)  # and it never reads an answer
        while len(asked) < 50:
            turns += 1
            await asyncio.sleep(0)
        assert len(set(asked)) == len(asked)


async def test_a_port_in_use_is_a_problem_until_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "RETRY_S", 0.05)
    with socket.create_server((HOST, 0)) as other:
        port = other.getsockname()[1]
        async with served(tmp_path, "modbus", port=port) as server:
            await server.complains(f"cannot listen on {HOST}:{port}: address already in use")
            other.close()
            await until(server.listening)
            assert await polled(port, 10) == (-47500, 0)
