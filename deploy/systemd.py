"""Runs the installers and the units under a real systemd, in a virtual machine.

The machine has two regional brokers and the agent `south`. The agent `north` and a monitor run on
this computer, on the other broker, so all that they hear of `south` has crossed a bridge. After
each event the fleet must reach the oracle's estimate, and only a boot is followed by new readings.

It needs Debian on x86-64, root, mmdebstrap, qemu-system-x86, openssh-client and the `test` extra.
The system is Debian 12, or 13 with `--suite trixie`, and `--cache FOLDER` keeps it for another run.
Killing qemu loses what the kernel had not yet written, but does not show what an SD card does when
it loses power.
"""

import argparse
import asyncio
import contextlib
import random
import re
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from deploy.machine import PROGRAMS, Machine, MachineError, build
from edgebp import Reading
from edgebp.runtime.broker import free_port
from edgebp.runtime.config import write_config
from harness.cases import scada
from harness.commands import edgebp, run, until
from harness.modbus_units import Units
from harness.needs import ROOT
from harness.provisioned import ProvisionedFleet
from harness.release import SECOND

PYTHONS = {"bookworm": "3.11", "trixie": "3.13"}
AREAS = {"north": [*range(1, 6)], "south": [*range(6, 15)]}
BROKER = "edgebp-broker-south"
SERVICES = f"edgebp edgebp-broker {BROKER}"


class Trial(ProvisionedFleet):
    """Each of `EVENTS` is a method, which starts from a sound fleet and leaves one."""

    EVENTS = (
        "install",
        "upgrade",
        "go_back",
        "reboot",
        "power_cut",
        "power_cut_during_an_upgrade",
        "hang",
        "upgrade_that_does_not_start",
        "renew",
        "broker_that_does_not_start",
        "broker_without_its_bridge_key",
        "wrong_clock",
        "serial_adapter",
    )

    def __init__(self, scratch, machine):
        super().__init__(scratch / "fleet")
        self.scratch, self.machine, self.sh = scratch, machine, machine.run
        self.monitor.retry_s = 2  # Each handshake costs the emulated machine dearly.
        self.readings = scada(self.plan.grid, rng=random.Random(1))

    async def __aenter__(self):
        self.push_async_callback(lambda: asyncio.gather(*map(self.kill, list(self.children))))
        return self

    async def sound(self):
        """Wait until the agent that systemd runs now is in the fleet, and both are exact."""
        pid = await self.show("edgebp", "MainPID")
        await until(lambda: str(self.monitor.online().get("south", {}).get("pid")) == pid)
        await self.agrees(self.readings, running=AREAS)
        assert (await self.sh(f"systemctl is-active {SERVICES}")).split() == ["active"] * 3

    async def show(self, unit, key):
        return await self.sh(f"systemctl show --value --property {key} {unit}")

    async def runs_the_release(self):
        """The release's agent is told from today's by the slot that its process was started in."""
        pid = await self.show("edgebp", "MainPID")
        return "/opt/edgebp/a/" in await self.sh(f"sudo cat /proc/{pid}/maps")

    async def install(self):
        await self.machine.copy(self.folder / "broker", self.folder / "brokers/south")
        await self.sh("chmod -R a+rw broker south")  # as from Windows or a USB stick
        await self.sh("sudo sh broker/install.sh && sudo sh south/install.sh && rm -r broker south")
        assert "denied" in await self.sh(f"cat /etc/{BROKER}/current/acl", status=1)
        self.callback(asyncio.create_task(self.monitor.run()).cancel)

        await self.machine.copy(self.scratch / "released", self.folder / "south")
        await self.sh("sudo sh released/install.sh south")
        await self.sh("sudo edgebp agent /etc/edgebp/agent.toml --check && rm -r south")
        await self.start("north")
        await until(lambda: "south" in self.monitor.online())
        await self.feed(self.readings)

    async def upgrade(self):
        await self.machine.copy(self.scratch / "kit")
        assert await self.runs_the_release()
        await self.sh("sudo sh kit/install.sh /etc/edgebp")
        assert not await self.runs_the_release()

    async def go_back(self):
        await self.sh("sudo sh kit/install.sh --back")
        assert await self.runs_the_release()
        await self.sound()
        await self.sh("sudo sh kit/install.sh --back")
        assert not await self.runs_the_release()

    async def upgrade_that_does_not_start(self):
        """The bundle names a file in /tmp, which the installer can read but the service cannot."""
        await self.machine.copy(self.folder / "south")
        await self.sh("cp south/ca.crt /tmp && sed -i 's,ca.crt,/tmp/ca.crt,' south/agent.toml")
        said = await self.sh("sudo sh kit/install.sh south", status=1)
        assert "the previous installation is running again" in said, said

    async def hang(self):
        """A signal stops the agent's process, and nothing but the watchdog can end that."""
        await self.sh("sudo systemctl kill --signal STOP edgebp")
        await self.machine.until("sudo journalctl -u edgebp | grep -q 'Watchdog timeout'")
        await self.machine.until("systemctl show edgebp | grep -qx NRestarts=1")
        await self.machine.until("systemctl is-active edgebp")
        assert "most recent call first" in await self.sh("sudo journalctl -u edgebp")

    async def renew(self):
        """The agent's new key goes first, and then the brokers' list that revokes the old one."""
        await self.sh("sudo cp -rL /etc/edgebp revoked")
        await asyncio.to_thread(edgebp, "provision", "--out", self.folder, "--renew", "south")
        await self.machine.copy(self.folder / "south")
        await self.sh("sudo sh kit/install.sh south")
        await self.machine.copy(self.folder / "broker", self.folder / "brokers/south")
        await self.sh("sudo sh broker/install.sh && sudo sh south/install.sh")
        assert "revoked" in await self.sh("sudo edgebp agent revoked/agent.toml --check", status=1)

    async def broker_that_does_not_start(self):
        await self.sh("echo nonsense >>south/mosquitto.conf")
        said = await self.sh("sudo sh south/install.sh", status=1)
        assert "the previous folder is running again" in said, said

    async def broker_without_its_bridge_key(self):
        key = f"/etc/{BROKER}/current/bridge.key"
        await self.sh(f"sudo chown root {key}")
        await self.sh(f"sudo systemctl restart {BROKER}", status=1)
        await self.machine.until(f"sudo journalctl -u {BROKER} | grep -q 'cannot read.*bridge.key'")
        await self.sh(f"sudo chown mosquitto {key}")
        await self.machine.until(f"systemctl is-active {BROKER}")

    async def reboot(self):
        await self.machine.reboot()
        await self.feed_again()

    async def feed_again(self):
        """An agent that boots on an unsynchronised clock cannot tell the age of its readings."""
        await until(lambda: self.monitor.online().keys() == AREAS.keys())
        assert "readings expire" in await self.sh("sudo journalctl --boot -u edgebp")
        await self.feed([reading for reading in self.readings if reading.kind != "breaker"])

    async def power_cut(self):
        """The whole fleet goes dark, so only its own disk can tell `south` of its open breaker."""
        state = "/var/lib/edgebp/south.state"
        self.readings.append(opened := Reading(kind="breaker", bus=12, to_bus=13, value=0))
        await self.feed([opened])
        await self.machine.until(f"""sudo grep '"breakers": .{{' {state}""")
        self.machine.cut_power()
        await self.kill("north")
        await self.machine.power_on()
        assert "recovery complete" in await self.sh("sudo dmesg")  # of the file system's journal
        await self.agrees([opened], running=["south"])
        await self.start("north")
        await self.feed_again()

    async def power_cut_during_an_upgrade(self):
        await self.sh(
            "sync; test -L /opt/edgebp/previous || exit; "
            "sudo sh kit/install.sh /etc/edgebp >/dev/null 2>&1 & "
            "while [ -L /opt/edgebp/previous ]; do sleep 1; done; "
            "until pgrep -f '[-]-no-index'; do sleep 1; done"
        )
        self.machine.cut_power()
        await self.machine.power_on()
        await self.sh("sudo sh kit/install.sh --back", status=2)
        await self.feed_again()

    async def wrong_clock(self):
        """TLS works on a clock that reads 1970, and fails on one past the certificates' end."""
        await self.sh("sudo date --set '2 years'")
        said = await self.sh("sudo edgebp agent /etc/edgebp/agent.toml --check", status=1)
        assert re.search("FAIL +broker: .*expired", said), said
        await self.sh(f"sudo date --set 1970-01-02 && sudo systemctl restart {SERVICES}")
        await self.sound()
        assert await self.sh("date +%Y") == "1970"

    async def serial_adapter(self):
        """It is plugged in only once the agent runs."""
        units = Units(rtu=True)
        units.words[0] = 2**16 - 29
        meter = {"kind": "injection", "bus": 9, "std": 1, "address": 0, "format": "int16"}
        meter["meter"] = "serial"
        source = {"type": "modbus", "serial": "/dev/ttyUSB0", "timeout_s": 10, "meters": [meter]}
        write_config(self.scratch / "serial.toml", {"sources": [source]})
        await self.machine.copy(self.folder / "south", self.scratch / "serial.toml")
        await self.sh("grep -v ^version serial.toml >>south/agent.toml")
        await self.sh("sudo sh kit/install.sh south")
        await self.sound()
        line = await self.enter_async_context(units.over_tcp())
        self.machine.plug_in_serial_adapter(line["port"])
        await until(lambda: self.monitor.online()["south"]["sources"][0]["readings"])
        self.readings.append(Reading(kind="injection", bus=9, value=-29, std=1, meter="serial"))


def prepare(scratch, suite):
    """Provision the fleet, build today's kit and the last release's, and return the ports."""
    ports = {name: free_port() for name in AREAS}
    for_ever = {"lifetime_s": float("inf")}
    assignment = {
        "substations": {
            name: {"buses": buses, "ageing": for_ever, "listen": "0.0.0.0"}
            | {"broker": f"mqtts://127.0.0.1:{ports[name]}"}
            for name, buses in AREAS.items()
        }
    }
    write_config(scratch / "assignment.toml", assignment)
    options = "--assign", scratch / "assignment.toml", "--heartbeat", 2, "--days", 365
    edgebp("provision", "ieee14", "--out", scratch / "fleet", *options)
    for kit, checkout in ("kit", ROOT), ("released", SECOND.home()):
        options = "--arch", "x86_64", "--python", PYTHONS[suite], "--extras", "modbus"
        run("sh", checkout / "deploy/kit.sh", *options, scratch / kit, PYTHON=sys.executable)
    return list(ports.values())


async def play(scratch, machine):
    await machine.power_on()
    print(await machine.run("dpkg-query --show systemd mosquitto python3"), flush=True)
    async with Trial(scratch, machine) as trial:
        for event in Trial.EVENTS:
            began = time.monotonic()
            try:
                await getattr(trial, event)()
                await trial.sound()
            except Exception:
                with contextlib.suppress(MachineError):
                    print(await machine.run("sudo journalctl -u 'edgebp*' --lines 60"))
                raise
            print(f"{event.replace('_', ' ')}: exact, {time.monotonic() - began:.0f} s", flush=True)
    for unit in "edgebp", BROKER:
        print(await machine.run(f"systemd-analyze security {unit} | tail -n 1"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=PYTHONS, default="bookworm", help="Debian's release")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep Debian there for reuse")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that qemu ends too
    if lacking := [program for program in PROGRAMS if not shutil.which(program)]:
        sys.exit(f"needs {', '.join(lacking)}, and root: see --help")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        root = (args.cache or scratch).absolute() / args.suite
        root.parent.mkdir(parents=True, exist_ok=True)
        build(args.suite, root)
        with Machine(root, scratch, prepare(scratch, args.suite)) as machine:
            asyncio.run(play(scratch, machine))
    print("The fleet came through every event.")


if __name__ == "__main__":
    main()
