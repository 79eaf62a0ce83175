import asyncio
import math
import subprocess

import pytest

from harness.devices import HOST, ModbusDevice, meter
from harness.needs import program
from tests.sources.rig import BREAKER, FLOW, INJECTION, check, watching


async def mbpoll(device, *args):
    command = program("mbpoll"), "-1", "-0", "-p", str(device.port), *map(str, args)
    await asyncio.to_thread(subprocess.run, command, check=True, capture_output=True)


async def test_reads_what_mbpoll_writes_in_every_format(tmp_path):
    cases = [  # mbpoll puts the low word first, unless given -B
        (["-t", "4"], 65413, {"format": "int16"}, -123),
        (["-t", "4"], 65413, {"format": "uint16"}, 65413),
        (["-t", "4:int", "-B"], -1234567, {"format": "int32"}, -1234567),
        (["-t", "4:int"], -1234567, {"format": "int32", "word_order": "low_first"}, -1234567),
        (["-t", "4:int", "-B"], -2, {"format": "uint32"}, 2**32 - 2),
        (["-t", "4:float", "-B"], 61.25, {"format": "float32"}, 61.25),
        (["-t", "4:float"], 61.25, {"format": "float32", "word_order": "low_first"}, 61.25),
        (["-t", "4"], 500, {"format": "int16", "scale": 0.25, "sign": -1, "offset": 5}, -120),
    ]
    async with ModbusDevice() as device:
        meters = []
        for i, (options, written, keys, _) in enumerate(cases):
            await mbpoll(device, *options, "-r", 2 * i, HOST, "--", written)
            meters.append(meter(FLOW, meter=f"m{i}", address=2 * i, **keys))
        await mbpoll(device, "-t", "0", "-r", 9, HOST, 1)
        await mbpoll(device, "-t", "4", "-r", 40, HOST, 0b1000)
        meters += [
            meter(BREAKER, table="coil", address=9),
            meter(BREAKER, to_bus=2, address=40, bit=3, invert=True),
            meter(BREAKER, to_bus=3, table="discrete", address=9),
            meter(INJECTION, table="input", address=0, format="int16"),
        ]
        async with watching(tmp_path, device.table(meters=meters)) as source:
            await source.reads([case[-1] for case in cases] + [1, 0, 0, 0])
            assert source.status["state"] == "ok"


async def test_a_faulty_meter_leaves_the_others_working(tmp_path):
    async with ModbusDevice([FLOW]) as device:
        await device.write(10, 0x8000, 0x7FC0, 0, 7)
        await device.write(999, 42)
        meters = [
            meter(INJECTION, meter="last", address=999, format="int16"),
            meter(INJECTION, meter="beyond", address=1000, format="int32"),
            meter(INJECTION, meter="marked", address=10, format="int16", missing=-32768),
            meter(INJECTION, meter="nan", address=11, format="float32"),
            meter(BREAKER, address=13),
            meter(FLOW, unit=0, address=0, format="float32", meter="other unit"),
        ]
        lines = await check(tmp_path, device.table(meters=meters, timeout_s=0.5))
    assert lines[0] == (True, "source modbus: injection at bus 4 (last) = 42")
    causes = "illegal address", "missing value", "reads nan", "a breaker reads 0 or 1", "unit 0"
    for (well, line), cause in zip(lines[1:], causes, strict=True):
        assert not well
        assert cause in line


async def test_follows_changes_and_a_restart(tmp_path):
    async with (
        ModbusDevice([FLOW, BREAKER]) as device,
        watching(tmp_path, device.table()) as source,
    ):
        await source.reads([FLOW.value, 1])
        await device.set(0, math.inf)
        await source.becomes("degraded", "flow 4-5: it reads inf")
        await device.stop()
        await source.becomes("failed", "connection refused")
        device.values = [12.3, 0]
        await device.start()
        await source.reads([pytest.approx(12.3), 0])
        assert source.status["state"] == "ok"
