from harness.commands import until
from harness.devices import Iec104Device, meter
from tests.sources.rig import BREAKER, FLOW, INJECTION, check, watching


async def test_interrogation_spontaneous_values_quality_and_restart(tmp_path):
    async with (
        Iec104Device([FLOW, BREAKER]) as device,
        watching(tmp_path, device.table(interval_s=600)) as source,
    ):
        await source.reads([FLOW.value, 1])
        await device.set(0, 20.5)
        await device.set(1, 0)
        await source.reads([20.5, 0])
        for flag in ("Invalid", "NonTopical", "Substituted", "Blocked", "Overflow"):
            await device.set(0, 99, flag)
            await source.becomes("degraded", flag.lower().replace("nontopical", "not topical"))
        await device.set(0, 21.5)
        await device.set(1, None)
        await source.becomes("degraded", "breaker 4-5: IOA 101 is neither open nor closed")
        assert [reading.value for reading in source.taken[2:]] == [20.5, 0, 21.5]
        await device.stop()
        await source.becomes("failed")
        await device.set(1, 1)
        await device.start()
        await source.reads([21.5, 1])
        assert source.status["state"] == "ok"


async def test_a_steady_value_is_refreshed(tmp_path):
    async with (
        Iec104Device([FLOW]) as device,
        watching(tmp_path, device.table(interval_s=0.1)) as source,
    ):
        await until(lambda: len(source.taken) >= 3)
        assert {reading.value for reading in source.taken} == {FLOW.value}


async def test_every_type_and_what_to_mend(tmp_path):
    device = Iec104Device([FLOW])
    c104, add = device.c104, device.station.add_point
    add(1, c104.Type.M_ME_NB_1).value = c104.Int16(-478)
    add(2, c104.Type.M_ME_NA_1).value = c104.NormalizedFloat(-0.5)
    add(3, c104.Type.M_ME_TF_1).info = c104.ShortInfo(3.5, c104.Quality.Substituted)
    add(4, c104.Type.M_SP_TB_1).value = True
    meters = [
        meter(INJECTION, meter="scaled", ioa=1, scale=0.1),
        meter(INJECTION, meter="normalized", ioa=2, scale=200, sign=-1),
        meter(INJECTION, meter="by hand", ioa=3, allow_substituted=True),
        meter(BREAKER, ioa=4),
        meter(BREAKER, to_bus=2, ioa=100),
        meter(FLOW, ioa=5),
    ]
    async with device:
        lines = await check(tmp_path, device.table(meters=meters))
        ((well, stranger),) = await check(tmp_path, device.table(common_address=2))
    assert [(well, line.removeprefix("source iec104: ")) for well, line in lines] == [
        (True, "injection at bus 4 (scaled) = -47.8"),
        (True, "injection at bus 4 (normalized) = 100"),
        (True, "injection at bus 4 (by hand) = 3.5"),
        (True, "breaker 4-5 is closed"),
        (False, "breaker 4-2: IOA 100 is not a single or double point"),
        (False, "flow 4-5: station 1 does not report IOA 5"),
    ]
    assert not well
    assert "check common_address" in stranger
