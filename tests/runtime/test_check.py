import asyncio
import shutil
import subprocess
import sys

import pytest

from edgebp.cli import main
from edgebp.runtime.broker import free_port
from edgebp.runtime.check import check
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.finding import Verdict
from edgebp.runtime.service import AgentService
from harness.commands import edgebp, until
from harness.provisioned import ProvisionedFleet, backdate, broker_of, config_of, provision


@pytest.fixture
def fleet(tmp_path):
    return provision(tmp_path / "fleet", "--heartbeat", 0.2)


async def findings(path):
    found = dict.fromkeys(Verdict, "")
    async for verdict, text in check(load_config(path)):
        found[verdict] += f"{text}\n"
    return found


def test_a_sound_bundle_is_ready(fleet):
    with broker_of(fleet):
        *lines, last = edgebp("agent", config_of(fleet, "bus4"), "--check").stdout.splitlines()
    subjects = "configuration", "authority", "certificate", "key", "broker", "publishing"
    assert [line.split(":")[0] for line in lines] == [f"ok    {each}" for each in subjects]
    assert last == "bus4 is ready"


def test_every_fault_is_listed_with_its_remedy(fleet, capsys):
    backdate(fleet, "bus4")
    (fleet / "bus4/agent.key").chmod(0o644)
    with config_of(fleet, "bus4").open("a") as file:
        file.write(f'[[sources]]\ntype = "modbus"\nhost = "127.0.0.1"\nport = {free_port()}\n')
        file.write(
            'meters = [{kind = "injection", bus = 4, std = 1, address = 0, format = "int16"}]\n'
        )
    assert main(["agent", str(config_of(fleet, "bus4")), "--check"]) == 1
    out = capsys.readouterr().out
    for words in "--renew bus4", "chmod 600", "FAIL  broker: cannot", "FAIL  source", "4 to mend":
        assert words in out


def test_a_key_from_another_bundle_is_bad_input(fleet, capsys):
    shutil.copy(fleet / "bus5/agent.key", fleet / "bus4")
    assert main(["agent", str(config_of(fleet, "bus4")), "--check"]) == 2
    assert "do not match" in capsys.readouterr().err


async def test_another_agents_certificate_may_not_publish(tmp_path):
    fleet = provision(tmp_path / "fleet", "--days", 30, "--heartbeat", 0.05)
    for name in "agent.key", "agent.crt":
        shutil.copy(fleet / "bus5" / name, fleet / "bus4")
    with broker_of(fleet):
        found = await findings(config_of(fleet, "bus4"))
    assert "certificate: 'bus5' expires on" in found[Verdict.NOTE]
    assert "nothing comes back on edgebp/ieee14/bp/bus4/bus4" in found[Verdict.FAIL]


@pytest.mark.slow
async def test_a_running_agent_is_pushed_off_once_and_that_is_said(fleet):
    async with ProvisionedFleet(fleet) as running:
        await running.start("bus4")
        found = await findings(config_of(fleet, "bus4"))
        assert not found[Verdict.FAIL]
        assert "pushed it off for a moment" in found[Verdict.NOTE]
        await until(lambda: running.monitor.online().get("bus4", {}).get("connections") == 2)
        assert not running.monitor.online()["bus4"]["dropped"]


async def test_on_an_open_broker_a_running_agent_is_left_alone(any_broker, tmp_path):
    path = tmp_path / "agent.toml"
    write_config(path, {"name": "bus4", "grid": "ieee14", "broker": str(any_broker.address)})
    service = AgentService(path)
    task = asyncio.create_task(service.run())
    found = await findings(path)
    service.stop()
    await task
    assert not found[Verdict.FAIL]
    assert "bus4 is running" in found[Verdict.NOTE]
    assert service._agent.heartbeats.connections == 1


def test_an_agent_does_not_import_cryptography(fleet):
    script = (
        "import sys; from edgebp.cli import main; "
        f"main(['agent', {str(config_of(fleet, 'bus4'))!r}, '--check']); "
        "print('cryptography' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines()[-2:] == ["1 to mend", "False"]
