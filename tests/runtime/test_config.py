import subprocess
import sys

import pytest

from edgebp.errors import InputError
from edgebp.runtime.config import load_config
from harness.needs import ROOT

BASE = 'name = "bus4"\ngrid = "ieee14"\n'


def config(tmp_path, text):
    (tmp_path / "agent.toml").write_text(text)
    return load_config(tmp_path / "agent.toml")


def test_the_nodes_are_the_fourteen_agents_of_one_fleet():
    configs = [load_config(path) for path in (ROOT / "nodes").glob("*.toml")]
    assert sorted(each.name for each in configs) == sorted(f"bus{n}" for n in range(1, 15))
    assert len({each.plan.fingerprint for each in configs}) == 1


def test_buses_outside_every_area_have_agents_of_their_own(tmp_path):
    plan = config(tmp_path, BASE + "[areas]\nnorth = [12, 6, 13]").plan
    assert plan.buses[plan.area_named["north"]] == (6, 12, 13)
    assert len(plan.name) == 12


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('grid = "ieee14"', "name: missing"),
        (BASE.replace("bus4", "bus15"), "name: ieee14 has no agent 'bus15'"),
        (BASE.replace("ieee14", "gone.m"), "grid: .*gone.m: no such file"),
        (BASE + 'brokr = "x"', r"brokr: unknown key \(did you mean broker\?\)"),
        (BASE + "broker = 1883", "broker: must be text in quotes"),
        (BASE + 'broker = "http://x"', "broker: a broker address is"),
        (BASE + "version = 2\nnew = 1", "version: this edgebp reads version 1, not 2"),
        (BASE + "[areas]\na = [1, 2]\nb = [2]", "areas: bus 2 is in both a and b"),
        (BASE + '[areas]\n"a/b" = [1]', "areas: 'a/b' cannot name an agent"),
        (BASE + "[ageing.flow]\nlifetime_s = -1", "ageing.flow.lifetime_s: must be from"),
        (BASE + "heartbeat_s = nan", "heartbeat_s: must be from"),
        (BASE + "resolution = 25", "resolution: must be from 0 to 1"),
        (BASE + 'resolution = 0.25\nmethod = "loopy"', "resolution: the loopy method sends every"),
        ("name = bus4", r"not valid TOML: .*line 1"),
    ],
)
def test_a_fault_is_named_by_file_key_and_cause(tmp_path, text, complaint):
    with pytest.raises(InputError, match=f"agent.toml: {complaint}"):
        config(tmp_path, text)


def test_an_agent_imports_no_library_but_its_four():
    code = (
        "import sys; before = set(sys.modules); import edgebp.cli.agent;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    loaded = set(loaded) - sys.stdlib_module_names
    libraries = {name for name in loaded if not name.startswith(("_", "cython"))}
    libraries.discard("typing_extensions")  # msgspec takes it up where it is installed
    assert libraries == {"edgebp", "numpy", "msgpack", "msgspec", "aiomqtt", "paho"}
