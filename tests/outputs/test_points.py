"""Point lists, what each point gives, and outputs of the user's own."""

import asyncio
import math
import runpy
import sys

import numpy as np
import pytest

from edgebp import Estimator, InputError, Reading, load_grid
from edgebp.outputs import output, point_list
from edgebp.outputs.snapshot import GOOD, Snapshot, Status, of_fleet
from edgebp.runtime.config import load_config, write_config
from harness.ac_peers import AcCase
from harness.commands import run, until
from harness.needs import ROOT
from tests.outputs.served import POINTS, estimate, outputs_of, served

FEEDER = ROOT / "examples/feeder/grid.json"


def snapshot_of(estimator):
    tables = estimator.estimate().to_json()
    return Snapshot("good", ((row, GOOD) for row in tables["buses"] + tables["branches"]))


def test_every_value_at_either_end_is_pypowers_and_no_std_is_too_small(tmp_path):
    case = AcCase("case14")
    rows = (f"{n},{r.kind},{r.bus},{r.to_bus or ''}\n" for n, r in enumerate(case.places, 1))
    (station,) = outputs_of(tmp_path, "address,kind,bus,to_bus\n" + "".join(rows), grid=case.path)
    readings = case.readings(std=1e-3)
    snapshot = snapshot_of(case.estimator(readings))
    values, stds, statuses = zip(*(p.sample(snapshot) for p in station.points), strict=True)
    assert values == pytest.approx(case.measure(case.true), abs=1e-5)
    assert set(statuses) == {GOOD}
    slopes = case.jacobian(case.true)[:, case.free]
    metered = slopes[[reading.row for reading in readings]] / 1e-3
    exact = np.sqrt(np.sum(slopes * np.linalg.solve(metered.T @ metered, slopes.T).T, axis=1))
    far = np.array([point.far_end for point in station.points])
    free = exact > 1e-12
    assert np.array(stds)[~far & free] == pytest.approx(exact[~far & free], rel=1e-3)
    assert far.sum() == 40 and all(np.array(stds)[far] >= exact[far] * (1 - 1e-6))


def test_a_feeders_names_units_signs_and_alarms(tmp_path):
    """At noon the solar park lifts the far end over its limit. The truth is PYPOWER's."""
    grid = load_grid(FEEDER)
    true = list(runpy.run_path(str(FEEDER.with_name("make_day.py")))["power_flows"]())[50]
    estimator, flows = Estimator(grid, model="ac", model_error=10), true["branch"]
    for bus, row in zip(grid.buses, true["bus"], strict=True):
        estimator.feed(Reading("voltage", bus.number, row[7], 1e-5))
    for branch, row in zip(grid.branches, flows, strict=True):
        for kind, value in zip(("flow", "q_flow"), row[13:15], strict=True):
            estimator.feed(Reading(kind, branch.from_bus, value, 1e-5, to_bus=branch.to_bus))
    (station,) = outputs_of(
        tmp_path,
        "IOA;Kind;From bus;To bus;Unit;Sign\n1;voltage;Moor End;;kV\n"
        "2;flow;Primary;Quarry Turn;kW;-1\n"
        "3;current;Quarry Turn;Primary;kA\n4;loading;Primary;Quarry Turn;%\n5;high_voltage;17\n"
        "6;high_voltage;2\n7;overload;2;11\n8;loss;2;11;W\n9;current;2;1\n",
        grid=FEEDER,
    )
    volts, line = true["bus"][:, 7], flows[9]
    ka = math.hypot(*line[15:17]) / (math.sqrt(3) * 11 * volts[10])
    assert volts[16] > 1.06 > volts[1]
    expected = [11 * volts[16], -1e3 * line[13], ka, 1e5 * ka / 220, 1, 0, 0]
    samples = [point.sample(snapshot_of(estimator)) for point in station.points]
    assert [sample.value for sample in samples[:7]] == pytest.approx(expected, rel=2e-3)
    assert samples[7].value == pytest.approx(1e6 * (line[13] + line[15]), abs=3 * samples[7].std)
    amperes = 1e3 * math.hypot(*flows[0, 15:17]) / (math.sqrt(3) * 11 * volts[1])
    assert samples[8].value == pytest.approx(amperes, rel=0.02)  # and a third of it at 33 kV
    assert {sample.status for sample in samples} == {GOOD}


def test_in_dc_the_far_end_takes_what_the_near_end_sends(tmp_path):
    estimator = Estimator(load_grid("ieee14"))
    estimator.feed(Reading("flow", 1, 150.0, 2.0, to_bus=2))
    points = "address,kind,bus,to_bus\n1,flow,2,1\n2,flow,2,3\n"
    known, unknown = outputs_of(tmp_path, points, model="dc")[0].points
    assert known.sample(snapshot_of(estimator)) == pytest.approx((-150, 2, 0))
    assert unknown.sample(snapshot_of(estimator)).status == Status.NO_BASIS


@pytest.mark.parametrize(
    ("overall", "own", "row", "status"),
    [
        ("settling", "good", {}, GOOD),
        ("settling", "settling", {}, Status.SETTLING),
        ("settling", None, {}, Status.SETTLING),  # of an agent that gives no verdict
        ("suspect", "good", {}, Status.SUSPECT),
        ("good", "good", {"live": False}, Status.NOT_LIVE),
        ("good", "good", {"stand_in": True}, Status.STAND_IN),
    ],
)
def test_a_watchers_value_has_its_agents_verdict_unless_the_fleet_is_suspect(
    overall, own, row, status
):
    bus = {"bus": 4, "agent": "east", "live": True, "stand_in": False} | row
    agents = [{"name": "east", "verdict": own, "state": "online"}]
    snapshot = of_fleet({"verdict": overall, "agents": agents, "buses": [bus], "branches": []})
    assert (snapshot.verdict, snapshot.rows[4, None, None][1]) == (overall, status)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("0,angle,4", "address is 0: it must be from 1 to 16777215"),
        ("1,angle,5", "address 1 clashes with the point of line 2"),
        ("2,frequency,4", "unknown kind 'frequency'"),
        ("2,voltage,4", 'the DC model has no voltage: set model = "ac"'),
        ("2,loss,4,5", "the DC model has no loss"),
        ("2,low_voltage,4", "the DC model has no low_voltage"),
        ("2,angle", "bus is missing"),
        ("2,angle,99", "99"),
        ("2,flow,4", "kind flow needs to_bus"),
        ("2,angle,4,5", "kind angle belongs to one bus"),
        ("2,loading,4,5", "branch 4-5 has no rating"),
        ("2,flow,4,5,,mean", "what is 'mean': for kind flow, give value or std"),
        ("2,verdict,,,,std", "what is 'std': for kind verdict, give value"),
        ("2,verdict,4", "bus does not apply to kind verdict"),
        ("2,flow,4,5,,,kV", "'kV' is no unit of flow"),
        ("2,angle,4,,,,,-1", "sign is -1"),
        ("2,flow,4,5,,,,,-1", "deadband is -1"),
        ("2,angle,5", "bus 5 belongs to bus5, not to bus4"),
        ("2,flow,4,2", "with a model error, DC gives this flow only where its branch starts"),
        ("2,flow,2,4", "branch 2-4 starts at bus 2, and belongs to bus2, not to bus4"),
    ],
)
def test_a_point_that_could_never_have_a_value_is_refused_with_its_line(tmp_path, row, fault):
    (tmp_path / "p.csv").write_text(f"{','.join(point_list.HEADING)}\n1,verdict\n{row}\n")
    settings = {"name": "bus4", "grid": "ieee14", "model_error": 5}
    outputs = [{"type": "iec104", "points": "p.csv"}]
    write_config(tmp_path / "a.toml", settings | {"outputs": outputs})
    with pytest.raises(InputError, match=r"outputs\[1\].points: .*p.csv:3: ") as error:
        load_config(tmp_path / "a.toml")
    assert fault in str(error.value)


MODBUS = {"type": "modbus"}


@pytest.mark.parametrize(
    ("points", "tables", "fault"),
    [
        (POINTS + "12,verdict\n", [MODBUS], "clashes with the point of line 2: each point takes 3"),
        (POINTS + "65534,verdict\n", [MODBUS], "it must be from 0 to 65533"),
        ("address,kind\n", [MODBUS], "it lists no point"),
        (POINTS + "30,verdict\n", [MODBUS], "a list has at most 5 points"),
        (POINTS, [{"type": "opc"}], "must be one of iec104, modbus"),
        (POINTS, [MODBUS | {"host": "0.0.0.0"}], "host: unknown key"),
        (POINTS, [MODBUS | {"listen": "scada"}], "listen: must be an IP address"),
        (POINTS, [MODBUS | {"clients": ["scada"]}], "clients: 'scada' is no IP address"),
        (POINTS, [MODBUS | {"clients": []}], "clients: is empty"),
        (POINTS, [MODBUS | {"name": "../x"}], "name: must be 1 to 64 letters"),
        (POINTS, [MODBUS, MODBUS | {"port": 503}], "another output is named 'modbus'"),
        (
            POINTS,
            [MODBUS, {"type": "iec104", "listen": "0.0.0.0", "port": 502}],
            "outputs[1] listens on 127.0.0.1:502 too",
        ),
    ],
)
def test_faulty_outputs_are_refused(tmp_path, monkeypatch, points, tables, fault):
    monkeypatch.setattr(point_list, "MOST_POINTS", 5 if "at most" in fault else 100)
    with pytest.raises(InputError) as error:
        outputs_of(tmp_path, points, *tables)
    assert fault in str(error.value)


def test_outputs_bind_loopback_and_warn_of_a_port_that_is_open_to_all(tmp_path):
    wide = MODBUS | {"listen": "0.0.0.0"}
    tables = {"type": "iec104"}, wide, wide | {"name": "b", "port": 503, "clients": ["192.0.2.1"]}
    usual, open_, listed = outputs_of(tmp_path, POINTS, *tables)
    assert (usual.endpoint, usual.warning, listed.warning) == (("127.0.0.1", 2404), "", "")
    assert "anyone who can reach 0.0.0.0:502" in open_.warning


def test_an_agent_with_no_output_loads_none(tmp_path):
    write_config(path := tmp_path / "a.toml", {"name": "bus4", "grid": "ieee14"})
    code = f"import sys, edgebp; edgebp.AgentService({str(path)!r})\n"
    code += "print([name for name in sys.modules if 'edgebp.outputs' in name])"
    assert run(sys.executable, "-c", code).stdout == "[]\n"


async def test_a_users_own_output_skips_ahead_and_is_restarted(tmp_path, monkeypatch):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[edgebp.outputs]\nmine = my_outputs:write\n")
    (tmp_path / "my_outputs.py").write_text(
        "import asyncio\nGOT = asyncio.Queue()\n"
        "async def write(options, estimates):\n"
        "    async for points in estimates:\n"
        "        GOT.put_nowait((options, points))\n"
        "        await GOT.join()\n"
        "        1 / points[0]['value']\n"
    )
    (tmp_path / "password").write_text("sesame\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(output, "RETRY_S", 0.05)
    async with served(tmp_path, "mine", password_file="password", port=1) as station:
        got = await until(lambda: getattr(sys.modules.get("my_outputs"), "GOT", None))
        options, points = await asyncio.wait_for(got.get(), 30)
        assert options == {"password": "sesame", "port": 1}
        place = {"address": 10, "kind": "injection", "bus": 4, "to_bus": None, "circuit": None}
        assert points[0] == place | {"what": "value", "name": "", "value": -47500, "status": []}
        for later in estimate(1), estimate(2), estimate(0), estimate(status=Status.SUSPECT):
            station.give(later)
            if later.rows[4, None, None][0]["injection_mw"] not in (1, 2):
                got.task_done()
                _, points = await asyncio.wait_for(got.get(), 30)
        await station.complains("has failed: my_outputs:write: ZeroDivisionError")
        assert math.isnan(points[0]["value"]) and points[0]["status"] == ["suspect"]
    del sys.modules["my_outputs"]
