"""14 agents, each in its own network namespace, behind links that lose and delay IP packets.

Linux only, as root. Each namespace has one tun device, and this process carries the packets
between them, so it needs no netem and touches none of the computer's own networks.

With a fifth of the packets lost and 50 ms of delay, both in each direction, all 14 have been exact
4 to 13 s after a new scan.
"""

import argparse
import asyncio
import contextlib
import fcntl
import os
import random
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from edgebp import load_grid
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from edgebp.transport.mqtt import Address
from harness import oracle
from harness.cases import scada
from harness.commands import EDGEBP, background, line_matching, wait_until
from harness.fleets import RealFleet

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
HUB = "10.77.0.100"
PATIENCE_S = 600


class Wires:
    def __init__(self, loss, delay_s):
        self._loss, self._delay_s, self._devices = loss, delay_s, {}
        self._random, self.packets, self.lost = random.Random(0), 0, 0

    def plug(self, host, pid):
        """Give that process's namespace a device with this address."""
        name, device = f"tun{len(self._devices)}", os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TUN_WITHOUT_HEADER))
        subprocess.run(["ip", "link", "set", name, "netns", str(pid)], check=True)
        commands = f"address add {host}/24 dev {name}\nlink set {name} up\nlink set lo up\n"
        enter = ["nsenter", "--net", "--target", str(pid)]
        subprocess.run([*enter, "ip", "-batch", "-"], input=commands.encode(), check=True)
        self._devices[socket.inet_aton(host)] = device
        asyncio.get_running_loop().add_reader(device, self._carry, device)

    def _carry(self, device):
        try:
            packet = os.read(device, 65536)
        except OSError:  # its namespace has ended
            asyncio.get_running_loop().remove_reader(device)
            return
        if packet[0] >> 4 == 4 and (target := self._devices.get(packet[16:20])):
            self.packets += 1
            if self._random.random() < self._loss:
                self.lost += 1
            else:
                asyncio.get_running_loop().call_later(self._delay_s, deliver, target, packet)


def deliver(device, packet):
    with contextlib.suppress(OSError):
        os.write(device, packet)


def namespace(pid):
    return Path(f"/proc/{pid}/ns/net").readlink()


async def settle(fleet, readings):
    """Like a gateway at QoS 0, it repeats its readings. Returns the seconds until all are exact."""
    began, listener, sent = time.monotonic(), fleet.listeners[0], -1
    for reading in readings:
        fleet.fed.record(reading, began)
    while not fleet.settled():
        elapsed_s = time.monotonic() - began
        assert elapsed_s < PATIENCE_S, "the fleet did not settle"
        if listener.client and sent < elapsed_s // 2:
            sent = elapsed_s // 2
            for name in fleet.names:
                payload = documents.dump_readings(r for r in readings if fleet.owner(r) == name)
                listener.client.send([Publication(fleet.plan.topic("reading", name), payload)])
        await asyncio.sleep(0.01)
    oracle.assert_agrees(listener.result(), oracle.solve(fleet.grid, readings))
    return time.monotonic() - began


async def main(args, folder):
    wires, rng = Wires(args.loss, args.delay_ms / 1000), random.Random(0)
    wires.plug(HUB, os.getpid())
    async with RealFleet(folder, Address(HUB), heartbeat_s=args.heartbeat) as fleet:
        broker = fleet.enter_context(background(*EDGEBP, "broker", "--host", HUB))
        line_matching(broker.stdout, "mqtt://")
        for number, name in enumerate(fleet.names, 1):
            command = *EDGEBP, "agent", fleet.configure(name)
            agent = background("unshare", "--net", *command, stderr=subprocess.DEVNULL)
            pid = fleet.enter_context(agent).pid
            wait_until(lambda pid=pid: namespace(pid) != namespace("self"))
            wires.plug(f"10.77.0.{number}", pid)
        for scan in range(args.scans):
            seconds = await settle(fleet, scada(load_grid("ieee14"), rng=rng))
            print(f"scan {scan + 1}: all 14 agents exact after {seconds:.1f} s", flush=True)
        print(f"{wires.lost} of {wires.packets} packets lost")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loss", type=float, default=0.2, help="of packets, in each direction")
    parser.add_argument("--delay-ms", type=float, default=50, help="in each direction")
    parser.add_argument("--heartbeat", type=float, default=0.5, metavar="SECONDS")
    parser.add_argument("--scans", type=int, default=5)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not args.inside:
        again = [sys.executable, "-m", "benchmarks.lossy", "--inside", *sys.argv[1:]]
        os.execvp("unshare", ["unshare", "--net", *again])
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(main(args, Path(folder)))
