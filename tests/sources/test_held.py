"""The mark `held` reaches the estimator from files, from JSON and from sources."""

import json

import pytest

from edgebp import InputError, Reading, load_grid, read_readings
from edgebp.measurement.ageing import Ageing
from edgebp.protocol import memory
from edgebp.protocol.wire.documents import dump_readings, reading_from_json
from edgebp.protocol.wire.topics import Publication
from edgebp.runtime.config import load_config
from harness.commands import until
from harness.devices import ModbusDevice, meter
from harness.simulated import WatchedFleet
from tests.sources.rig import BREAKER, FLOW, INJECTION, watching, written

GRID = load_grid("ieee14")
ENTRY = {"kind": "injection", "bus": 3, "value": -94.0, "std": 1.0}
CELLS = {"TRUE": True, "Yes": True, "1": True, "1.0": True, "no": False, "0": False, "": False}


def saved(folder, name, *lines):
    (folder / name).write_text("\n".join(lines))
    return folder / name


@pytest.mark.parametrize(
    ("given", "held"), [*CELLS.items(), (True, True), (0, False), (None, False)]
)
def test_json_takes_a_boolean_a_word_or_a_digit(given, held):
    assert reading_from_json(ENTRY | {"held": given}).held is held


@pytest.mark.parametrize("given", [2, "maybe", [True], 0.5])
def test_json_refuses_anything_else(given):
    with pytest.raises(InputError, match=r"held is .*: it must be true or false"):
        reading_from_json(ENTRY | {"held": given})


def test_only_a_marked_reading_has_the_field_on_the_wire():
    sent = json.loads(dump_readings([Reading(**ENTRY), Reading(**ENTRY, held=True)]))
    assert sent == [ENTRY, ENTRY | {"held": True}]


@pytest.mark.parametrize("held", [True, False])
def test_an_agent_keeps_a_marked_meter_that_repeats(held):
    fleet = WatchedFleet(GRID, 1, ageing=Ageing())
    ((name, device),) = fleet.devices.items()
    for value in [-94.0, -93.3, -94.4] + [-93.8] * 12:
        entry = ENTRY | {"value": value, "lifetime_s": 3, "held": held}
        fleet.publish(Publication(fleet.plan.topic("reading", name), json.dumps(entry).encode()))
        result = fleet.after(1)
    assert len(result["readings"]) == held
    assert any("stuck" in reason for reason in result["reasons"]) != held
    kept = memory.remember(device.agent, fleet.now)["readings"]
    assert [reading_from_json(entry).held for entry in kept] == [True] * held


def test_a_readings_file_has_a_column(tmp_path):
    rows = [f"{at},injection,3,-94,1,{cell}" for at, cell in enumerate(CELLS)]
    path = saved(tmp_path, "r.csv", header := "time,kind,bus,value,std,Held", *rows)
    assert [reading.held for reading in read_readings(path, GRID)] == [*CELLS.values()]
    with pytest.raises(InputError, match=r"r.csv:2: held is 'often': it must be true or false"):
        read_readings(saved(tmp_path, "r.csv", header, "0,injection,3,-94,1,often"), GRID)


def test_a_tag_is_held_if_its_row_or_its_point_list_says_so(tmp_path):
    listed = "tag,kind,bus,std,held", "A,injection,3,1,yes", "B,injection,4,1,"
    points = saved(tmp_path, "points.csv", *listed)
    long = saved(tmp_path, "long.csv", "time,tag,value,held", "0,A,1,", "0,B,1,", "1,B,1,true")
    assert [r.held for r in read_readings(long, GRID, points=points)] == [True, False, True]


@pytest.mark.slow
async def test_a_meter_takes_its_sources_mark_unless_it_has_its_own(tmp_path):
    async with ModbusDevice([FLOW, INJECTION, BREAKER]) as device:
        table = device.table(held=True)
        table["meters"][1]["held"] = False
        async with watching(tmp_path, table) as source:
            await source.reads([FLOW.value, INJECTION.value, 1])
    marks = {(reading.kind, reading.held) for reading in source.taken if reading.std}
    assert marks == {("flow", True), ("injection", False)}


def test_a_sources_point_list_has_a_column(tmp_path):
    rows = [f"injection,4,,{cell}x,1,0,int16,{cell}" for cell in ("yes", "no", "")]
    header = "kind,bus,to_bus,tag,std,address,format,held"
    saved(tmp_path, "meters.csv", header, *rows, "breaker,4,5,,,1,,yes")
    table = {"type": "modbus", "host": "127.0.0.1", "points": "meters.csv"}
    for default in True, False:
        (source,) = load_config(written(tmp_path, table | {"held": default})).sources
        assert [point.template.held for point in source.points[:3]] == [True, False, default]


@pytest.mark.parametrize("keys", [{}, {"held": True}])
@pytest.mark.parametrize("meters", [{}, {"meters": [meter(INJECTION)]}])
async def test_a_replay_keeps_its_rows_marks(tmp_path, meters, keys):
    rows = "0,injection,4,-47,1,", "1,injection,4,-48,1,yes"
    saved(tmp_path, "day.csv", "time,kind,bus,value,std,held", *rows)
    table = {"type": "csv", "file": "day.csv", "speed": 1000} | meters | keys
    async with watching(tmp_path, table) as source:
        await until(lambda: len(source.taken) == 2)
    assert [reading.held for reading in source.taken] == [bool(keys), True]
