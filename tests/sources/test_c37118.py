import math

import pytest

from edgebp.runtime.broker import free_port
from edgebp.sources.c37118.frames import Splitter
from edgebp.sources.c37118.stream import Stream, Subscription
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
    assert pmu.commands[0] == 5 and (1 in pmu.commands) == (transport == "udp")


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


@pytest.mark.parametrize("transport", ["tcp", "udp", "tcp+udp"])
async def test_a_check_never_stops_a_stream(tmp_path, transport):
    pmu = Pmu([FLOW], transport=transport)
    pmu.udp_port = free_port() if transport == "tcp+udp" else None
    table = pmu.table(**{"local_port": pmu.udp_port} if pmu.udp_port else {})
    async with pmu:
        assert await check(tmp_path, table) == [(True, "source c37118: flow 4-5 = -61.25")]
        async with watching(tmp_path, table) as source:
            await source.reads([FLOW.value])
            assert set(pmu.commands) <= {2, 5, 6}
            if pmu.udp_port:
                ((_, line),) = await check(tmp_path, table)
                assert "in use, perhaps by a running agent" in line


async def test_old_frames_are_not_new(tmp_path):
    async with Pmu([FLOW]) as pmu:
        pmu.late_s = 600
        assert (await check(tmp_path, pmu.table(max_age_s=math.inf)))[0][0]
        async with watching(tmp_path, pmu.table()) as source:
            await source.becomes("degraded", "its frames are 600.")
            assert not source.taken
            pmu.late_s = 4
            await source.reads([FLOW.value])
            assert 4 <= source.taken[0].age_s < 10
            pmu.late_s = 0
            await until(lambda: source.taken[-1].age_s == 0)


async def test_a_device_that_has_only_a_cfg_3(tmp_path):
    pmu = Pmu([FLOW, ANGLE], floats=False, hertz=50)
    pmu.cfg_3 = True
    meters = [
        meter(FLOW, station="Umspannwerk Süd, PMU 1", analog="A"),
        meter(ANGLE, station=2, phasor="V"),
    ]
    async with pmu, watching(tmp_path, pmu.table(meters=meters)) as source:
        await source.reads(pytest.approx([-61.2 + 7, -10.5 - math.degrees(0.5)], abs=0.003))


async def test_modified_data_and_an_input_outside_the_mask_are_used_with_a_warning(tmp_path):
    async with Pmu([BREAKER]) as pmu:
        pmu.mask = 0xFFFE
        (_, closed), (well, note) = await check(tmp_path, pmu.table())
        assert closed.endswith("is closed") and well is None and "not valid" in note
        pmu.mask, pmu.status = 0xFFFF, 0x0200
        async with watching(tmp_path, pmu.table()) as source:
            await source.becomes("degraded", "has modified its data")
            await source.reads([1])


@pytest.mark.parametrize(
    ("script", "used"),
    [  # Each step is a frame ten seconds after the last, or after a + at once.
        ("old 0 0 new +1 1 0 0", "yyyyyy"),  # the 2005 edition
        ("old 0 1 1 old 1 new +0 0", "ynnyyy"),  # that of 2011
        ("old 0 old +1 1 0 0 new 0", "yyynny"),  # the same, with its new one late
        ("old 0 1 1 new 1 0", "ynnyy"),
        ("old 0 new +1 0 1", "yyyn"),  # one configuration answers for one change
    ],
)
def test_without_commands_a_flag_discards_only_a_configuration_that_may_be_old(script, used):
    pmu, now, results = Pmu([FLOW], floats=False), 0, ""
    stream = Stream(Subscription(Pmu.ID, [], False, [3], 0, math.inf), lambda code: None, None)
    for count, step in enumerate(script.split()):
        now += 0.02 if step[0] == "+" else 10
        if step in ("old", "new"):
            pmu.volts_a_bit = 3.0 if step == "old" else 10.0
            stream.take(*Splitter().feed(pmu.configuration()), now)
        else:
            pmu.status = 0x0400 * int(step)
            results += "ny"[stream.take(*Splitter().feed(pmu.data(count)), now)]
    assert results == used
