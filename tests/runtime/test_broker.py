import asyncio
import os
import socket
import subprocess
import sys

import aiomqtt
import psutil
import pytest

from edgebp.errors import EdgebpError, InputError
from edgebp.runtime import broker as brokers
from edgebp.runtime.broker import MOSQUITTO_SETTINGS, LocalBroker, free_port, resolve_engine
from edgebp.runtime.children import Child
from edgebp.transport.mqtt import MAX_PAYLOAD_BYTES, Address, connect
from harness.needs import ROOT, program


async def receive(client, count=1):
    async with asyncio.timeout(30):
        return [await anext(client.messages) for _ in range(count)]


@pytest.fixture
def busy_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


@pytest.mark.parametrize("size", [1, MAX_PAYLOAD_BYTES])
async def test_a_round_trip_is_intact_and_silent(capfd, broker, size):
    payload = os.urandom(size)
    async with connect(broker.address, keepalive_s=60, timeout_s=30) as client:
        await client.subscribe("edgebp/+/bp/#")
        await client.publish("edgebp/ieee14/bp/bus1/bus2", payload)
        (message,) = await receive(client)
    assert message.payload == payload
    await broker.stop()
    assert capfd.readouterr() == ("", "")


async def test_a_late_subscriber_gets_thousands_of_retained_messages(broker):
    topics = {f"estimate/bus{bus}" for bus in range(3000)}
    async with connect(broker.address, timeout_s=30) as client:
        for topic in topics:
            await client.publish(topic, bytes(1000), retain=True)
        await client.publish("done", qos=1)  # Acknowledged after all the others are in.
    async with connect(broker.address, timeout_s=30) as client:
        await client.subscribe("estimate/#")
        assert {str(message.topic) for message in await receive(client, len(topics))} == topics


async def test_a_burst_arrives_whole_and_in_order(broker):
    payloads = [b"%d" % number for number in range(3000)]
    async with connect(broker.address) as sender, connect(broker.address) as listener:
        await listener.subscribe("burst")
        for payload in payloads:
            await sender.publish("burst", payload)
        assert [message.payload for message in await receive(listener, len(payloads))] == payloads


async def test_a_last_will_is_sent_when_a_link_breaks(broker):
    will = aiomqtt.Will("status/bus4", b"offline", retain=True)
    async with connect(broker.address) as watcher:
        await watcher.subscribe("status/+")
        async with connect(broker.address, identifier="bus4", will=will) as agent:
            agent._client.socket().shutdown(socket.SHUT_RDWR)
            (message,) = await receive(watcher)
    assert message.payload == b"offline"
    async with connect(broker.address) as latecomer:
        await latecomer.subscribe("status/+")
        assert (await receive(latecomer))[0].payload == b"offline"


async def test_only_one_loopback_port_is_open(broker):
    leader = psutil.Process(broker.pid)
    sockets = [s for p in [leader, *leader.children()] for s in p.net_connections()]
    listening = [tuple(s.laddr) for s in sockets if s.status in ("LISTEN", "NONE")]
    assert listening == [("127.0.0.1", broker.address.port)]


def test_connections_inherit_nodelay_from_an_adopted_listener():
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert not brokers._adopt_listener(Address("127.0.0.1", free_port()))
        assert brokers._adopt_listener(Address(*server.getsockname()))
        with socket.create_connection(server.getsockname()), server.accept()[0] as accepted:
            assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_a_restart_keeps_the_port_and_forgets_the_rest(broker):
    address, pid = broker.address, broker.pid
    async with connect(address) as client:
        await client.publish("state/old", b"old", qos=1, retain=True)
        await broker.restart()
    async with connect(address) as client:
        await client.subscribe("state/#")
        await client.publish("state/new", b"new")
        assert (await receive(client))[0].payload == b"new"
    assert broker.pid != pid


async def test_a_busy_port_is_one_line(busy_port, capfd):
    with pytest.raises(EdgebpError) as caught:
        await LocalBroker.start(port=busy_port)
    assert str(caught.value) == (
        f"cannot listen on mqtt://127.0.0.1:{busy_port}: address already in use"
    )
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("late", [False, True])
async def test_a_snatched_port_is_replaced(late, monkeypatch):
    start = Child.start
    with socket.create_server(("127.0.0.1", 0)) as early, socket.socket() as thief:
        ports = [free_port(), free_port() if late else early.getsockname()[1]]
        spare = ports[0]

        async def snatch_and_start(*args):
            if ports:
                thief.bind(("127.0.0.1", int(args[args.index("--port") + 1])))
            return await start(*args)

        monkeypatch.setattr(brokers, "free_port", ports.pop)
        monkeypatch.setattr(Child, "start", snatch_and_start)
        broker = await LocalBroker.start()
    await broker.stop()
    assert broker.address.port == spare


def test_the_environment_decides_only_what_auto_means(monkeypatch):
    monkeypatch.setattr(brokers, "_find_mosquitto", lambda: "mosquitto")
    monkeypatch.delenv("EDGEBP_BROKER", raising=False)
    assert resolve_engine("auto") == "mosquitto"
    monkeypatch.setenv("EDGEBP_BROKER", "embedded")
    assert (resolve_engine("auto"), resolve_engine("mosquitto")) == ("embedded", "mosquitto")
    monkeypatch.setenv("EDGEBP_BROKER", "other")
    with pytest.raises(InputError, match="EDGEBP_BROKER must be"):
        resolve_engine("auto")


def test_without_mosquitto_auto_means_embedded(monkeypatch):
    monkeypatch.setattr(brokers, "_find_mosquitto", lambda: None)
    monkeypatch.delenv("EDGEBP_BROKER", raising=False)
    assert resolve_engine("auto") == "embedded"
    with pytest.raises(EdgebpError, match="not installed"):
        resolve_engine("mosquitto")


def test_a_mosquitto_that_fails_is_one_line_with_its_cause():
    program("mosquitto")
    code = (
        "from edgebp.runtime import broker; broker.MOSQUITTO_SETTINGS = 'nonsense 1';"
        "from edgebp.cli import main; exit(main(['broker', '--port=0', '--engine=mosquitto']))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=30)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert line.startswith("edgebp: Mosquitto exited with status") and "nonsense" in line


def test_the_shipped_configuration_has_the_same_settings():
    lines = (ROOT / "broker" / "local.conf").read_text().splitlines()
    settings = [line for line in lines if line and not line.startswith("#")]
    assert settings == ["listener 1883 127.0.0.1", *MOSQUITTO_SETTINGS.splitlines()]
    assert "set_tcp_nodelay true" in settings
