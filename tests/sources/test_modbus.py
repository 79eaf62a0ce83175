import asyncio
import math
import struct
import subprocess

import pytest

from harness.commands import until
from harness.devices import HOST, ModbusDevice, meter
from harness.modbus_units import Units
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
            meter(FLOW, unit=2, address=0, format="float32", meter="other unit"),
        ]
        lines = await check(tmp_path, device.table(meters=meters, timeout_s=0.3))
    assert lines[0] == (True, "source modbus: injection at bus 4 (last) = 42")
    causes = "illegal address", "missing value", "reads nan", "a breaker reads 0 or 1", "unit 2"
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


def source_of(keys, *meters, **more):
    named = [meter(FLOW, meter=f"m{at}", format="uint16") | each for at, each in enumerate(meters)]
    return {"type": "modbus", "interval_s": 0.05, "timeout_s": 0.3, "meters": named} | keys | more


def at(*addresses, **keys):
    return [{"address": address} | keys for address in addresses]


@pytest.mark.parametrize(
    ("form", "data", "marks"),
    [
        ("int16", "8000", [0x8000, -32768, -32768.0]),
        ("uint16", "ffff", [0xFFFF, -1]),
        ("int32", "80000000", [0x80000000, -(2**31)]),
        ("int64", "8000000000000000", [2**63, -(2**63)]),
        ("float32", "7f7fffff", [3.4028235e38, 0x7F7FFFFF]),
        ("float32", "c61c3c00", [-9999, -9999.0]),
    ],
)
async def test_a_mark_is_a_value_or_a_pattern(tmp_path, form, data, marks):
    units = Units()
    units.words = {n: int(data[4 * n : 4 * n + 4], 16) for n in range(len(data) // 4)}
    meters = [{"address": 0, "format": form, "missing": mark} for mark in marks]
    async with units.over_tcp() as keys:
        lines = await check(tmp_path, source_of(keys, *meters))
    assert ["its mark for a missing value" in line for _, line in lines] == [True] * len(marks)


async def test_a_mark_is_of_the_whole_register_and_one_that_cannot_be_is_warned_of(
    tmp_path, caplog
):
    units = Units()
    units.words = {0: 0xFFFF}
    meters = [meter(BREAKER, address=0, bit=2, missing=0xFFFF)]
    meters += [meter(BREAKER, to_bus=2, address=4, bit=2, missing=0x10000)]
    async with units.over_tcp() as keys:
        (_, marked), (_, closed) = await check(tmp_path, source_of(keys, meters=meters))
    assert "missing value" in marked and closed.endswith("is closed")
    assert "meters[2].missing: no register of this format can hold 65536" in caplog.text


async def test_wide_formats_byte_orders_and_scale_factors(tmp_path):
    low = {"word_order": "low_first", "byte_order": "low_first"}
    cases = [
        (struct.pack(">q", -(2**36)), {"format": "int64"}, -(2**36)),
        (struct.pack("<Q", 2**33 + 5), {"format": "uint64"} | low, 2**33 + 5),
        (struct.pack(">d", 0.1), {"format": "float64"}, 0.1),
        (bytes.fromhex("75420000"), {"format": "float32", "byte_order": "low_first"}, 61.25),
        (struct.pack(">h2xh", -4775, -2), {"format": "int16", "scale_address": 42}, -47.75),
        (struct.pack(">h", 12), {"format": "int16", "scale_address": 70}, None),
        (struct.pack(">h", 12), {"format": "int16", "scale_address": 900}, 12000),
    ]
    async with ModbusDevice() as device:
        await device.write(900, 3)
        for n, (data, _, _) in enumerate(cases):
            await device.write(10 * n, *struct.unpack(f">{len(data) // 2}H", data))
        await device.write(70, 0x8000)
        meters = [{"address": 10 * n} | keys for n, (_, keys, _) in enumerate(cases)]
        async with watching(
            tmp_path, source_of({"host": HOST, "port": device.port}, *meters)
        ) as source:
            await source.reads([case[2] for case in cases])
            await source.becomes("degraded", "no scale factor at 70, which holds -32768")


async def test_a_scale_factor_is_read_with_its_value_unless_the_gap_is_refused(tmp_path):
    units = Units()
    units.words = {14: 1}
    async with (
        units.over_tcp() as keys,
        watching(tmp_path, source_of(keys, *at(10, scale_address=14))) as source,
    ):
        await source.reads([100])
        assert set(units.requests) == {range(10, 15)}
        units.faults, units.words = {12: 2}, {14: 2}
        await source.reads([1000])


async def test_unit_0_is_a_unit_like_any_other_over_tcp(tmp_path):
    async with (
        Units(units=[0]).over_tcp() as keys,
        watching(tmp_path, source_of(keys, *at(10, unit=0))) as source,
    ):
        await source.reads([10])


@pytest.mark.slow(fault=[None])
@pytest.mark.parametrize("rtu", [False, True])
@pytest.mark.parametrize("fault", [None, 4, 11])
async def test_an_address_that_fails_takes_no_neighbour_with_it(tmp_path, fault, rtu):
    units = Units(rtu=rtu)
    units.faults = {10: fault}
    async with (
        units.over_tcp() as keys,
        watching(tmp_path, source_of(keys, *at(10, 11, 12, 20))) as source,
    ):
        await source.reads([None, 11, 12, 20])
        await source.becomes("degraded", "flow 4-5 (m0): unit 1, holding 10: ")
        units.faults = {}
        await source.reads([10, 11, 12, 20])
        await source.becomes("ok")


async def test_a_silent_address_is_seldom_asked_for_and_a_silent_unit_once_a_round(tmp_path):
    units = Units()
    units.faults = {10: None}
    meters = *at(10, 11), *at(*range(20, 60, 2), unit=2)
    async with (
        units.over_tcp() as keys,
        watching(tmp_path, source_of(keys, *meters, timeout_s=0.15)) as source,
    ):
        await until(lambda: len(source.taken) >= 8)
        starts = [request.start for request in units.requests]
        assert starts.count(10) <= 5 and sum(start >= 20 for start in starts) <= 12
        await source.becomes("degraded", "(and 20 more)")
        units.units.add(2)
        await source.reads([None, 11, *range(20, 60, 2)])


async def test_a_device_that_hangs_up_after_each_reply_is_read_whole(tmp_path):
    units = Units(hangs_up=True)
    async with (
        units.over_tcp() as keys,
        watching(tmp_path, source_of(keys, *at(10, 20, 30), timeout_s=30)) as source,
    ):
        await until(lambda: len(source.taken) > 9 or source.status["state"] == "failed")
        assert (source.values, source.status["state"]) == ([10, 20, 30], "ok")


async def test_rtu_on_a_serial_line_where_a_late_reply_is_not_taken_for_the_next(tmp_path):
    units = Units(units=(1, 7), rtu=True)
    async with units.over_serial() as keys:
        line = "-m", "rtu", "-P", "none", "-a", "7", "-0", "-r", "33", "-1", keys["serial"]
        second_opinion = await asyncio.to_thread(
            subprocess.check_output, [program("mbpoll"), *line]
        )
        assert second_opinion.split()[-2:] == [b"[33]:", b"33"]
        table = source_of(keys, *at(10, 20), *at(33, unit=7))
        async with watching(tmp_path, table) as source:
            await source.reads([10, 20, 33])
            ((_, refusal),) = await check(tmp_path, table)
            assert "is in use, perhaps by a running agent" in refusal
            units.slow_s = {10: 0.4}
            await source.becomes("degraded", "holding 10: no answer")
            before = len(source.taken)
            await until(lambda: len(source.taken) > before + 4)
    assert {(r.meter, r.value) for r in source.taken} == {("m0", 10), ("m1", 20), ("m2", 33)}


@pytest.mark.parametrize(
    ("layout", "words"),
    [  # as in pysunspec2's mb.py
        ("int16", [0x8000]),
        ("uint16", [0xFFFF]),
        ("int32", [0x8000, 0]),
        ("uint32", [0xFFFF] * 2),
        ("int64", [0x8000, 0, 0, 0]),
        ("uint64", [0xFFFF] * 4),
        ("float32", [0x7FC0, 0]),
        ("float64", [0x7FF8, 0, 0, 0]),
    ],
)
async def test_sunspecs_marks_for_not_implemented_are_no_readings(tmp_path, layout, words):
    async with ModbusDevice() as device:
        await device.write(0, *words)
        await device.write(4, 65536 - 3)
        meters = [meter(FLOW, address=0, format=layout, scale_address=4)]
        ((well, line),) = await check(tmp_path, device.table(meters=meters))
    assert well is False and ("reads nan" if "float" in layout else "not implemented") in line


async def test_only_its_own_types_mark_is_refused_and_only_with_a_scale_factor(tmp_path):
    meters = [
        {"address": 0, "format": "uint16", "scale_address": 2},
        {"address": 1, "format": "int16", "scale_address": 2},
        {"address": 0, "format": "int16"},
    ]
    async with ModbusDevice() as device:
        await device.write(0, 0x8000, 0xFFFF, 65536 - 3)
        table = source_of({"host": HOST, "port": device.port}, *meters)
        async with watching(tmp_path, table) as source:
            await source.reads([32.768, -0.001, -32768])
