"""deploy/edgebp.service, as systemd's own tools read it, and a real agent under its filters."""

import asyncio
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from edgebp.runtime.clock import Moment
from harness.cases import scada
from harness.commands import EDGEBP, background, call, edgebp, run
from harness.fleets import RealFleet
from harness.modbus_units import Units
from harness.needs import ROOT, program
from tests.deploy.manager import Manager
from tests.sources.rig import written

UNIT = ROOT / "deploy/edgebp.service"


def analyze(*args, **environment):
    command = program("systemd-analyze"), *map(str, args)
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def verify(folder, text, **environment):
    """The command must exist, and nothing is installed here."""
    text = text.replace("/opt/edgebp/current/venv/bin/edgebp", sys.executable)
    (folder / UNIT.name).write_text(text)
    return analyze("verify", "--recursive-errors=no", folder / UNIT.name, **environment)


@pytest.fixture
def allowed_calls(tmp_path):
    """What systemd makes of the unit's SystemCallFilter lines."""
    dump = verify(tmp_path, UNIT.read_text(), SYSTEMD_LOG_LEVEL="debug").stdout
    assert "SystemCallErrorNumber: EPERM" in dump  # as confine.py has it
    return set(re.search(r"SystemCallFilter: (.*)", dump)[1].split())


def confined(calls, *command):
    return [sys.executable, Path(__file__).with_name("confine.py"), " ".join(calls), *command]


def test_systemd_finds_no_fault_as_it_would_a_misspelt_key(tmp_path):
    done = verify(tmp_path, UNIT.read_text())
    assert (done.returncode, done.stderr) == (0, "")
    assert verify(tmp_path, UNIT.read_text().replace("WatchdogSec", "WatchDogSec")).returncode


def test_its_exposure_is_low():
    report = analyze("security", "--offline=true", UNIT).stdout
    assert float(re.search(r"Overall exposure level .*: ([\d.]+)", report)[1]) <= 2.5


def test_a_serial_port_is_let_through_and_no_other_device(tmp_path):
    meters = [{"kind": "injection", "bus": 4, "std": 1, "address": 0, "format": "int16"}]
    ports = "/dev/ttyAMA0", "/dev/serial/by-id/usb-FTDI_A1-if00-port0"
    sources = ({"type": "modbus", "serial": port, "meters": meters} for port in ports)
    added = edgebp("agent", written(tmp_path, *sources), "--unit").stdout
    done = verify(tmp_path, UNIT.read_text() + added, SYSTEMD_LOG_LEVEL="debug")
    assert done.returncode == 0
    for setting in "PrivateDevices: no", "DevicePolicy: closed", "SupplementaryGroups: dialout":
        assert setting in done.stdout
    allowed = set(re.findall(r"DeviceAllow: (\S+) rw", done.stdout))
    assert allowed == {*ports, "char-ttyUSB", "char-ttyACM"}
    assert edgebp("agent", written(tmp_path), "--unit").stdout == ""


@pytest.mark.parametrize(("port", "privileged"), [(502, True), (5020, False)])
def test_only_an_output_on_a_low_port_gains_a_capability(tmp_path, port, privileged):
    (tmp_path / "points.csv").write_text("address,kind,bus\n1,angle,4\n")
    outputs = [{"type": "modbus", "port": port, "points": "points.csv"}]
    added = call("agent", written(tmp_path, outputs=outputs), "--unit").stdout
    done = verify(tmp_path, UNIT.read_text() + added, SYSTEMD_LOG_LEVEL="debug")
    assert done.returncode == 0
    granted = "AmbientCapabilities", "CapabilityBoundingSet"
    for setting in "PrivateUsers: no", *(f"{key}: cap_net_bind_service\n" for key in granted):
        assert (setting in done.stdout) == privileged


async def test_a_serial_line_is_read_under_its_filters(tmp_path, allowed_calls, any_broker):
    meters = [{"kind": "injection", "bus": 4, "std": 1, "address": 9, "format": "int16"}]
    async with Units(rtu=True).over_serial() as keys:
        source = keys | {"type": "modbus", "meters": meters}
        path = written(tmp_path, source, broker=str(any_broker.address), heartbeat_s=0.05)
        done = await asyncio.to_thread(
            run, *confined(allowed_calls, *EDGEBP, "agent", path, "--check")
        )
    assert "injection at bus 4 = 9" in done.stdout


async def test_an_agent_works_under_its_filters(tmp_path, allowed_calls, any_broker):
    with Manager() as manager:
        async with RealFleet(tmp_path, any_broker.address, areas={"all": [*range(1, 15)]}) as fleet:
            by_name = f"mqtt://localhost:{any_broker.address.port}"
            config = fleet.configure("all", broker=by_name)
            command = confined(allowed_calls, *EDGEBP, "agent", config)
            with background(*command, env=os.environ | manager.environment) as agent:
                assert [manager.next(), manager.next()] == ["READY=1", "WATCHDOG=1"]
                await fleet.feed(scada(fleet.grid))  # exact, and saved
                assert "Seccomp:\t2" in Path(f"/proc/{agent.pid}/status").read_text()
                agent.terminate()
                assert agent.wait(20) == 0
    saved = Moment(*json.loads((tmp_path / "all.state").read_text())["state"]["moment"])
    assert saved.boot == Moment.now().boot != ""


@pytest.mark.parametrize("forbidden", [set(), {"adjtimex", "clock_adjtime"}])
def test_the_clock_can_be_read_and_is_unsynchronised_if_not(allowed_calls, forbidden):
    script = (
        "import ctypes; from edgebp.runtime.clock import Moment; "
        "state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)); "
        "print(state >= 0, Moment.now().synchronised)"
    )
    command = confined(allowed_calls - forbidden, sys.executable, "-c", script)
    expected = "False False" if forbidden else f"True {Moment.now().synchronised}"
    assert subprocess.check_output(command, text=True).strip() == expected


def test_it_hides_neither_the_boot_id_nor_the_clock():
    assert not re.search(r"^(ProcSubset|ProtectClock)=", UNIT.read_text(), re.M)
