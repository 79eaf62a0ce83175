"""What `edgebp provision` writes, keeps and refuses. test_security.py runs the result."""

import re
import shutil
import stat
import subprocess
import tomllib

import pytest

from edgebp.cli import main
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.monitor_config import load_monitor_config
from harness.needs import ROOT, program
from harness.provisioned import config_of, provision

ASSIGNMENT = ROOT / "examples/assignment.toml"


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def again(folder, *options):
    return main(["provision", "--out", *map(str, [folder, *options])])


def differences(before, after):
    return {name for name in before | after if before.get(name) != after.get(name)}


def assert_brokers_only_gain_a_service(before, after):
    """Over what a release wrote, nothing changes in their folders that Mosquitto reads."""
    for name in (name for name in differences(before, after) if name.startswith("broker")):
        if name.endswith("/mosquitto.conf"):
            was, now = (re.findall(rb"^[^#\n].*", each[name], re.M) for each in (before, after))
            assert now == was
        else:
            assert name.endswith((".service", "/install.sh", "/start.sh"))


@pytest.fixture
def fleet(tmp_path):
    return provision(tmp_path / "fleet")


def test_a_bundle_needs_nothing_outside_itself(tmp_path):
    inputs = shutil.copytree(ROOT / "examples", tmp_path / "inputs")
    grid = shutil.copy(ROOT / "edgebp/formats/grids/builtin/ieee14.m", inputs / "my grid.m")
    (inputs / "past.csv").write_text("kind,bus,value,std\ninjection,3,-90,5\n")
    options = "--zero-injection", "--bad-data", "reject", "--threshold", 5
    files = "--assign", inputs / ASSIGNMENT.name, "--history", inputs / "past.csv"
    fleet = provision(tmp_path / "fleet", *options, *files, grid=grid)
    shutil.rmtree(inputs)
    plan = load_monitor_config(config_of(fleet, "control-room@monitor")).plan
    assert (plan.grid.name, plan.rules.bad_data, plan.rules.threshold) == ("my grid", "reject", 5)
    assert (len(plan.name), len(plan.prior.history)) == (8, 1)
    assert plan.prior.injects_nothing(7)
    for name in plan.area_named:
        config = load_config((fleet / name).rename(tmp_path / name) / "agent.toml")
        assert config.plan.fingerprint == plan.fingerprint
        assert len(config.sources) == (name in ("north", "bus2"))
    given = tomllib.loads(ASSIGNMENT.read_text())["substations"]["north"]
    written = tomllib.loads((tmp_path / "north/agent.toml").read_text())
    assert (written["sources"], written["ageing"]) == (given["sources"], given["ageing"])


def test_keys_are_private_and_each_is_in_one_place(fleet):
    keys = {name: key for name, key in contents(fleet).items() if b"PRIVATE KEY" in key}
    assert len(set(keys.values())) == len(keys) == 14 + 14 + 3
    assert {stat.S_IMODE((fleet / name).stat().st_mode) for name in keys} == {0o600}
    assert stat.S_IMODE((fleet / "authority").stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("stem", "purpose"), [("bus4/agent", "client"), ("broker/broker", "server")]
)
def test_openssl_accepts_the_certificates_on_a_clock_that_reads_1970(fleet, stem, purpose):
    options = f"-x509_strict -attime 5 -purpose ssl{purpose} -crl_check -CRLfile broker/crl.pem"
    command = [program("openssl"), "verify", *options.split(), "-CAfile", "bus4/ca.crt"]
    done = subprocess.run([*command, f"{stem}.crt"], cwd=fleet, capture_output=True, text=True)
    assert done.stdout == f"{stem}.crt: OK\n", done.stderr


@pytest.mark.parametrize("scheme", ["mqtts", "mqtt"])
def test_running_again_changes_nothing(tmp_path, scheme, capsys):
    before = contents(fleet := provision(tmp_path / "fleet", scheme=scheme))
    assert again(fleet, "ieee14") == 0
    assert contents(fleet) == before
    assert "Nothing has changed" in capsys.readouterr().out


def test_a_new_host_name_keeps_every_key(fleet):
    before = contents(fleet)
    assert again(fleet, "ieee14", "--broker", "mqtts://hub.example", "--listen", "::1") == 0
    changed = differences(before, contents(fleet))
    assert [name for name in changed if name.endswith((".key", ".crt"))] == ["broker/broker.crt"]
    assert "\nlistener 8883 ::1\n" in (fleet / "broker/mosquitto.conf").read_text()


def test_renewing_touches_one_device_and_the_broker(fleet, capsys):
    before = contents(fleet)
    assert again(fleet, "--renew", "bus4@gateway") == 0
    changed = {n for n in differences(before, contents(fleet)) if not n.startswith("authority")}
    assert changed == {"gateways/bus4/gateway.key", "gateways/bus4/gateway.crt", "broker/crl.pem"}
    assert capsys.readouterr().out.endswith(": gateways/bus4 broker\n")


def test_an_edit_is_set_aside_and_a_departed_agent_loses_its_rights(fleet):
    edited = config_of(fleet, "bus3").read_text() + "state = false\n"
    config_of(fleet, "bus3").write_text(edited)
    assert again(fleet, "ieee14", "--assign", ASSIGNMENT) == 0
    assert [path.read_text() for path in fleet.rglob("*.edited-*")] == [edited]
    assert (fleet / "bus6/agent.key").exists()
    assert "bus6" not in (fleet / "broker/acl").read_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("version = 2", "reads version 1, not 2"),
        ("[substation.a]", "did you mean substations?"),
        ("[substations.a]", "substations.a.buses: missing"),
        ("substations.a.buses = [99]", "substations.a.buses: "),
        ("substations = {a.buses = [1], b.buses = [1]}", "bus 1 is in both a and b"),
        ("substations = {a.buses = [1], A.buses = [2]}", "would share a folder"),
        ("substations.Bus2.buses = [1]", "would share a folder"),
        ("substations = {a.buses = [1], bus1 = {}}", "in another substation"),
        ("substations.broker.buses = [1]", "is taken"),
        ('substations."../a".buses = [1]', "cannot name a device"),
        ('monitors = ["a\\ntopic write #"]', "cannot name a device"),
        ('phase_from = "a"', "no agent 'a'"),
        ("substations.bus9.ageing.lifetime = 1", "substations.bus9.ageing.lifetime: unknown key"),
        ('substations.bus9.sources = [{type = "csv", file = "x"}]', "sources[1].file: "),
        ('substations.bus9.sources = [{type = "modbus"}]', "substations.bus9.sources[1]."),
    ],
)
def test_a_faulty_assignment_is_named_and_changes_nothing(fleet, tmp_path, capsys, text, cause):
    before, path = contents(fleet), tmp_path / "assign.toml"
    path.write_text(text)
    assert again(fleet, "ieee14", "--threshold", 9, "--assign", path) == 2
    error = capsys.readouterr().err
    assert f"edgebp: {path}: " in error
    assert cause in error
    assert contents(fleet) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("ieee14 --grid ieee30", "or --grid to keep"),
        ("--username me", "go together"),
        ("--renew bus44", "it has bus4"),
        ("--revoke broker", "cannot be revoked"),
        ("ieee14 --passwords", "logs in by certificates"),
        ("ieee14 --broker mqtts://a mqtt://b", "all mqtts://"),
        ("ieee14 --broker mqtts://0.0.0.0", "that devices will connect to"),
        ("ieee14 --broker mqtts://me:secret@hub", "cannot hold"),
        ("ieee14 --password secret", "--password-file"),
        ("ieee14 --listen a#", "not an address"),
    ],
)
def test_faulty_options_change_nothing(fleet, capsys, options, cause):
    before = contents(fleet)
    assert again(fleet, *options.split()) == 2
    error = capsys.readouterr().err
    assert cause in error
    assert "secret" not in error
    assert contents(fleet) == before


@pytest.mark.parametrize("lost", ["ca.key", "register.json"])
def test_a_lost_authority_is_not_replaced(fleet, lost):
    (fleet / "authority" / lost).unlink()
    before = contents(fleet)
    assert again(fleet, "ieee14") == 2
    assert contents(fleet) == before


def test_an_existing_account_and_a_sources_password_are_copied_privately(tmp_path, capsys):
    (tmp_path / "pw").write_text("open sesame\n")
    source = '{type = "mqtt", broker = "rtu", username = "u", password_file = "pw", meters = [%s]}'
    meter = '{kind = "injection", bus = 4, std = 1, topic = "t"}'
    (tmp_path / "a.toml").write_text(f"substations.bus4.sources = [{source % meter}]")
    account = "--username", "grid ops", "--password-file", tmp_path / "pw"
    fleet = provision(tmp_path / "fleet", *account, "--assign", tmp_path / "a.toml")
    credentials = load_config(config_of(fleet, "bus4")).brokers[0].credentials
    assert (credentials.username, credentials.password()) == ("grid ops", "open sesame")
    holders = [name for name, text in contents(fleet / "bus4").items() if b"sesame" in text]
    assert [stat.S_IMODE((fleet / "bus4" / name).stat().st_mode) for name in holders] == [0o600] * 2
    assert "sesame" not in "".join(capsys.readouterr())


def test_the_shipped_tls_configuration_has_the_same_settings(tmp_path):
    def settings(path):
        lines = path.read_text().replace("tls.acl", "acl").splitlines()
        return {line for line in lines if line and not line.startswith("#")}

    assert again(tmp_path, "ieee14") == 0
    assert settings(tmp_path / "broker/mosquitto.conf") == settings(ROOT / "broker/tls.conf")


@pytest.mark.parametrize(
    ("kind", "station", "point", "harm"),
    [
        ("iec104", {"common_address": 1}, {"ioa": 1}, "trips included"),
        ("dnp3", {"outstation": 1}, {"analog": 1}, "can throw it off"),
    ],
)
def test_stations_that_are_not_dedicated_are_warned_of(
    tmp_path, capsys, kind, station, point, harm
):
    def warnings(*dedicated):
        substations = {}
        for bus, keys in enumerate(dedicated, 1):
            meters = [{"kind": "injection", "bus": bus, "std": 1, **point}]
            source = {"type": kind, "host": f"rtu{bus}.example", "meters": meters, **keys}
            substations[f"bus{bus}"] = {"sources": [source | station]}
        write_config(tmp_path / "a.toml", {"substations": substations})
        assert again(tmp_path / "fleet", "ieee14", "--assign", tmp_path / "a.toml") == 0
        return [line for line in capsys.readouterr().err.splitlines() if "control centre" in line]

    (line,) = warnings({}, {"dedicated": True}, {"dedicated": False})
    assert f"{kind} at rtu1.example (bus1), rtu3.example (bus3): " in line
    assert harm in line and "`dedicated = true`" in line
    assert "rtu5.example (bus5) and 2 more: " in warnings(*[{}] * 7)[0]
    assert warnings({"dedicated": True}) == []
