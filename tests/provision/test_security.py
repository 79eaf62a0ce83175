"""Provisioned bundles on a real Mosquitto: who gets in, and what each may do there."""

import asyncio
import json
import shutil
from dataclasses import replace

import aiomqtt
import pytest

from edgebp.cli import main
from edgebp.errors import EdgebpError
from edgebp.formats.readings import read_readings
from edgebp.runtime.broker import free_port
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.runtime.service import AgentService
from edgebp.transport import mqtt
from harness.commands import edgebp, until
from harness.fleets import mosquitto_with
from harness.needs import ROOT
from harness.provisioned import (
    ProvisionedFleet,
    address_of,
    backdate,
    broker_of,
    config_of,
    provision,
)

SUBSTATIONS = """
[substations.north]
buses = [6, 10, 11, 12, 13]
ageing.lifetime_s = inf
[substations.east]
buses = [4, 7, 8, 9, 14]
ageing.lifetime_s = inf
[substations.west]
buses = [1, 2, 5]
ageing.lifetime_s = inf
[substations.bus3]
ageing.lifetime_s = inf
"""


@pytest.fixture
def fleet(tmp_path):
    return provision(tmp_path / "fleet")


@pytest.fixture(params=["provisioned", "passwords", "tls.conf"])
def secured(request, tmp_path):
    """A fleet's folder, with its broker running in each of the secured configurations."""
    folder = provision(tmp_path / "f", scheme="mqtt" if request.param == "passwords" else "mqtts")
    config = "mosquitto.conf"
    if request.param == "tls.conf":
        config, port = "tls.conf", address_of(folder, "bus4").port
        text = (ROOT / "broker/tls.conf").read_text().replace("listener 8883", f"listener {port}")
        (folder / "broker/tls.conf").write_text(text)
        shutil.copy(ROOT / "broker/tls.acl", folder / "broker")
    with mosquitto_with(config, cwd=folder / "broker"):
        yield folder


async def refusal(address):
    with pytest.raises(EdgebpError, match="cannot connect") as caught:
        await mqtt.connect(address, timeout_s=30).__aenter__()
    return str(caught.value)


async def admitted(address):
    async with mqtt.connect(address) as client:
        return bool(await client.subscribe("edgebp/#"))


async def delivered(folder, sender, receiver, topics, grid="ieee14"):
    """Which of the sender's publications the receiver gets. bus9's heartbeat marks the end."""
    heard, root = [], f"edgebp/{grid}/"
    hear = lambda topic, *_: heard.append(topic.removeprefix(root))  # noqa: E731
    async with mqtt.connect(address_of(folder, receiver), on_message=hear) as listener:
        await listener.subscribe("#")
        for identity, batch in (sender, topics), ("bus9", ["status/bus9"]):
            async with mqtt.connect(address_of(folder, identity)) as client:
                for topic in batch:
                    await client.publish(root + topic, b"{}", qos=1)
        await until(lambda: "status/bus9" in heard)
    return heard[:-1]


def topics_of(name):
    channels = "estimate", "status", "breaker", "phase"
    return [f"bp/{name}/bus2", *(f"{channel}/{name}" for channel in channels)]


async def test_bundles_run_unchanged_and_agree_with_the_oracle(tmp_path):
    (tmp_path / "assign.toml").write_text(SUBSTATIONS)
    folder = provision(tmp_path / "made", "--assign", tmp_path / "assign.toml")
    shutil.rmtree(folder / "authority")
    async with ProvisionedFleet(folder.rename(tmp_path / "moved")) as fleet:
        readings = read_readings(ROOT / "examples/readings.csv", fleet.plan.grid)
        await fleet.start()
        await fleet.feed(readings)
        await fleet.agrees(readings)
        await fleet.kill("east")  # The ACL must let another stand in.
        await fleet.agrees([r for r in readings if fleet.owner(r) != "east"])


async def test_each_identity_may_publish_only_what_is_its_own(secured):
    everything = [*topics_of("bus4"), *topics_of("bus5"), "reading/bus4", "reading/bus5"]
    assert await delivered(secured, "bus4", "monitor", everything) == topics_of("bus4")
    gateways = [*everything, *topics_of("bus4@gateway")]
    assert await delivered(secured, "bus4@gateway", "monitor", gateways) == ["reading/bus4"]
    assert await delivered(secured, "monitor", "bus4", everything + topics_of("monitor")) == []


async def test_an_agent_reads_what_a_stand_in_needs_and_only_its_own_readings(secured):
    needed = [topic for topic in topics_of("bus5") if not topic.startswith("estimate")]
    assert await delivered(secured, "bus5", "bus4", topics_of("bus5")) == needed
    assert await delivered(secured, "bus4@gateway", "bus4", ["reading/bus4"]) == ["reading/bus4"]
    assert await delivered(secured, "bus4@gateway", "bus5", ["reading/bus4"]) == []
    assert await delivered(secured, "bus5@gateway", "bus4", ["reading/bus4"]) == []


async def test_one_agent_cannot_evict_another_nor_leave_its_will(secured):
    will = aiomqtt.Will("edgebp/ieee14/status/bus4", b"forged")
    async with mqtt.connect(address_of(secured, "bus4"), identifier="bus4") as victim:
        await victim.subscribe(will.topic)
        other = address_of(secured, "bus5")
        async with mqtt.connect(other, identifier="bus4", will=will) as client:
            client._client.socket().shutdown(2)
        assert await admitted(other)
        await victim.publish(will.topic, b"own")
        assert (await anext(victim.messages)).payload == b"own"


async def test_a_grids_name_stays_text_in_the_acl(tmp_path):
    folder = provision(tmp_path / "f", "--grid-name", " Süd #1/+ %u")
    with broker_of(folder):
        topics, level = ["status/bus4", "status/bus5"], " Süd %231%2F%2B %25u"
        assert await delivered(folder, "bus4", "monitor", topics, level) == ["status/bus4"]


async def test_each_refusal_names_its_cause(fleet, tmp_path):
    foreign = address_of(provision(tmp_path / "other"), "bus4").credentials
    backdate(fleet, "bus6")
    assert main(["provision", "--out", str(fleet), "--revoke", "bus5"]) == 0
    bus4 = address_of(fleet, "bus4")

    def holding(stem):
        files = {"certificate": stem.with_suffix(".crt"), "key": stem.with_suffix(".key")}
        return address_of(fleet, "bus4", **files)

    causes = {
        "requires a certificate": address_of(fleet, "bus4", certificate=None, key=None),
        "does not trust the authority": holding(foreign.key),
        "is revoked": address_of(fleet, "bus5"),
        "this certificate has expired": address_of(fleet, "bus6"),
        "not one for a client": holding(fleet / "broker/broker"),
        "for another host name": replace(bus4, host="localhost"),
        "not from the authority that `ca` names": address_of(fleet, "bus4", ca=foreign.ca),
        "write mqtts://": mqtt.Address(bus4.host, bus4.port),
    }
    with broker_of(fleet):
        for cause, address in causes.items():
            assert cause in await refusal(address)
        assert await admitted(bus4)


async def test_a_broker_that_has_expired_or_is_plain_is_refused(fleet, mosquitto):
    backdate(fleet, "broker")
    with broker_of(fleet):
        assert "its certificate has expired" in await refusal(address_of(fleet, "bus4"))
    plain = replace(address_of(fleet, "bus4"), port=mosquitto.address.port)
    assert "TLS" in await refusal(plain)


@pytest.mark.parametrize(("scheme", "cause"), [("mqtts", "revoked"), ("mqtt", "does not let")])
async def test_renewing_and_revoking(tmp_path, scheme, cause):
    fleet = provision(tmp_path / "fleet", scheme=scheme)
    before = shutil.copytree(fleet, tmp_path / "before")
    for options in "--renew bus4 --revoke bus5 --revoke bus6", "ieee14", "--renew bus6":
        assert main(["provision", "--out", str(fleet), *options.split()]) == 0
    with broker_of(fleet):
        for folder, name in (before, "bus4"), (before, "bus5"), (fleet, "bus5"), (before, "bus6"):
            assert cause in await refusal(address_of(folder, name))
        for folder, name in (fleet, "bus4"), (fleet, "bus6"), (before, "bus7"):
            assert await admitted(address_of(folder, name))


async def test_passwords_over_tls_on_the_users_own_broker(fleet, tmp_path):
    url, ca = str(address_of(fleet, "bus4")), fleet / "broker/ca.crt"
    mine = tmp_path / "mine"
    options = ["--out", str(mine), "--broker", url, "--passwords", "--ca", str(ca)]
    assert main(["provision", "ieee14", *options]) == 0
    (mine / "broker/passwords").rename(fleet / "broker/passwords")
    config = fleet / "broker/mosquitto.conf"
    certificates = "require_certificate true\nuse_identity_as_username true"
    config.write_text(config.read_text().replace(certificates, "password_file passwords"))
    with broker_of(fleet):
        assert await admitted(address_of(mine, "bus4"))
        assert "does not let" in await refusal(address_of(mine, "bus4", username="bus5"))


async def test_a_standby_broker_is_bridged_to_the_first(tmp_path):
    folder = provision(tmp_path / "f", "--broker", f"mqtts://127.0.0.1:{free_port()}")
    standby = load_monitor_config(config_of(folder, "monitor")).brokers[1]
    with broker_of(folder), broker_of(folder, "broker-2"):
        async with mqtt.connect(address_of(folder, "bus4")) as agent:
            await agent.publish("edgebp/ieee14/status/bus4", b"here", qos=1, retain=True)
        async with mqtt.connect(standby) as monitor, asyncio.timeout(30):
            await monitor.subscribe("edgebp/#")
            assert (await anext(monitor.messages)).payload == b"here"


async def test_two_agents_of_one_name_say_so(fleet, caplog):
    twins = [AgentService(config_of(fleet, "bus4")) for _ in range(2)]
    with broker_of(fleet):
        async with asyncio.TaskGroup() as group:
            for twin in twins:
                group.create_task(twin.run())
            await until(lambda: "a second agent is running as bus4, and each" in caplog.text)
            for twin in twins:
                twin.stop()


async def test_tap_takes_a_monitors_file_and_no_other(fleet):
    with broker_of(fleet):
        async with mqtt.connect(address_of(fleet, "bus4")) as agent:
            await agent.publish("edgebp/ieee14/status/bus4", b'{"a": 1}', qos=1, retain=True)
        done = edgebp("tap", "--config", config_of(fleet, "monitor"), "--count", 1, "--json")
    assert json.loads(done.stdout)["payload"] == {"a": 1}
    assert main(["tap", "--config", str(config_of(fleet, "bus4"))]) == 2
