import asyncio
import contextlib
import gc
import socket
import ssl
import threading
import time
from dataclasses import replace

import pytest
from aiomqtt import Will
from paho.mqtt.client import Client as Paho

from edgebp.errors import EdgebpError, InputError
from edgebp.protocol.wire.topics import Publication
from edgebp.runtime.broker import free_port
from edgebp.transport.mqtt import Address, Client, connect, until_lost
from harness.commands import until
from harness.provisioned import address_of, provision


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
    async with Client(any_broker.address) as connected:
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
    attempt = asyncio.create_task(Client(address, keepalive_s=600, timeout_s=600).__aenter__())
    await arrived.wait()
    attempt.cancel()
    assert await asyncio.wait_for(left.wait(), 20)


async def test_an_attempt_cancelled_before_it_has_a_socket_leaves_none(mute, monkeypatch, caplog):
    address, _, left = mute
    dialling, cancelled, dial = threading.Event(), threading.Event(), socket.create_connection

    def slow(*args, **options):
        dialling.set()
        cancelled.wait()
        return dial(*args, **options)

    monkeypatch.setattr(socket, "create_connection", slow)
    attempt = asyncio.create_task(Client(address, keepalive_s=600, timeout_s=600).__aenter__())
    await until(dialling.is_set)
    attempt.cancel()
    await asyncio.wait([attempt])
    cancelled.set()
    assert await asyncio.wait_for(left.wait(), 20)
    assert not caplog.records


async def test_a_broker_that_accepts_and_hangs_up_at_once_is_lost(caplog):
    async def accept(reader, writer):
        await reader.read(1024)
        writer.write(b"\x20\x02\x00\x00")  # CONNACK
        writer.write_eof()
        writer.close()

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server, asyncio.timeout(20):
        with pytest.raises(EdgebpError, match="hung up"):
            async with connect(Address(*server.sockets[0].getsockname())) as connected:
                await until_lost(connected)
    gc.collect()
    assert not caplog.records


@pytest.mark.parametrize(("agent", "named"), [("a.b", True), ("a b", True), ("a-b", False)])
async def test_a_name_that_nats_hangs_up_on_is_given_as_a_cause(agent, named):
    async def hang_up(reader, writer):
        await reader.read(1024)
        writer.close()

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as server:
        address, will = Address(*server.sockets[0].getsockname()), Will(f"edgebp/g/status/{agent}")
        with pytest.raises(EdgebpError, match="hung up") as caught:
            async with connect(address, will=will):
                pass
    assert ("NATS" in str(caught.value)) == named


async def test_a_refused_subscription_is_named():
    async def grant_only_a(reader, writer):
        await reader.read(1024)
        writer.write(b"\x20\x02\x00\x00")  # CONNACK
        while (packet := await reader.read(1024))[:1] == b"\x82":  # SUBSCRIBE to one-letter topics
            codes = bytes(0 if letter == ord("a") else 0x80 for letter in packet[6::4])
            writer.write(bytes([0x90, 2 + len(codes)]) + packet[2:4] + codes)
        writer.close()

    async with (
        await asyncio.start_server(grant_only_a, "127.0.0.1", 0) as server,
        connect(Address(*server.sockets[0].getsockname())) as connected,
    ):
        await connected.listen(["a"])
        await connected.listen(["a", "b"], any_will_do=True)
        with pytest.raises(EdgebpError, match=r"refuses a subscription to b$"):
            await connected.listen(["a", "b"])
        with pytest.raises(EdgebpError, match=r"to \.\. On NATS"):
            await connected.listen([".", "b"], any_will_do=True)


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


class Heard(list):
    """The payloads that `hear` was given."""

    def hear(self, topic, payload, retained):
        self.append(payload)


async def turns_of_the_loop():
    for _ in range(20):
        await asyncio.sleep(0)


@pytest.fixture
def writes(monkeypatch):
    """Grows each time that a client tries to write."""
    calls, write = [], Paho.loop_write
    monkeypatch.setattr(Paho, "loop_write", lambda paho: calls.append(1) or write(paho))
    return calls


NONE, ONE = frozenset(), frozenset({"other"})
REQUESTS = {
    "resubscribe": lambda connected: asyncio.sleep(0, connected.resubscribe(NONE, ONE)),
    "resubscribe to less": lambda connected: asyncio.sleep(0, connected.resubscribe(ONE, NONE)),
    "subscribe": lambda connected: connected.subscribe("other"),
    "unsubscribe": lambda connected: connected.unsubscribe("other"),
    "publish": lambda connected: connected.publish("other"),
    "publish at QoS 1": lambda connected: connected.publish("other", qos=1),
}


async def request_then_send(connected, request):
    """In one turn of the loop, so that the send writes both."""

    async def send():
        connected.send([Publication("echo", b"sent")])

    async def ask():
        await REQUESTS[request](connected)

    await asyncio.gather(ask(), send())


@pytest.mark.parametrize("request_", REQUESTS)
async def test_a_request_followed_by_a_send_leaves_the_loop_idle(any_broker, writes, request_):
    heard = Heard()
    async with connect(any_broker.address, on_message=heard.hear, keepalive_s=600) as connected:
        # The embedded broker answers no request to end a subscription that it does not hold.
        await connected.listen(["echo", "other"])
        await request_then_send(connected, request_)
        await until(lambda: heard)
        writes.clear()
        await turns_of_the_loop()
        assert not writes


async def test_a_loss_after_a_subscription_and_a_send_spoils_no_later_connection(broker, caplog):
    with pytest.raises(EdgebpError, match="lost the connection"):
        async with connect(broker.address, on_message=Heard().hear) as connected:
            await request_then_send(connected, "resubscribe")
            descriptor = connected._client.socket().fileno()
            await broker.kill()
            await until_lost(connected)
    loop = asyncio.get_running_loop()
    # The next socket would get the same number, and with it whatever was left here.
    assert not loop.remove_writer(descriptor)
    assert not loop.remove_reader(descriptor)
    assert not caplog.records


async def test_a_send_that_fills_the_socket_is_finished_later(mosquitto, writes):
    heard, payloads = Heard(), [bytes([n]) * 2**20 for n in range(8)]
    async with connect(mosquitto.address, on_message=heard.hear, keepalive_s=600) as connected:
        await connected.subscribe("echo")
        connected._client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**16)
        connected.send([Publication("echo", payload) for payload in payloads])
        assert connected._client.want_write()
        await until(lambda: len(heard) == len(payloads))
        writes.clear()
        await turns_of_the_loop()
        assert heard == payloads
        assert not writes


class Terminator:
    """TLS in front of a broker. Mosquitto gives each packet a record, and a proxy need not."""

    def __init__(self, broker):
        self.broker, self.address = broker, None
        self.held, self.last, self.left = b"", b"", asyncio.Event()

    def hold_until(self, last):
        """All that the broker says, up to these bytes, goes in one record."""
        self.last = last

    async def serve(self, reader, writer):
        from_broker, to_broker = await asyncio.open_connection(self.broker.host, self.broker.port)

        async def down():
            while data := await from_broker.read(2**16):
                self.held += data
                if self.last in self.held:
                    writer.write(self.held)
                    self.held = self.last = b""

        passing = asyncio.create_task(down())
        with contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                to_broker.write(data)
        passing.cancel()
        to_broker.close()
        writer.close()
        self.left.set()


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return provision(tmp_path_factory.mktemp("tls") / "fleet")


@pytest.fixture
async def tls(mosquitto, certificates):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "broker/broker.crt", certificates / "broker/broker.key")
    proxy = Terminator(mosquitto.address)
    async with await asyncio.start_server(proxy.serve, "127.0.0.1", 0, ssl=context) as server:
        port = server.sockets[0].getsockname()[1]
        proxy.address = replace(address_of(certificates, "bus4"), port=port)
        yield proxy
        await asyncio.wait_for(proxy.left.wait(), 20)


PAYLOADS = [b"first", b"second", b"last"]


def echo_in_one_record(tls, connected):
    tls.hold_until(PAYLOADS[-1])
    connected.send([Publication("echo", payload) for payload in PAYLOADS])


@pytest.mark.parametrize("reader", ["drain", "the client's own"])
@pytest.mark.parametrize("change", [(NONE, ONE), (ONE, NONE)], ids=["SUBACK", "UNSUBACK"])
async def test_publications_in_the_record_of_an_acknowledgement_are_read(tls, change, reader):
    heard, counts = Heard(), []
    async with connect(tls.address, on_message=heard.hear, keepalive_s=600) as connected:
        await connected.subscribe("echo")
        if reader == "drain":
            connected.when_readable(lambda: counts.append(connected.drain()))
        connected.resubscribe(*change)
        echo_in_one_record(tls, connected)
        await until(lambda: heard == PAYLOADS)
        assert counts == ([3] if reader == "drain" else [])


@pytest.fixture
def slowly_heard(monkeypatch):
    """Each message uses up a drain's time."""
    heard = Heard()
    monkeypatch.setattr(time, "thread_time", lambda: len(heard))
    return heard


async def test_the_rest_of_a_record_is_read_after_a_drain_runs_out_of_time(tls, slowly_heard):
    async with connect(tls.address, on_message=slowly_heard.hear, keepalive_s=600) as connected:
        await connected.subscribe("echo")
        connected.when_readable(connected.drain)
        echo_in_one_record(tls, connected)
        await until(lambda: slowly_heard == PAYLOADS)


@pytest.mark.parametrize("resting", [False, True])
async def test_the_rest_of_a_record_is_read_after_a_drain_on_a_timer(tls, slowly_heard, resting):
    async with connect(tls.address, on_message=slowly_heard.hear, keepalive_s=600) as connected:
        await connected.subscribe("echo")
        awake = []
        connected.when_readable(None if resting else lambda: awake and connected.drain())
        echo_in_one_record(tls, connected)
        await until(lambda: connected.drain() is None)
        if resting:
            await turns_of_the_loop()
            assert slowly_heard == PAYLOADS[:1]
            connected.when_readable(connected.drain)
        awake.append(True)
        await until(lambda: slowly_heard == PAYLOADS)


async def test_an_idle_client_pings_and_gives_up_a_broker_that_does_not_answer(tls):
    with pytest.raises(EdgebpError, match="stopped answering"):
        async with connect(tls.address, keepalive_s=1) as connected, asyncio.timeout(30):
            tls.hold_until(b"never")
            await until_lost(connected)
    assert tls.held.startswith(b"\xd0\x00")  # PINGRESP


async def test_a_goodbye_that_times_out_leaves_no_socket(any_broker):
    async with connect(any_broker.address, keepalive_s=600) as connected:
        sock, connected.timeout = connected._client.socket(), 0
    assert sock.fileno() == -1


async def test_a_receiver_that_fails_ends_the_connection(any_broker):
    with pytest.raises(EdgebpError, match="lost the connection") as caught:
        async with connect(any_broker.address, on_message=lambda *_: 1 / 0) as connected:
            await connected.subscribe("echo")
            connected.send([Publication("echo", b"")])
            await asyncio.wait_for(until_lost(connected), 20)
    assert isinstance(caught.value.__cause__.__cause__, ZeroDivisionError)


async def test_a_cancellation_that_comes_with_the_brokers_answer_is_not_lost(any_broker):
    async def listen():
        async with connect(any_broker.address) as connected:
            answered, task = connected._paho.on_subscribe, asyncio.current_task()
            connected._paho.on_subscribe = lambda *answer: (answered(*answer), task.cancel())
            await connected.subscribe("a")

    with pytest.raises(asyncio.CancelledError):
        await asyncio.create_task(listen())
