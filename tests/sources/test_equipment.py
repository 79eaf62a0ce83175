"""Currents, taps and shunts from each source."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from edgebp import AgentService, InputError, Reading, save_grid
from edgebp.runtime.config import load_config
from edgebp.transport import mqtt
from harness.commands import until
from harness.devices import Iec104Device, ModbusDevice, Pmu, meter
from harness.equipped import TRANSFORMER, equipped_grid, shunt, tap
from tests.sources import rig
from tests.sources.rig import written

CURRENT = Reading("current", 4, 270.5, 2.0, to_bus=5)


@pytest.fixture
def config(tmp_path):
    """Of one agent for the whole grid."""
    save_grid(equipped_grid(), tmp_path / "grid.json")
    whole = {"name": "all", "grid": "grid.json", "model": "ac", "areas": {"all": [*range(1, 15)]}}
    return lambda *sources, **keys: written(tmp_path, *sources, **whole, **keys)


async def checked(path):
    return [line.split(": ", 1)[1] for _, line in await rig.checked(path)]


async def test_modbus_turns_a_count_or_a_transducer_into_a_position(config):
    async with ModbusDevice(
        [CURRENT, tap(6.1), tap(6.5), Reading("breaker", 4, 1, to_bus=5)]
    ) as device:
        current, counted, between, _ = device.table()["meters"]
        coil = meter(shunt(0), table="coil", address=3)
        lines = await checked(
            config(device.table(meters=[current, counted | {"offset": -9}, coil]))
        )
        (complaint,) = await checked(config(device.table(meters=[between])))
    assert lines == ["current 4-5 = 270.5", "tap 4-7 = -3", "shunt at bus 9 = 1"]
    assert "6.5, which is between two positions" in complaint


async def test_iec104_reads_step_positions(config):
    device = Iec104Device([CURRENT])
    c104, add = device.c104, device.station.add_point
    add(1, c104.Type.M_ST_NA_1).info = c104.StepInfo(c104.Int7(-3))
    add(2, c104.Type.M_ST_NA_1).info = c104.StepInfo(c104.Int7(1), transient=True)
    meters = [meter(CURRENT, ioa=100), meter(tap(0), ioa=1), meter(shunt(0), ioa=2)]
    async with device:
        current, position, moving = await checked(config(device.table(meters=meters)))
    assert (current, position) == ("current 4-5 = 270.5", "tap 4-7 = -3")
    assert "IOA 2 is moving between positions" in moving


async def test_a_current_must_come_from_a_current_phasor(config):
    async with Pmu([Reading("voltage", 4, 1.0, 0.01)]) as pmu:
        (line,) = await checked(config(pmu.table(meters=[meter(CURRENT, phasor="V")])))
    assert "'V' is a voltage: choose a current phasor" in line


async def test_an_agent_takes_current_phasors_against_the_reference_and_retained_positions(
    config, mosquitto, tmp_path
):
    bearing = replace(CURRENT, kind="current_angle", value=-170.0, std=0.2, bus=1, to_bus=2)
    (tmp_path / "log.csv").write_text("kind,bus,value,std\nshunt,Maple,2,\n")
    async with contextlib.AsyncExitStack() as stack:
        gateway = await stack.enter_async_context(mqtt.connect(mosquitto.address))
        await gateway.publish("t1", b"-4", qos=1, retain=True)
        pmu = Pmu([bearing, CURRENT, Reading("angle", 1, 30.0, 0.02)], rate=10)
        await stack.enter_async_context(pmu)
        named = {"kind": "tap", "bus": "Elm", "to_bus": "Larch", "topic": "t1"}
        topic = {"type": "mqtt", "broker": str(mosquitto.address), "meters": [named]}
        path = config(pmu.table(), topic, {"type": "csv", "file": "log.csv"})
        service = AgentService(path, broker=str(mosquitto.address))
        running = asyncio.create_task(service.run())
        try:
            async with asyncio.timeout(60):
                async for estimate in service.estimates():
                    if len(held := {r["kind"]: r["value"] for r in estimate["readings"]}) == 2:
                        break
                state = service._agent.equipment.grid_state
                await until(lambda: state.tapped(TRANSFORMER) and state.shunt_changes)
        finally:
            service.stop()
            await running
    assert held["current"] == pytest.approx(270.5)
    assert held["current_angle"] % 360 == pytest.approx(160, abs=1e-3)
    assert state.branches[TRANSFORMER].tap == pytest.approx(0.928)
    assert state.shunt(9) == 38j


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (meter(tap(0), std=1), "std: does not apply to kind tap"),
        (meter(tap(0), bus=1, to_bus=2), "to_bus: the grid file has no tap changer"),
        (meter(CURRENT, sign=-1), "sign: a reversed CT"),
        (meter(CURRENT, bus="Elk"), "bus: equipped has no bus 'Elk'"),
    ],
)
def test_a_meter_that_cannot_be_is_refused(config, keys, words):
    source = {"type": "iec104", "host": "127.0.0.1", "common_address": 1}
    with pytest.raises(InputError, match=words):
        load_config(config(source | {"meters": [keys | {"ioa": 1}]}))
