"""An output in this process, with an estimate that a test can change."""

import asyncio
import contextlib
import math
import socket
from time import monotonic

from edgebp.outputs.output import serve
from edgebp.outputs.snapshot import GOOD, Latest, Snapshot
from edgebp.protocol.problems import Problems
from edgebp.runtime.broker import free_port
from edgebp.runtime.config import write_config
from edgebp.runtime.monitor_config import load_monitor_config
from harness.commands import until
from harness.devices import HOST

POINTS = """address,kind,bus,what,unit,deadband
10,injection,4,value,kW,
14,injection,4,std,,
18,low_voltage,4,,,
22,verdict,,,,
26,injection,4,,,5
"""


def outputs_of(folder, points, *tables, grid="ieee14", model="ac", **more):
    (folder / "points.csv").write_text(points, encoding="utf-8")
    tables = [{"points": "points.csv"} | table for table in tables or [{"type": "iec104"}]]
    settings = {"grid": str(grid), "model": model, "outputs": tables, **more}
    write_config(folder / "monitor.toml", settings)
    return load_monitor_config(folder / "monitor.toml").outputs()


def estimate(mw=-47.5, status=GOOD, verdict="good", **more):
    row = {"bus": 4, "injection_mw": mw, "injection_std_mw": 0.5, "injection_observable": True}
    row |= {"voltage_pu": 0.9, "std_pu": 0.01, "voltage_observable": True}
    return Snapshot(verdict, [(row | {"low_voltage_probability": 0.99} | more, status)])


class Served:
    def __init__(self, port):
        self.port, self.latest, self.problems = port, Latest(), Problems("test")
        self.give(estimate())

    def give(self, snapshot, valid_for_s=math.inf):
        self.latest.offer(lambda: snapshot, valid_for_s)

    async def complains(self, words):
        await until(lambda: any(words in each for each in self.problems.recent(monotonic())))

    def listening(self):
        with socket.socket() as probe:  # A connection would count as a client.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((HOST, self.port))
            except OSError:
                return True
        return False


@contextlib.asynccontextmanager
async def served(folder, kind, points=POINTS, **keys):
    station = Served(keys.setdefault("port", free_port()))
    outputs = outputs_of(folder, points, {"type": kind, **keys})
    task = asyncio.create_task(serve(outputs, station.latest, lambda: station.problems))
    try:
        if outputs[0].endpoint:
            await until(station.listening)
        yield station
    finally:
        task.cancel()
        await asyncio.wait_for(asyncio.wait([task]), 10)


@contextlib.asynccontextmanager
async def connected(port, **options):
    reader, writer = await asyncio.open_connection(HOST, port, **options)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def is_closed(reader):
    """Read to the end, which must come."""
    with contextlib.suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), 30)
    return True
