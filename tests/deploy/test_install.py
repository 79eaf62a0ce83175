"""deploy/kit.sh and deploy/install.sh, run for real into a temporary root."""

import fcntl
import os
import platform
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from edgebp.runtime.config import write_config
from harness.cases import scada
from harness.commands import PATIENCE_S, background, wait_until
from harness.fleets import RealFleet
from harness.needs import ROOT, need, program

PYTHON = "/usr/bin/python3"  # a device's: the agent's user may not reach the one that runs tests
AREAS = {"all": [*range(1, 15)]}


def run(*command, status=0, **environment):
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=3 * PATIENCE_S,
        env=os.environ | environment,
    )
    assert done.returncode == status, done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def kit(tmp_path_factory):
    need(os.geteuid() == 0 and Path(PYTHON).exists(), f"to be root, and {PYTHON}")
    program("systemd-sysusers")
    version = re.search(r"3\.\d+", subprocess.check_output([PYTHON, "-V"], text=True))[0]
    folder = tmp_path_factory.mktemp("kit") / "a kit"
    options = "--arch", platform.machine(), "--python", version, "--extras", "modbus"
    run(ROOT / "deploy/kit.sh", *options, folder, PYTHON=sys.executable)
    return folder


class Device:
    def __init__(self, root, kit, bundle):
        self.root, self.kit, self.bundle, self.home = root, kit, bundle, root / "opt/edgebp"
        self.path = os.environ["PATH"]
        bundle.mkdir()
        shutil.copy(ROOT / "edgebp/formats/grids/builtin/ieee14.m", bundle)
        (bundle / "agent.key").touch(0o600)
        self.configure()

    def configure(self, **settings):
        common = {"name": "all", "grid": "ieee14.m", "areas": AREAS}
        common["ageing"] = {"lifetime_s": float("inf")}
        write_config(self.bundle / "agent.toml", common | settings)

    def install(self, *options, bundle=None, status=0):
        command = self.kit / "install.sh", "--root", self.root, *options, bundle or self.bundle
        return run(*command, status=status, PYTHON=PYTHON, PATH=self.path)

    def slots(self):
        """The one in use, and all that there are."""
        return (self.home / "current").resolve().name, sorted(p.name for p in self.home.glob("?"))

    def account(self):
        (line,) = (self.root / "etc/passwd").read_text().splitlines()
        name, _, user, group, *_ = line.split(":")
        assert name == "edgebp"
        return int(user), int(group)

    def agent(self):
        """Does what the installed unit says of its command, its user and its state."""
        unit = (self.root / "etc/systemd/system/edgebp.service").read_text()
        settings = dict(re.findall(r"^(\w+)=(.*)", unit, re.M))
        command = [re.sub("^/", f"{self.root}/", word) for word in settings["ExecStart"].split()]
        state, (user, group) = self.root / "var/lib" / settings["StateDirectory"], self.account()
        state.mkdir(0o700, parents=True, exist_ok=True)
        os.chown(state, user, group)
        environment = {"STATE_DIRECTORY": str(state)}
        return background(
            *command, user=user, group=group, extra_groups=[], env=environment, cwd="/"
        )

    def pretend_to_run_systemd(self):
        """One under which no agent starts whose file says "doomed". Returns its log.
        The user's session ends at each restart, which must not stop the installer."""
        (self.root / "run/systemd/system").mkdir(parents=True)
        script, log = self.root / "run/systemctl", self.root / "run/log"
        script.write_text(
            f'#!/bin/sh\necho "$*" >>{log}\n'
            '[ "$1" != restart ] || kill -HUP $PPID\n'
            f'[ "$1" != restart ] || ! grep -q doomed {self.root}/etc/edgebp/agent.toml\n'
        )
        script.chmod(0o755)
        self.path = f"{script.parent}:{self.path}"
        return log


@pytest.fixture
def device(kit, tmp_path):
    with tempfile.TemporaryDirectory() as root:  # unlike tmp_path, open to the agent's user
        Path(root).chmod(0o755)
        yield Device(Path(root), kit, tmp_path / "a bundle")


@pytest.mark.slow
async def test_an_agent_is_installed_and_upgraded_and_keeps_its_readings(device, any_broker):
    root, broker = device.root, str(any_broker.address)
    device.configure(broker=broker)
    assert "will start when systemd does" in device.install()
    assert (root / "etc/systemd/system/multi-user.target.wants/edgebp.service").is_symlink()
    key = (root / "etc/edgebp/agent.key").stat()
    assert (stat.S_IMODE(key.st_mode), key.st_uid, key.st_gid) == (0o600, *device.account())
    run(root / "usr/local/bin/edgebp", "--version")
    run(device.home / "current/venv/bin/python", "-c", "import pymodbus")
    wheels = {path.name.partition("-")[0] for path in device.kit.glob("wheels/*.whl")}
    libraries = {"numpy", "msgpack", "msgspec", "aiomqtt", "paho_mqtt", "pymodbus", "pyserial"}
    assert wheels == libraries | {"edgebp", "pip", "typing_extensions"}
    lacking = run(root / "usr/local/bin/edgebp", "provision", "--help", status=1)
    assert lacking == "edgebp: this needs tomli_w, which is not installed here\n"

    async with RealFleet(root / "var/lib/edgebp", any_broker.address, areas=AREAS) as fleet:
        with device.agent() as old:
            await fleet.feed(scada(fleet.grid))
            (device.bundle / "agent.key").write_text("renewed")
            meters = [{"kind": "injection", "bus": 4, "std": 1, "address": 0, "format": "int16"}]
            serial = {"type": "modbus", "serial": "/dev/ttyNone0", "meters": meters}
            device.configure(broker=broker, sources=[serial])
            device.install()
            assert old.poll() is None
    assert device.slots() == ("b", ["a", "b"])
    assert (root / "etc/edgebp/agent.key").read_text() == "renewed"
    units = root / "etc/systemd/system/edgebp.service", device.home / "a/edgebp.service"
    assert ["DeviceAllow=/dev/ttyNone0 rw" in each.read_text() for each in units] == [True, False]

    async with RealFleet(fleet.folder, any_broker.address, areas=AREAS) as later:
        later.readings, later.fed = fleet.readings, fleet.fed
        with device.agent():
            await later.settles()  # with nothing fed

    assert "copy the bundle out" in device.install(bundle=device.home / "a/bundle", status=2)
    assert device.slots() == ("b", ["a", "b"])


@pytest.mark.slow
def test_a_failed_upgrade_leaves_the_old_agent(device, tmp_path):
    log = device.pretend_to_run_systemd()
    assert "is running" in device.install()
    working = (device.bundle / "agent.toml").read_text()

    def fails(*options, status):
        complaint = device.install(*options, status=status)
        assert device.slots() == ("a", ["a"])
        assert (device.root / "etc/edgebp/agent.toml").read_text() == working
        return complaint, log.read_text().count("restart")

    shutil.copytree(
        device.kit / "wheels", tmp_path / "few", ignore=shutil.ignore_patterns("numpy*")
    )
    complaint, restarts = fails("--wheels", tmp_path / "few", status=1)
    assert "numpy" in complaint and restarts == 1  # and it did not look for it on the network

    device.configure(name="bus99")
    complaint, restarts = fails(status=2)
    assert "no agent 'bus99'" in complaint and restarts == 1

    device.configure(grid_name="doomed")
    complaint, restarts = fails(status=1)
    assert "previous installation is running again" in complaint and restarts == 3


@pytest.mark.slow
def test_it_goes_back_on_request_but_only_to_a_whole_installation(device):
    def grid_name():
        return re.findall("grid_name = (.*)", (device.root / "etc/edgebp/agent.toml").read_text())

    device.pretend_to_run_systemd()
    assert "no previous installation" in device.install(bundle="--back", status=2)
    for name in "one", "two":
        assert "no previous installation" in device.install(bundle="--back", status=2)
        device.configure(grid_name=name)
        device.install()
    for name in "one", "two":
        assert "is running" in device.install(bundle="--back")
        assert grid_name() == [f'"{name}"']

    command = device.kit / "install.sh", "--root", device.root, device.bundle
    with background(*command, env=os.environ | {"PYTHON": PYTHON}, start_new_session=True) as cut:
        wait_until(lambda: not (device.home / "a/edgebp.service").exists())
        os.killpg(cut.pid, signal.SIGKILL)
    assert "no previous installation" in device.install(bundle="--back", status=2)
    assert grid_name() == ['"two"']


@pytest.mark.slow
def test_the_installer_refuses_bad_arguments_and_changes_nothing(device, tmp_path):
    assert "usage" in device.install("--force", status=2)
    assert "not a folder" in device.install(bundle=tmp_path / "absent", status=2)
    assert "has no agent.toml" in device.install(bundle=tmp_path, status=2)
    assert "not a folder of wheels" in device.install("--wheels", tmp_path, status=2)
    assert not any(device.root.iterdir())
    (device.root / "etc/edgebp").mkdir(parents=True)
    assert "move it away" in device.install(status=2)
    assert not device.home.exists()


@pytest.mark.slow
def test_two_installers_do_not_run_at_once(device):
    device.home.mkdir(parents=True)
    with (device.home / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "under way" in device.install(status=1)


def test_no_kit_is_built_from_bad_arguments(tmp_path):
    script = ROOT / "deploy/kit.sh"
    assert "usage" in run(script, status=2)
    assert "exists" in run(script, tmp_path, status=2)
    assert "no extra named mms" in run(script, "--extras", "modbus,mms", tmp_path / "k", status=2)
    run(script, tmp_path / "k", status=1, PYTHON="false")
    assert not any(tmp_path.iterdir())
