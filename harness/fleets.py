"""A fleet of real `edgebp agent` processes with state files, and a listener on each broker."""

import asyncio
import contextlib
import os
import signal
import socket
import struct
import time
from collections import defaultdict

from edgebp.emulation.fed import FedReadings
from edgebp.errors import EdgebpError
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Plan, Rules
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from edgebp.runtime.broker import free_port
from edgebp.runtime.children import Child
from edgebp.runtime.config import write_config
from edgebp.transport import mqtt
from harness import oracle
from harness.commands import PATIENCE_S, background, line_matching, until
from harness.needs import ROOT, program


class Listener:
    """It reconnects for as long as it is open."""

    retry_s = 0.02

    def __init__(self, plan, address):
        self.plan, self.address, self.view, self.client = plan, address, FleetView(plan), None

    async def run(self):
        def hear(topic, payload, retained):
            if not retained:
                self.view.receive(topic, payload, time.monotonic())

        while not asyncio.current_task().cancelling():
            with contextlib.suppress(EdgebpError):
                async with mqtt.connect(self.address, on_message=hear, keepalive_s=600) as client:
                    topics = [self.plan.topic(channel, "+") for channel in ("status", "estimate")]
                    await client.subscribe([(topic, 0) for topic in topics])
                    self.client = client
                    await mqtt.until_lost(client)
            self.client, self.view = None, FleetView(self.plan)
            await asyncio.sleep(self.retry_s)

    def online(self):
        """The statuses, as JSON."""
        return {name: each.to_json() for name, each in self.view.online(time.monotonic()).items()}

    def estimates(self):
        return {name: e.to_json() for name, e in self.view.estimates(time.monotonic()).items()}

    def result(self):
        return self.view.result(time.monotonic())


class RealFleet(contextlib.AsyncExitStack):
    def __init__(self, folder, *addresses, areas=None, model="dc", grid="ieee14", **rules):
        super().__init__()
        self.folder, self.areas, self.grid = folder, areas or {}, load_grid(grid)
        # It has no defaults, as a release lacks later keys.
        self.settings = {"grid": str(grid), "model": model, **rules}
        held, percent = rules.pop("zero_injection", False), rules.pop("model_error", 0.0)
        prior = Prior(self.grid, {}, held, MODELS[model], model_error=percent)
        self.plan = Plan(prior, self.areas, Rules(**rules))
        self.names = list(self.plan.area_named)
        self.listeners = [Listener(self.plan, address) for address in addresses]
        self.children, self.readings, self.fed = {}, [], FedReadings(self.plan)

    async def __aenter__(self):
        self._listening = [asyncio.create_task(listener.run()) for listener in self.listeners]
        self.callback(self.stop_listening)
        self.push_async_callback(self.close)
        return self

    def stop_listening(self):
        for task in self._listening:
            task.cancel()

    async def close(self):
        await asyncio.gather(*map(self.kill, list(self.children)))

    def configure(self, name, **settings):
        path = self.folder / f"{name}.toml"
        common = {"name": name, "broker": str(self.listeners[0].address)}
        common |= {"areas": self.areas, "ageing": {"lifetime_s": float("inf")}}
        write_config(path, common | self.settings | settings)
        return path

    async def start(self, *names, release=None, **settings):
        """Start agents that run the code of that `Release`, or else today's."""
        start = release.start if release else Child.start
        for name in names:
            self.children[name] = await start("agent", str(self.configure(name, **settings)))
        for name in names:
            await self.children[name].ready()
        for name in names:
            self.children[name].release()

    async def kill(self, name):
        child = self.children.pop(name)
        child.kill()
        await child.wait()

    async def stop(self, name):
        """In good order, so that it saves its state."""
        await self.children.pop(name).stop(grace_s=PATIENCE_S)

    def freeze(self, name, frozen=True):
        os.kill(self.children[name].pid, signal.SIGSTOP if frozen else signal.SIGCONT)

    def owner(self, reading):
        return self.plan.name[self.plan.area_of[reading.bus]]

    async def send(self, readings):
        batches = defaultdict(list)
        for reading in readings:
            self.fed.record(reading, time.monotonic())
            batches[self.owner(reading)].append(reading)
        self.readings += readings
        await until(lambda: len(self.listeners[0].online()) == len(self.names))
        self.listeners[0].client.send([
            Publication(self.plan.topic("reading", name), documents.dump_readings(batch))
            for name, batch in batches.items()
        ])  # fmt: skip

    async def feed(self, readings):
        """Returns once every agent holds them, and has saved its own."""
        await self.send(readings)
        await self.settles()
        files = {self.folder / f"{self.owner(reading)}.state" for reading in readings}
        await until(lambda: all(path.exists() for path in files))

    def settled(self, without=(), side=0):
        absent = [self.plan.area_named[name] for name in without]
        digest = self.fed.digest(self.plan.buses, absent, time.monotonic())
        estimates = self.listeners[side].view.estimates(time.monotonic())
        found = [estimates.get(name) for name in self.names if name not in without]
        return all(e and e.digest == digest and set(e.missing) == set(without) for e in found)

    def _stood_in(self, without, side):
        heard = self.listeners[side].view.latest(time.monotonic())
        return self.settled(without, side) and heard.keys().isdisjoint(without)

    async def settles(self, without=(), side=0):
        """Returns how many seconds it took to reach the exact estimate of the others' readings."""
        began = time.monotonic()
        await until(lambda: self.settled(without, side))
        took_s = time.monotonic() - began
        # A monitor goes by a frozen agent's last estimate for a little longer than its peers do.
        await until(lambda: self._stood_in(without, side))
        surviving = [
            r for r in self.readings if self.owner(r) not in without or r.kind == "breaker"
        ]
        oracle.assert_agrees(self.listeners[side].result(), oracle.solve(self.grid, surviving))
        return took_s


@contextlib.contextmanager
def mosquitto_with(config, **options):
    with background(program("mosquitto"), "-c", config, **options) as process:
        line_matching(process.stderr, "mosquitto version .* running")
        yield process


def _reset(writer):
    """As a host that refuses does. Mosquitto 2.0.11 hangs if a TLS handshake is closed politely."""
    linger = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    writer.transport.abort()


class Cable(contextlib.AsyncExitStack):
    """A TCP relay. Once cut, it swallows everything and closes nothing, as a broken cable does."""

    def __init__(self, target):
        super().__init__()
        self.target, self.port, self.cut, self.carried = target, free_port(), False, 0

    async def __aenter__(self):
        server = await asyncio.start_server(self._join, "127.0.0.1", self.port)
        self.callback(server.close)
        return self

    async def _join(self, reader, writer):
        self.callback(writer.close)
        if self.cut:
            return _reset(writer)
        try:
            far_reader, far_writer = await asyncio.open_connection(
                self.target.host, self.target.port
            )
        except OSError:
            return _reset(writer)
        self.callback(far_writer.close)
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
        return None

    async def _carry(self, reader, writer):
        with contextlib.suppress(OSError, asyncio.CancelledError):
            while data := await reader.read(65536):
                while self.cut:  # as TCP would, it delivers late or not at all
                    await asyncio.sleep(0.02)
                self.carried += len(data)
                writer.write(data)
        writer.close()


@contextlib.asynccontextmanager
async def bridged(folder, hub):
    """A Mosquitto that runs broker/bridge.conf toward the hub: its address, process and cable."""
    port = free_port()
    async with Cable(hub) as cable:
        text = (ROOT / "broker/bridge.conf").read_text()
        text = text.replace(":1883", f":{cable.port}").replace("listener 1884", f"listener {port}")
        (folder / "bridge.conf").write_text(text)
        with mosquitto_with(folder / "bridge.conf") as process:
            yield mqtt.Address("127.0.0.1", port), process, cable
