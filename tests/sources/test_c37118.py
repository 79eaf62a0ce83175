import math

import pytest

from edgebp.runtime.broker import free_port
from harness.commands import until
from harness.devices import HOST, Pmu, meter
from tests.sources.rig import ANGLE, BREAKER, FLOW, INJECTION, check, watching


@pytest.mark.parametrize("transport", ["tcp", "udp"])
@pytest.mark.parametrize("floats", [True, False])
async def test_every_channel_and_a_restart(tmp_path, transport, floats):
    pmu = Pmu([ANGLE, FLOW, BREAKER], transport=transport, floats=floats, polar=floats, hertz=50)
    table = pmu.table(timeout_s=0.5)
    table["meters"].append(meter(INJECTION, station="PMU 2", phasor=1, scale=1e-3))
    # An integer's steps are 3 V and 0.1 MW.
    steps = [1e-5, 0, 0, 1e-5] if floats else [0.002, 0.051, 0, 0.003]
    values = [ANGLE.value, FLOW.value, 1, 76.21]
    async with pmu:
        async with watching(tmp_path, table) as source:
            await source.reads(
                [pytest.approx(v, abs=s) for v, s in zip(values, steps, strict=True)]
            )
            await pmu.stop()
            await source.becomes("failed")
            await pmu.set(2, 0)
            await pmu.start()
            await source.becomes("ok")
            assert source.values[2] == 0
        await until(lambda: not pmu.listeners)
    assert pmu.commands[:2] == [5, 2]


async def test_a_faulty_clock_spoils_only_angles_and_faulty_data_all(tmp_path):
    async with Pmu([ANGLE, FLOW]) as pmu, watching(tmp_path, pmu.table(interval_s=0)) as source:
        for pmu.status, pmu.time_quality, words in [
            (0x2000, 0, "angle at bus 4: the PMU has lost its time"),
            (0x1000, 0, "angle at bus 4: the concentrator"),
            (0x0100, 0, "angle at bus 4: the PMU's clock"),
            (0x8000, 0, "(and 1 more): the PMU is in test mode"),
            (0, 0xF, "angle at bus 4: the PMU's clock"),
            (0xC000, 0, "(and 1 more): the PMU reports an error"),
            (0x0010, 0, "angle at bus 4: the PMU's clock"),
        ]:
            await source.becomes("degraded", words)
        before = len(source.taken)
        await until(lambda: len(source.taken) > before + 2)
        assert {reading.kind for reading in source.taken[before:]} == {"flow"}
        pmu.status = 0
        await source.becomes("ok")
        await pmu.set(0, math.nan)
        await source.becomes("degraded", "absent")


@pytest.mark.parametrize(("before", "after"), [(0, 0x0400), (0x0400, 0)], ids=["2005", "2011"])
async def test_a_new_scale_is_never_read_with_the_old_configuration(tmp_path, before, after):
    pmu = Pmu([FLOW], floats=False)
    pmu.status, table = before, pmu.table(meters=[meter(FLOW, phasor="V")], interval_s=0)
    async with pmu, watching(tmp_path, table) as source:
        await source.reads([pytest.approx(76_209)])
        pmu.status, pmu.volts_a_bit = after, 10.0
        await source.reads([pytest.approx(76_210)])
        assert {round(reading.value) for reading in source.taken} == {76_209, 76_210}
        pmu.floats, pmu.VOLTS = True, 80_000.0  # unannounced, but the frames change in size
        await source.reads([pytest.approx(80_000)])


async def test_a_device_that_takes_no_commands(tmp_path):
    port = free_port()
    async with Pmu([FLOW], transport="udp") as pmu:
        pmu.listeners[port] = lambda frame: pmu.server.sendto(frame, (HOST, port))
        async with watching(tmp_path, pmu.table(commands=False, local_port=port)) as source:
            await source.becomes("degraded", "no configuration frame yet")
            pmu.listeners[port](pmu.configuration())
            await source.reads([FLOW.value])
            pmu.listeners[port](pmu.data(0)[:-1] + b"?")
            await source.becomes("degraded", "CRC")
    assert pmu.commands == []


async def test_says_what_to_mend(tmp_path):
    meters = [
        meter(FLOW, analog="A"),
        meter(INJECTION, station=2, analog="P"),
        meter(ANGLE, station=1, phasor="V", min_magnitude=1e5),
    ]
    async with Pmu([ANGLE, FLOW]) as pmu:
        lines = await check(
            tmp_path, pmu.table(meters=meters), pmu.table(id=8, timeout_s=0.3, name="b")
        )
    assert [line.split(": ", 2)[2] for well, line in lines if not well] == [
        "`station` must pick one of the stream's PMUs: 'PMU 1' (1), 'PMU 2' (2)",
        "'PMU 2' has no analog 'P' (it has 'A')",
        "its magnitude is only 76210 V",
        "no configuration frame has come for stream 8: check `id`",
    ]
