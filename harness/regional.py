"""A provisioned fleet on several Mosquittos under mutual TLS, with a cable in each bridge.

    python -m harness.regional [--agents N]

It plays IEEE 118 in four regions, and prints how soon the fleet heals and what each bridge carries.

With 24 agents, it fails each region in turn, and times how soon they are `good` and exact for the
readings that they can hear:

    A broker is killed          The other three regions  3.0 to 3.8 s
    It starts again             All                      1.6 to 2.4 s
    A region's bridges are cut  That region, alone       3.0 to 3.5 s
    They are mended             All                      1.5 to 2.0 s

A cut link here refuses new connections. If it takes them and stays silent, mending waits up to 7 s
for Mosquitto to give up. With readings at rest and a monitor in every region, each bridge from the
regions of 7, 4, 6 and 7 agents carries 62, 30, 70 and 62 kB/s, TLS included. Nearly all of that is
estimates for the monitors.
"""

import argparse
import asyncio
import contextlib
import random
import re
import tempfile
import time
from pathlib import Path

from edgebp import load_grid
from edgebp.emulation.fed import FedReadings
from edgebp.protocol.plan import divide
from edgebp.runtime.broker import free_port
from edgebp.runtime.config import write_config
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.solver.trees.partition import partition
from harness import oracle
from harness.cases import scada
from harness.commands import edgebp, until
from harness.fleets import Cable, Listener
from harness.provisioned import ProvisionedFleet, broker_of, config_of

NAMES = "north", "east", "south", "west"


def provision_regions(folder, grid_name, agents):
    """Each region is a connected piece of the grid, and has a monitor of its own name."""
    grid = load_grid(grid_name)
    areas = divide(grid, agents)
    substations = {
        name: {"buses": buses, "ageing": {"lifetime_s": float("inf")}}
        for name, buses in areas.items()
    }
    lone = grid.position.keys() - {bus for buses in areas.values() for bus in buses}
    substations |= {f"bus{bus}": {"ageing": {"lifetime_s": float("inf")}} for bus in lone}
    firsts = lone | {min(buses) for buses in areas.values()}
    regions = {
        name: {
            "broker": f"mqtts://127.0.0.1:{free_port()}",
            "buses": sorted(firsts.intersection(buses)),
            "monitors": [name],
        }
        for name, buses in zip(NAMES, partition(grid, len(NAMES)), strict=True)
    }
    write_config(folder / "assignment.toml", {"substations": substations, "regions": regions})
    edgebp(
        "provision", grid_name, "--out", folder / "fleet", "--assign", folder / "assignment.toml"
    )
    return folder / "fleet"


class RegionalFleet(ProvisionedFleet):
    """`monitors`, `agents` and `brokers` go by region, and `cables` by pairs of them."""

    def __init__(self, folder):
        super().__init__(folder)
        configs = {n: load_monitor_config(config_of(folder, f"{n}@monitor")) for n in NAMES}
        self.monitors = {name: Listener(self.plan, c.brokers[0]) for name, c in configs.items()}
        self.agents = {name: config.checks for name, config in configs.items()}
        self.brokers, self.cables, self.readings = {}, {}, []

    async def __aenter__(self):
        by_port = {monitor.address.port: name for name, monitor in self.monitors.items()}
        for name in NAMES:
            path = self.folder / self._home(name) / "mosquitto.conf"
            text = path.read_text()
            for port in re.findall(r"^address .*:(\d+)$", text, re.M):
                other = by_port[int(port)]
                cable = self.cables[name, other] = Cable(self.monitors[other].address)
                await self.enter_async_context(cable)
                text = text.replace(f":{port}\n", f":{cable.port}\n")
            path.write_text(text + "connection_messages false\nlog_type information\n")
            self.start_broker(name)
            self.callback(asyncio.create_task(self.monitors[name].run()).cancel)
        self.monitor = self.monitors[NAMES[0]]
        self.push_async_callback(lambda: asyncio.gather(*map(self.kill, list(self.children))))
        return self

    def _home(self, region):
        return "broker" if region == NAMES[0] else f"brokers/{region}"

    def start_broker(self, region):
        self.brokers[region] = self.enter_context(broker_of(self.folder, self._home(region)))

    def cut(self, region, cut=True):
        for ends, cable in self.cables.items():
            cable.cut = cut if region in ends else cable.cut

    async def feed(self, readings):
        self.readings = readings
        await super().feed(readings)

    async def settles(self, *regions):
        """Seconds until the agents of these regions are good, and exact for their own readings."""
        began, live = time.monotonic(), {a for region in regions for a in self.agents[region]}
        fed, absent = FedReadings(self.plan), set(self.names) - live
        for reading in self.readings:
            fed.record(reading, began)
        digest = fed.digest(self.plan.buses, [self.plan.area_named[a] for a in absent], began)

        def good(region):
            found = self.monitors[region].view.estimates(time.monotonic())
            return all(
                (e := found.get(name)) and (e.digest, e.verdict) == (digest, "good")
                for name in live
            )

        await until(lambda: all(map(good, regions)))
        took_s, result = time.monotonic() - began, self.monitors[regions[0]].result()
        heard = [reading for reading in self.readings if self.owner(reading) in live]
        expected = await asyncio.to_thread(oracle.solve, self.plan.grid, heard)
        oracle.assert_agrees(result, expected)
        return took_s


@contextlib.asynccontextmanager
async def running(folder, grid_name, agents):
    async with RegionalFleet(provision_regions(folder, grid_name, agents)) as fleet:
        await fleet.start()
        await fleet.feed(scada(fleet.plan.grid, rng=random.Random(1)))  # 0 has a 4-sigma sample
        await fleet.settles(*NAMES)
        yield fleet


def but(region):
    return [name for name in NAMES if name != region]


async def main(agents):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # Mosquitto may run as another user
        async with running(Path(folder), "ieee118", agents) as fleet:
            print({name: len(each) for name, each in fleet.agents.items()}, "agents are exact")
            before = {ends: cable.carried for ends, cable in fleet.cables.items()}
            await asyncio.sleep(10)
            for ends, cable in fleet.cables.items():
                print("{} to {}:".format(*ends), f"{(cable.carried - before[ends]) / 1e4:.0f} kB/s")
            for region in NAMES:
                fleet.brokers[region].kill()
                print(
                    f"{region} killed: the others good in {await fleet.settles(*but(region)):.1f} s"
                )
                fleet.start_broker(region)
                print(f"  restarted: all good in {await fleet.settles(*NAMES):.1f} s")
                fleet.cut(region)
                print(f"  cut off: good alone in {await fleet.settles(region):.1f} s")
                await asyncio.sleep(12)  # until the bridges have given up on their connections
                fleet.cut(region, False)
                print(f"  mended: all good in {await fleet.settles(*NAMES):.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--agents", type=int, default=24)
    asyncio.run(main(parser.parse_args().agents))
