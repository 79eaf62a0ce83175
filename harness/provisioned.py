"""A provisioned fleet, with Mosquitto and the agents running from their bundles unchanged."""

import asyncio
import contextlib
import time
import tomllib
from dataclasses import replace

from edgebp.cli import main
from edgebp.emulation.fed import FedReadings
from edgebp.formats.settings import Section
from edgebp.protocol.wire import documents
from edgebp.provision.authority import Authority
from edgebp.provision.devices import Device
from edgebp.provision.output import opened
from edgebp.runtime.broker import free_port
from edgebp.runtime.children import Child
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.transport import mqtt
from edgebp.transport.brokers import read_brokers
from harness import oracle
from harness.commands import PATIENCE_S, background, line_matching, until
from harness.fleets import Listener
from harness.needs import program


def provision(folder, *options, grid="ieee14", scheme="mqtts"):
    """`edgebp provision`, for a broker on a free loopback port."""
    url = f"{scheme}://127.0.0.1:{free_port()}"
    words = ["provision", grid, "--out", folder, "--broker", url, *options]
    assert main(list(map(str, words))) == 0
    return folder


def config_of(folder, identity):
    device = Device.identified(identity)
    return folder / device.folder / f"{device.role}.toml"


def address_of(folder, identity, **credentials):
    """The first broker, with the credentials of `bus4`, `bus4@gateway`, `monitor` and so on."""
    path = config_of(folder, identity)
    address = read_brokers(Section(path, "", tomllib.loads(path.read_text("utf-8")), None))[0]
    return replace(address, credentials=replace(address.credentials, **credentials))


def backdate(folder, identity):
    """Give it a certificate that expired yesterday."""
    with opened(folder) as output:
        authority = Authority(output, days=-1)
        output.commit(authority.issue(Device.identified(identity), renew=True))


@contextlib.contextmanager
def broker_of(folder, name="broker"):
    """Run that broker's Mosquitto, by its script unless a release has provisioned it."""
    mosquitto, home = program("mosquitto"), folder / name
    script = home / "start.sh"
    command = ("sh", script) if script.exists() else (mosquitto, "-c", "mosquitto.conf")
    with background(*command, cwd=home) as process:
        line_matching(process.stderr, "mosquitto version .* running")
        yield process


class ProvisionedFleet(contextlib.AsyncExitStack):
    """The broker of a provisioned folder, and `monitor`, a Listener that holds that identity."""

    def __init__(self, folder):
        super().__init__()
        config = load_monitor_config(config_of(folder, "monitor"))
        self.folder, self.plan, self.names = folder, config.plan, list(config.plan.area_named)
        self.monitor, self.children = Listener(config.plan, config.brokers[0]), {}

    async def __aenter__(self):
        self.broker = self.enter_context(broker_of(self.folder))
        # Mosquitto logs each connection, and would block once the pipe was full.
        self.log = asyncio.create_task(asyncio.to_thread(self.broker.stderr.read))
        self.push_async_callback(self._close)
        self.callback(asyncio.create_task(self.monitor.run()).cancel)
        return self

    async def _close(self):
        await asyncio.gather(*map(self.kill, list(self.children)))
        self.broker.terminate()
        await self.log

    async def start(self, *names, release=None):
        """These agents, or all. Returns once they are online."""
        names, start = names or self.names, release.start if release else Child.start
        for name in names:
            self.children[name] = await start("agent", str(config_of(self.folder, name)))
        for name in names:
            await self.children[name].ready()
        for name in names:
            self.children[name].release()
        await until(lambda: set(names) <= set(self.monitor.online()))

    async def kill(self, name):
        child = self.children.pop(name)
        child.kill()
        await child.wait()

    def owner(self, reading):
        return self.plan.name[self.plan.area_of[reading.bus]]

    async def feed(self, readings):
        """Each through its own agent's gateway."""
        for name in set(map(self.owner, readings)):
            payload = documents.dump_readings([r for r in readings if self.owner(r) == name])
            address = address_of(self.folder, f"{name}@gateway")
            async with mqtt.connect(address, timeout_s=PATIENCE_S, keepalive_s=600) as gateway:
                await gateway.publish(self.plan.topic("reading", name), payload, qos=1)

    async def agrees(self, readings, running=()):
        """Wait until the running agents hold just these readings, and check their estimate.
        They are this fleet's children, unless `running` names them."""
        running = running or self.children
        ledger = FedReadings(self.plan)
        for reading in readings:
            ledger.record(reading, time.monotonic())
        digest = ledger.digest(self.plan.buses, [], time.monotonic())

        def settled():
            estimates = self.monitor.estimates()
            found = [estimates.get(name, {}) for name in running]
            absent = set(self.names) - set(running)
            return all(e.get("digest") == digest and set(e["missing"]) == absent for e in found)

        await until(settled)
        oracle.assert_agrees(self.monitor.result(), oracle.solve(self.plan.grid, readings))
