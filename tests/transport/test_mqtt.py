import asyncio
import gc
import socket

import pytest

from edgebp.errors import EdgebpError, InputError
from edgebp.runtime.broker import free_port
from edgebp.transport.mqtt import Address, client, connect


@pytest.mark.parametrize(
    ("url", "host", "port"),
    [
        ("mqtt://hub.example:8883", "hub.example", 8883),
        ("MQTT://hub/", "hub", 1883),
        ("127.0.0.1:65535", "127.0.0.1", 65535),
        (" localhost ", "localhost", 1883),
        ("mqtt://[::1]:1884", "::1", 1884),
        ("[fe80::1%eth0]", "fe80::1%eth0", 1883),
    ],
)
def test_an_address_is_read_and_written(url, host, port):
    address = Address.parse(url)
    assert address == Address(host, port)
    assert Address.parse(str(address)) == address


@pytest.mark.parametrize(
    "url",
    ["", "mqtt://", "https://hub", "hub:0", "hub:65536", "hub:", "::1", "[hub]", "a..b", "hub/x"],
)
def test_a_faulty_address_is_refused(url):
    with pytest.raises(InputError, match="broker"):
        Address.parse(url)


@pytest.mark.parametrize("url", ["mqtt://me:secret@hub", "me:secret", "hub?password=secret"])
def test_a_password_is_never_echoed(url):
    with pytest.raises(InputError) as caught:
        Address.parse(url)
    assert "secret" not in str(caught.value)


async def test_nagle_is_off(any_broker):
    async with client(any_broker.address) as connected:
        assert connected._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_an_absent_broker_is_one_line():
    address = Address("127.0.0.1", free_port())
    with pytest.raises(EdgebpError) as caught:
        await connect(address).__aenter__()
    assert str(caught.value).startswith(f"cannot connect to the broker at {address}: ")
    assert "\n" not in str(caught.value)


async def test_the_timeout_covers_the_tcp_connect(monkeypatch):
    timeouts = []

    def unanswered(address, timeout, **options):
        timeouts.append(timeout)
        raise TimeoutError("timed out")

    monkeypatch.setattr(socket, "create_connection", unanswered)
    with pytest.raises(EdgebpError, match="timed out"):
        await connect(Address("127.0.0.1", free_port()), timeout_s=0.25).__aenter__()
    assert timeouts == [0.25]


@pytest.fixture
async def mute():
    """A server that never answers: its address, and events for a client's arrival and leaving."""
    arrived, left = asyncio.Event(), asyncio.Event()

    async def listen(reader, writer):
        arrived.set()
        await reader.read()
        left.set()
        writer.close()

    async with await asyncio.start_server(listen, "127.0.0.1", 0) as server:
        yield Address(*server.sockets[0].getsockname()), arrived, left


async def test_a_handshake_that_times_out_leaves_no_socket(mute):
    address, _, left = mute
    with pytest.raises(EdgebpError, match="timed out"):
        await connect(address, keepalive_s=600, timeout_s=0.1).__aenter__()
    assert await asyncio.wait_for(left.wait(), 20)


async def test_a_cancelled_attempt_leaves_no_socket(mute):
    address, arrived, left = mute
    attempt = asyncio.create_task(client(address, keepalive_s=600, timeout_s=600).__aenter__())
    await arrived.wait()
    attempt.cancel()
    assert await asyncio.wait_for(left.wait(), 20)


async def test_a_lost_connection_is_one_line(broker):
    with pytest.raises(EdgebpError) as caught:
        async with connect(broker.address) as connected:
            await broker.kill()
            await anext(connected.messages)
    assert str(caught.value) == (
        f"lost the connection to the broker at {broker.address}: it hung up or stopped answering"
    )


async def test_a_loss_under_load_is_reported_once_and_not_logged(any_broker, caplog):
    async def flood(connected):
        while True:
            await connected.publish("flood", b"x")

    with pytest.raises(EdgebpError, match="lost the connection"):
        async with connect(any_broker.address, timeout_s=1) as c, asyncio.TaskGroup() as tasks:
            for _ in range(20):
                tasks.create_task(flood(c))
            await any_broker.kill()
    del c, tasks
    gc.collect()
    assert not caplog.records


async def test_other_errors_pass_through(any_broker):
    with pytest.raises(ExceptionGroup) as caught:
        async with connect(any_broker.address):
            raise ExceptionGroup("", [KeyError()])
    assert caught.group_contains(KeyError)
