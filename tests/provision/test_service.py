"""A broker's folder as a service: its unit, its installer and the script that starts it."""

import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest

from edgebp.runtime.broker import free_port
from edgebp.runtime.config import write_config
from edgebp.transport import mqtt
from harness.commands import run
from harness.needs import need, program
from harness.provisioned import address_of, broker_of
from harness.release import RELEASES
from tests.provision.test_provision import again, contents

UNIT = "edgebp-broker-south"
READ = ["acl", "ca.crt", "broker.crt", "broker.key", "crl.pem", "bridge.crt", "bridge.key"]


def regions(folder, north=None, south=None):
    """Return the options for two regions with their brokers on those hosts."""
    tables = {
        name: {"broker": f"mqtts://{host or '127.0.0.1'}:{free_port()}", "buses": list(buses)}
        for name, host, buses in [("north", north, range(1, 6)), ("south", south, range(6, 15))]
    }
    write_config(folder / "regions.toml", {"regions": tables})
    return "ieee14", "--assign", folder / "regions.toml"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def south(tmp_path):
    program("mosquitto")
    assert again(tmp_path / "fleet", *regions(tmp_path)) == 0
    return tmp_path / "fleet/brokers/south"


@pytest.fixture
def root(south):
    need(os.geteuid() == 0, "to be root")
    program("systemctl")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


async def assert_serves(fleet, home, agent):
    with broker_of(home.parent, home.name):
        async with mqtt.connect(address_of(fleet, agent)) as client:
            await client.publish(f"edgebp/ieee14/status/{agent}", b"", qos=1)


def install(folder, root, **options):
    return run("sh", folder / "install.sh", "--root", root, **options).stderr


@pytest.mark.parametrize(
    ("options", "units"),
    [
        ("--broker mqtts://a mqtts://b", ["broker/edgebp-broker", "broker-2/edgebp-broker-2"]),
        ("--broker mqtt://a", ["broker/edgebp-broker"]),
        ("--broker mqtts://a --passwords", []),  # That broker is the user's own.
    ],
)
def test_each_broker_has_a_unit_of_its_own_and_a_private_acl(tmp_path, options, units):
    assert again(tmp_path, "ieee14", *options.split()) == 0
    found = [name for name in contents(tmp_path) if name.endswith(".service")]
    assert set(found) == {f"{unit}.service" for unit in units}
    assert {mode(path) for path in tmp_path.glob("*/acl")} == {0o600}


def test_systemd_finds_no_fault_in_the_unit(south):
    verify = program("systemd-analyze"), "verify", "--recursive-errors=no"
    assert run(*verify, south / f"{UNIT}.service").stderr == ""


def test_an_edited_acl_is_set_aside_and_stays_private(south):
    (south / "acl").chmod(0o644)
    (south / "acl").write_text("mine")
    assert again(south.parent.parent) == 0
    assert (south / "acl.edited-1").read_text() == "mine"
    assert mode(south / "acl") == mode(south / "acl.edited-1") == 0o600


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=str)
async def test_a_releases_broker_runs_before_and_after_it_gains_a_unit(release, tmp_path):
    url = f"mqtts://127.0.0.1:{free_port()}"
    release.edgebp("provision", "ieee14", "--out", tmp_path, "--broker", url)
    tmp_path.chmod(0o755)
    assert mode(tmp_path / "broker/acl") == 0o644
    await assert_serves(tmp_path, tmp_path / "broker", "bus9")
    assert again(tmp_path) == 0
    assert mode(tmp_path / "broker/acl") == 0o600
    assert (tmp_path / "broker/edgebp-broker.service").is_file()
    await assert_serves(tmp_path, tmp_path / "broker", "bus9")


@pytest.mark.parametrize("name", READ)
def test_no_broker_starts_without_a_file_that_it_reads(south, name):
    def complaint():
        return run("sh", south / "start.sh", "--check", status=1).stderr

    assert run("sh", south / "start.sh", "--check").stderr == ""
    if name != "acl":
        (south / name).write_bytes((south / name).read_bytes()[:100])
        assert f"{south / name} is damaged" in complaint()
    (south / name).chmod(0)
    assert f"cannot read {south / name}: " in complaint()
    (south / name).unlink()
    assert f"{south / name} is missing" in complaint()


async def test_a_copy_with_any_owners_and_modes_is_installed_for_mosquitto_alone(south, root):
    copy = shutil.copytree(south, root / "a copy")
    for path in copy.iterdir():
        path.chmod(0o600 if path.name == "bridge.key" else 0o666)
    assert "mosquitto cannot read" in run("sh", copy / "start.sh", status=1).stderr

    assert "will start when systemd does" in install(copy, root)
    assert (root / f"etc/systemd/system/multi-user.target.wants/{UNIT}.service").is_symlink()
    home = root / f"etc/{UNIT}/current"
    assert contents(home) == contents(south)
    assert {(mode(home / name), (home / name).owner()) for name in READ} == {(0o600, "mosquitto")}
    for path in home, home / "install.sh", home / f"{UNIT}.service":
        assert path.owner() == "root" and not mode(path) & 0o027
    await assert_serves(south.parent.parent, home, "bus9")


def test_a_folder_that_is_unsound_or_does_not_start_leaves_the_old_one(south, root):
    (root / "run/systemd/system").mkdir(parents=True)
    home, systemctl = root / f"etc/{UNIT}/current", root / "run/systemctl"
    # The user's session ends meanwhile, which must not keep the installer from going back.
    script = f'[ "$1" != restart ] || {{ kill -HUP $PPID; [ ! -e {home}/doomed ]; }}'
    systemctl.write_text(f"#!/bin/sh\n{script}\n")
    systemctl.chmod(0o755)
    path, sound = f"{systemctl.parent}:{os.environ['PATH']}", contents(south)
    assert "is running" in install(south, root, PATH=path)

    (south / "doomed").touch()
    assert "previous folder is running again" in install(south, root, PATH=path, status=1)
    assert contents(home) == sound
    (south / "bridge.key").unlink()
    assert "bridge.key is missing" in install(south, root, PATH=path, status=2)
    assert contents(home) == sound


@pytest.mark.parametrize(
    ("brokers", "named"),
    [
        ("mqtts://hub.example", None),
        ("mqtts://hub.example mqtts://spare.example", "'hub.example'"),
        ("mqtts://[::1] mqtts://spare.example", None),
        ("mqtts://hub.example mqtts://spare.example --passwords", None),
        (("127.0.0.1", "south.example"), "'south.example'"),
        (("north.example", "south.example"), "'north.example', 'south.example'"),
        (("127.0.0.1", "localhost"), None),
    ],
)
def test_a_bridge_to_a_host_name_is_warned_of(tmp_path, capsys, brokers, named):
    regional = isinstance(brokers, tuple)
    options = regions(tmp_path, *brokers) if regional else ["ieee14", "--broker", *brokers.split()]
    assert again(tmp_path / "fleet", *options) == 0
    said = capsys.readouterr().err
    assert f"bridges connect to {named} by name" in said if named else "DNS" not in said


def test_the_installer_names_a_root_that_is_not_there(south, tmp_path):
    assert "absent is not a folder" in install(south, tmp_path / "absent", status=2)
