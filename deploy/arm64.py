"""Runs agents on 64-bit ARM, under qemu, in a fleet with native ones, and checks the estimate.

It needs Debian, qemu-user-static and the `test` extra. All that it downloads goes to a scratch
folder. The ARM agents are installed from the same kit as a Raspberry Pi's.

Two agents on arm64 Python 3.11.2 with the compiled kernel, and twelve native ones, estimate IEEE 14
from five sets of readings. Every angle has come within 1e-13 degrees of a 1,200-bit solve. The run
takes two minutes, and says nothing of a Pi's speed.
"""

import argparse
import asyncio
import contextlib
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from edgebp.runtime.broker import LocalBroker
from harness import oracle
from harness.cases import scada
from harness.commands import background
from harness.fleets import RealFleet

QEMU = "qemu-aarch64-static"
ON_ARM = ("bus4", "bus6")  # with the most branches, and so the most arithmetic
SCANS = 5

# apt with a state of its own, and without the hooks that act on this computer's.
APT_CONFIG = """
APT::Architecture "arm64";
#clear APT::Architectures;
APT::Architectures {{ "arm64"; }};
APT::Sandbox::User "{user}";
Dir::State "{folder}";
Dir::State::status "/dev/null";
Dir::Cache "{folder}";
Dir::Log "{folder}";
#clear APT::Update;
#clear DPkg;
"""

DESCRIBE = """
import platform, edgebp.kernel, hat.drivers.iec104, iotcore, numpy, pymodbus.client
print(f"{platform.machine()}, Python {platform.python_version()}, numpy {numpy.__version__}",
      f"and the {edgebp.kernel.NAME} kernel")
"""


def run(*command: str | Path) -> str:
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}failed: {' '.join(map(str, command))}")
    return done.stdout.strip()


def unpack_python(scratch: Path) -> list[str]:
    """Returns the command that runs Debian's arm64 Python."""
    folder, root = scratch / "apt", scratch / "root"
    for part in ("lists", "archives"):
        (folder / part / "partial").mkdir(parents=True)
    (folder / "apt.conf").write_text(APT_CONFIG.format(folder=folder, user=run("id", "-un")))
    apt = "apt-get", "-qq", "--config-file", str(folder / "apt.conf")
    run(*apt, "update")
    run(*apt, "install", "--download-only", "--no-install-recommends", "python3", "libstdc++6")
    for package in (folder / "archives").glob("*.deb"):
        run("dpkg-deb", "--extract", package, root)
    if not (root / "lib").exists():  # from Debian 13 on, it is all under /usr
        (root / "lib").symlink_to("usr/lib")
    return [QEMU, "-L", str(root), str(root / "usr/bin/python3"), "-s", "-P"]


def install_kit(scratch: Path, python: list[str]) -> list[str]:
    """Returns the command that runs that Python with edgebp installed."""
    run(Path(__file__).with_name("kit.sh"), scratch / "kit")
    wheels, site = scratch / "kit/wheels", scratch / "site"
    pip = "env", f"PIP_CONFIG_FILE={os.devnull}", *python, f"{max(wheels.glob('pip-*.whl'))}/pip"
    options = "--quiet", "--no-compile", "--root-user-action=ignore", f"--target={site}"
    for wanted in [f"--requirement={wheels}/requirements.txt"], ["--no-deps", "edgebp"]:
        run(
            *pip, "--isolated", "install", *options, "--no-index", f"--find-links={wheels}", *wanted
        )
    return ["env", f"PYTHONPATH={site}", "EDGEBP_KERNEL=c", *python]


async def compare(scratch: Path, python: list[str]) -> None:
    async with contextlib.AsyncExitStack() as stack:
        broker = await LocalBroker.start("auto")
        stack.push_async_callback(broker.stop)
        fleet = await stack.enter_async_context(RealFleet(scratch, broker.address))
        for name in ON_ARM:
            agent = *python, "-m", "edgebp", "agent", fleet.configure(name)
            stack.enter_context(background(*agent, stderr=None))
        await fleet.start(*(name for name in fleet.names if name not in ON_ARM))
        # A growing share of the meters, from too few to observe every bus to all of them.
        readings = scada(fleet.grid, rng=random.Random(0))
        for scan in range(SCANS):
            await fleet.feed(readings[scan::SCANS])  # raises unless the oracle agrees
            exact = oracle.solve(fleet.grid, fleet.readings)
            buses = fleet.listeners[0].result()["buses"]
            error_deg = abs(exact.angles - [bus["angle_deg"] for bus in buses]).max()
            print(
                f"{len(fleet.readings)} readings, {sum(bus['observable'] for bus in buses)} buses "
                f"observable: every angle is within {error_deg:.1e} deg of the oracle's"
            )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for program in (QEMU, "apt-get"):
        if not shutil.which(program):
            sys.exit(f"needs {program}: run it on Debian, with qemu-user-static installed")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        python = install_kit(scratch, unpack_python(scratch))
        print(f"{' and '.join(ON_ARM)} run on {run(*python, '-c', DESCRIBE)}")
        asyncio.run(compare(scratch, python))
    print("The ARM and native agents agree.")


if __name__ == "__main__":
    main()
