"""Each sort of TOML file reports all its independent faults at once, and nothing else."""

import argparse
import copy
import random
from functools import reduce

import pytest
import tomli_w

from edgebp.cli import watch
from edgebp.emulation.scenario import Scenario
from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan
from edgebp.provision.assignment import read_assignment
from edgebp.runtime.config import load_config
from edgebp.runtime.monitor_config import load_monitor_config

IEEE14 = load_grid("ieee14")
GONE, MISSPELT = object(), object()

FLOW = {"kind": "flow", "bus": 4, "to_bus": 5, "std": 1}
ANGLE = {"kind": "angle", "bus": 4, "std": 1}
SOURCES = [
    {
        "type": "modbus",
        "host": "127.0.0.1",
        "meters": [
            FLOW | {"address": 0, "format": "int16"},
            {"kind": "breaker", "bus": 4, "to_bus": 5, "address": 2, "format": "int32", "bit": 20},
        ],
    },
    {
        "type": "c37118",
        "host": "127.0.0.1",
        "id": 1,
        "transport": "udp",
        "local_port": 4713,
        "meters": [ANGLE | {"phasor": 1}, ANGLE | {"bus": 1, "phasor": 2, "min_magnitude": 1}],
    },
    {"type": "iec104", "host": "127.0.0.1", "common_address": 1, "meters": [FLOW | {"ioa": 1}]},
    {"type": "mqtt", "broker": "127.0.0.1", "meters": [FLOW | {"topic": "t"}]},
    {"type": "csv", "file": "readings.csv", "meters": [dict(FLOW)]},
]
FLEET = {"grid": "ieee14", "model": "dc", "areas": {"north": [6, 12], "south": [2, 3]}}
LOGIN = {"broker": "127.0.0.1", "username": "me", "password_file": "password"}
FILES = {
    "agent": FLEET
    | LOGIN
    | {"name": "bus4", "phase_from": "bus4", "ageing": {"flow": {}}, "sources": SOURCES},
    "monitor": FLEET | LOGIN,
    "scenario": {
        "grid": "ieee14",
        "history": {"scale": 1},
        "drift": {"share": 0.1},
        "loads": [{"at_s": 1, "load_mw": {"3": 1}}],
        "meters": [
            {"kind": "flow", "at": [[4, 5], [1, 2]], "std": 1, "every_s": 1},
            {"kind": "angle", "at": [4], "std": 1, "times_s": [1], "from_s": 0, "until_s": 9},
        ],
        "faults": [{"at_s": 1, "action": "freeze", "target": "bus4"}],
    },
    "assignment": {
        "phase_from": "bus4",
        "monitors": ["desk", "wall"],
        "substations": {
            "north": {"buses": [6, 12], "ageing": {}},
            "south": {"buses": [2, 3]},
            "bus4": {"sources": SOURCES},
        },
    },
}

# Where the fault is put, what is put there, and words from the one line that it must give.
IN_SOURCES = [
    ("sources/0/host", MISSPELT, "sources[1].hostt: unknown key"),
    ("sources/0/port", 0, "sources[1].port: must be from"),
    ("sources/0/password", "sesame", "sources[1].password: keep it"),
    ("sources/0/meters/0/kind", "flwo", "sources[1].meters[1].kind: must be one of"),
    ("sources/0/meters/0/address", GONE, "sources[1].meters[1].address: missing"),
    ("sources/0/meters/0/sign", 2, "sources[1].meters[1].sign: must be 1 or -1"),
    ("sources/0/meters/1/format", "int", "sources[1].meters[2].format: must be one of"),
    ("sources/0/meters/1/to_bus", 14, "sources[1].meters[2].to_bus: no branch joins"),
    ("sources/1/transport", "UDP", "sources[2].transport: must be one of"),
    ("sources/1/meters/0/std", "1", "sources[2].meters[1].std: must be a number"),
    ("sources/1/meters/1/phasor", MISSPELT, "sources[2].meters[2].phasorr: unknown key"),
    ("sources/2/type", "iec", "sources[3].type: must be one of"),
    ("sources/2/meters/0/bus", 99, "sources[3].meters[1].bus: ieee14 has no bus 99"),
    ("sources/3/name", "modbus", "sources[4].name: another source"),
    ("sources/3/broker", "mqtt://me:sesame@hub", "sources[4].broker: a broker address cannot"),
    ("sources/3/meters/0/topic", "#", "sources[4].meters[1].topic: must be one topic"),
    ("sources/4/file", "gone.csv", "sources[5].file: "),
    ("sources/4/speed", 0, "sources[5].speed: must be from"),
]
IN_FLEET = [
    ("threshold", -1, "threshold: must be from"),
    ("model", "AC", "model: must be one of"),
    ("history", "gone.csv", "history: "),
    ("areas/north", [6, 98], "areas: ieee14 has no bus 98"),
    ("areas/south", [2, 97], "areas: ieee14 has no bus 97"),
    ("broker", 1883, "broker: must be text"),
    ("password_file", ["sesame"], "password_file: must be the name of a file"),
    ("colour", 1, "colour: unknown key"),
]
FAULTS = {
    "agent": [
        *IN_FLEET,
        *IN_SOURCES,
        ("name", GONE, "name: missing"),
        ("ageing/flow", 5, "ageing.flow: must be a table"),
    ],
    "monitor": [*IN_FLEET, ("state", False, "state: only an agent's file")],
    "scenario": [
        ("grid", "gone.m", "grid: "),
        ("duration", 5, "duration: unknown key"),
        ("seed", 1.5, "seed: must be a whole number"),
        ("drift/share", 2, "drift.share: must be from"),
        ("loads/0/load_mw/3", "a", "loads[1].load_mw.3: must be a number"),
        ("meters/0/every_s", MISSPELT, "meters[1].every_ss: unknown key"),
        ("meters/0/kind", "flwo", "meters[1].kind: must be one of"),
        ("meters/0/noise", 1, "meters[1].noise: must be true or false"),
        ("meters/1/at", [4.5], "meters[2].at: must be a list of"),
        ("meters/1/std", GONE, "meters[2].std: missing"),
        ("faults/0/target", GONE, "faults[1].target: missing"),
        ("faults/0/action", "stop", "faults[1].action: must be one of"),
    ],
    "assignment": [
        *((f"substations/bus4/{at}", to, f"substations.bus4.{s}") for at, to, s in IN_SOURCES),
        ("monitors/0", "a b", "monitors: 'a b' cannot name"),
        ("monitors/1", "broker", "monitors: the name broker is taken"),
        ("substations/north/buses", [99], "substations.north.buses: ieee14 has no bus 99"),
        ("substations/north/ageing/step_s", 0, "substations.north.ageing.step_s: must be"),
        ("substations/south/buses", MISSPELT, "substations.south.busess: unknown key"),
    ],
}


def load_scenario(path):
    scenario = Scenario(str(path))
    assert scenario.grid is not None
    return scenario.timeline(IEEE14)


LOADERS = {
    "agent": load_config,
    "monitor": lambda path: load_monitor_config(path, needs_grid=True).plan,
    "scenario": load_scenario,
    "assignment": lambda path: read_assignment(path, IEEE14),
}


def index(holder, step):
    return int(step) if isinstance(holder, list) else step


@pytest.fixture
def reported(tmp_path):
    (tmp_path / "password").write_text("sesame")
    (tmp_path / "readings.csv").write_text("kind,bus,to_bus,value,std\nflow,4,5,1,1\n")

    def lines(sort, changes):
        table, path = copy.deepcopy(FILES[sort]), tmp_path / "file.toml"
        for place, value, *_ in changes:
            *steps, last = place.split("/")
            holder = reduce(lambda outer, step: outer[index(outer, step)], steps, table)
            key = index(holder, last)
            if value is MISSPELT:
                holder[key + key[-1]] = holder.pop(key)
            elif value is GONE:
                del holder[key]
            else:
                holder[key] = value
        path.write_text(tomli_w.dumps(table))
        try:
            LOADERS[sort](path)
        except InputError as error:
            found, crash = str(error).splitlines(), error.__cause__
        else:
            return []
        assert crash is None
        assert all(line.startswith(f"{path}: ") and "sesame" not in line for line in found), found
        return [line.removeprefix(f"{path}: ") for line in found]

    return lines


@pytest.mark.parametrize("sort", FILES)
def test_k_independent_faults_give_k_lines(reported, sort):
    draw, faults = random.Random(1), FAULTS[sort]
    several = [draw.sample(faults, draw.randint(2, min(len(faults), 20))) for _ in range(25)]
    for chosen in [[], *([fault] for fault in faults), *several]:
        lines = reported(sort, chosen)
        assert len(lines) == len(chosen), lines
        for *_, words in chosen:
            assert any(line.startswith(words) for line in lines), (words, lines)


def places(value, prefix=""):
    inner = enumerate(value) if isinstance(value, list) else value.items()
    for key, each in inner:
        yield f"{prefix}{key}"
        if isinstance(each, list | dict):
            yield from places(each, f"{prefix}{key}/")


@pytest.mark.parametrize("sort", FILES)
def test_a_value_of_the_wrong_type_gives_one_line_wherever_it_is(reported, sort):
    for place in places(FILES[sort]):
        lines = reported(sort, [(place, True)])
        assert len(lines) == 1, (place, lines)


def test_without_a_grid_whatever_needs_none_is_still_checked(reported):
    changes = [("grid", "gone.m"), ("sources/0/port", 0), ("sources/4/meters/0/std", 0)]
    keys = [line.partition(":")[0] for line in reported("agent", changes)]
    assert keys == ["grid", "sources[1].port", "sources[5].meters[1].std"]


def test_each_item_of_a_list_is_looked_up(reported):
    assert len(reported("scenario", [("meters/1/at", [15, 4, 16, 15])])) == 2
    assert len(reported("agent", [("areas/east", [6, 2]), ("areas/west", [])])) == 3


def test_one_mistake_that_shows_in_several_keys_gives_one_line(reported):
    assert len(reported("monitor", [("name", "bus4"), ("state", False)])) == 1
    assert len(reported("agent", [("sources/0/meters/0/bus", 9)])) == 1
    assert len(reported("agent", [("sources/0/meters/0/table", "coil")])) == 1


def test_a_plan_reports_every_fault_of_its_areas():
    areas = {"a/b": [1, 2], "c\nd": [2, 2, 99], "e": [1, 99], "bus9": [], "bus5": [6], "bus7": [8]}
    with pytest.raises(InputError) as caught:
        Plan(Prior(IEEE14), areas)
    assert [line.partition(":")[0] for line in str(caught.value).splitlines()] == [
        "'a/b' cannot name an agent",
        "'c\\nd' cannot name an agent",
        "bus 2 is in both a/b and 'c\\nd'",
        "ieee14 has no bus 99",
        "bus 1 is in both a/b and e",
        "bus9 has no buses",
        "the name bus5 belongs to the agent of bus 5",
        "the name bus7 belongs to the agent of bus 7",
    ]


@pytest.mark.parametrize("sort", ["agent", "monitor"])
def test_each_bad_name_of_an_area_is_reported(reported, sort):
    names = {"a b": [7], "-c": [8], "bus5": [9], "bus10": [11]}
    lines = reported(sort, [("areas", names | {"north": [6, 12], "south": [6, 12, 2]})])
    assert len(lines) == 6, lines


def test_a_monitors_missing_grid_is_reported_with_the_rest_but_only_if_it_is_needed(tmp_path):
    path, parser = tmp_path / "monitor.toml", argparse.ArgumentParser()
    path.write_text("broker = 1883\n")
    watch.configure(parser)
    with pytest.raises(InputError) as caught:
        watch.run(parser.parse_args(["--config", str(path)]))
    assert str(caught.value).splitlines()[1:] == [f"{path}: grid: missing"]
    with pytest.raises(InputError) as caught:
        load_monitor_config(path)
    assert len(str(caught.value).splitlines()) == 1
