"""Sources in running agents."""

import asyncio
import contextlib
from dataclasses import replace

import numpy as np
import pytest

from edgebp import AgentService, Reading
from edgebp.runtime.broker import free_port
from harness.commands import listening, until
from harness.devices import Iec104Device, ModbusDevice, Pmu
from tests.sources.rig import ANGLE, BREAKER, FLOW, check, mute_server, written

AREAS = {"north": [1, 2, 3], "south": list(range(4, 15))}


@contextlib.asynccontextmanager
async def agent(folder, broker, name, *sources):
    keys = {"areas": AREAS, "broker": str(broker.address), "ageing": {"step_s": 0.05}}
    service = AgentService(written(folder, *sources, name=name, heartbeat_s=0.2, **keys))
    task = asyncio.create_task(service.run())
    try:
        yield service
    finally:
        service.stop()
        await asyncio.wait_for(task, 10)


async def test_three_protocols_off_nominal_with_and_without_the_reference(
    tmp_path, any_broker, caplog, monkeypatch
):
    monkeypatch.setattr("edgebp.runtime.feeds.UNPAIRED_S", 0.3)
    caplog.set_level("INFO", "edgebp")
    reference = Pmu([replace(ANGLE, bus=1, value=0)], hertz=50.5, transport="udp", polar=False)
    async with (
        listening(any_broker.address) as (_, latest),
        Pmu([replace(ANGLE, lifetime_s=0.8)], hertz=50.5, rate=60) as pmu,
        ModbusDevice([FLOW]) as modbus,
        Iec104Device(
            [replace(FLOW, to_bus=7, value=28.5), replace(BREAKER, to_bus=9, value=0)]
        ) as rtu,
        agent(tmp_path, any_broker, "north", reference.table(timeout_s=0.3)),
        agent(tmp_path, any_broker, "south", pmu.table(), modbus.table(), rtu.table()),
    ):

        def sources():
            return latest["status"].get("south", {}).get("sources", [])

        def states():
            return [source["state"] for source in sources()]

        def bus4():
            buses = latest["estimate"].get("south", {}).get("buses", ())
            return next((entry for entry in buses if entry["bus"] == 4), {})

        await until(lambda: states() == ["degraded", "ok", "ok"] and bus4())
        await until(lambda: "no reference angle is coming from north" in sources()[0]["problem"])
        assert not bus4()["observable"]
        async with reference:
            await until(lambda: states() == ["ok"] * 3 and bus4().get("observable"))
            # The PMUs turn by 180 degrees a second, and their float32 holds 1e-5 degrees.
            assert bus4()["angle_deg"] == pytest.approx(ANGLE.value, abs=1e-4)
            branches = latest["estimate"]["south"]["branches"]
            flows = {b["to_bus"]: b["flow_mw"] for b in branches if b["bus"] == 4}
            assert flows == pytest.approx({5: FLOW.value, 7: 28.5, 9: 0}, abs=1e-9)
            assert sources()[1].keys() == {"name", "type", "state", "problem", "readings"}
        await until(lambda: states()[0] == "degraded" and bus4().get("observable") is False)
    assert 1 <= caplog.text.count("source c37118 is degraded") <= 2
    assert caplog.text.count("south: source c37118 is ok") == 1
    assert "source modbus" not in caplog.text


async def test_devices_that_hang_or_refuse_fail_alone(tmp_path):
    devices = ModbusDevice([FLOW]), Pmu([FLOW]), Iec104Device([FLOW])
    async with mute_server() as port, ModbusDevice([FLOW]) as sound:
        tables = [device.table(port=port, timeout_s=0.3) for device in devices]
        tables += [device.table(port=free_port()) for device in devices]
        lines = await check(tmp_path, *tables, sound.table())
    assert [well for well, _ in lines] == [False] * 6 + [True]
    causes = ["no answer", "no configuration", "no answer", *["connection refused"] * 3, "-61.25"]
    for (_, line), cause in zip(lines, causes, strict=True):
        assert cause in line


async def test_a_program_feeds_numpy_values_to_a_running_agent(tmp_path, any_broker):
    reading = Reading(np.str_("angle"), np.int64(2), np.float32(-4.5), np.array(0.25))
    async with (
        listening(any_broker.address) as (_, latest),
        agent(tmp_path, any_broker, "north") as north,
    ):
        north.feed(replace(reading, meter=np.str_("pmu"), lifetime_s=np.float64("inf")))
        (row,) = await until(lambda: latest["estimate"].get("north", {}).get("readings"))
        assert (row["bus"], row["meter"], row["value"], row["std"]) == (2, "pmu", -4.5, 0.25)


async def test_three_phases_add_up_to_one_reading_and_an_angle_is_unwrapped(tmp_path, any_broker):
    rows = [f"L{n},injection,4,kW,-1,100,Load,{n},int16" for n in range(3)]
    lines = ["tag,kind,bus,unit,sign,std,sum,address,format", *rows, "PHI,angle,4,,,0.1,,3,int16"]
    (tmp_path / "meters.csv").write_text("\n".join(lines))
    async with listening(any_broker.address) as (_, latest), ModbusDevice() as device:
        await device.write(0, 15000, 16000, 17000, 350)
        source = {
            "type": "modbus",
            "host": "127.0.0.1",
            "port": device.port,
            "points": "meters.csv",
        }
        async with (
            agent(tmp_path, any_broker, "north"),
            agent(tmp_path, any_broker, "south", source),
        ):
            await until(lambda: len(latest["estimate"].get("south", {}).get("readings", ())) == 2)
            found = {each["meter"]: each for each in latest["estimate"]["south"]["readings"]}
    assert {name: each["value"] for name, each in found.items()} == {"Load": -48, "PHI": -10}
    assert found["Load"]["std"] >= 0.1 * 3**0.5
