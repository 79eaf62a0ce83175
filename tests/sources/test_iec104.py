import struct
import time
from dataclasses import replace

import pytest

from edgebp import save_grid
from edgebp.runtime.config import load_config
from edgebp.sources.iec104.chronology import Chronology, Event, Lags
from harness.commands import until
from harness.devices import Iec104Device, meter
from harness.equipped import equipped_grid, tap
from harness.lib60870 import INTERROGATED, SPONTANEOUS, Lib60870Station, asdu
from tests.sources.rig import BREAKER, FLOW, INJECTION, check, relay, watching, written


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
        assert source.changes("flow") == [FLOW.value, 20.5, 21.5]
        assert source.changes("breaker") == [1, 0]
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
        assert {(reading.value, reading.held) for reading in source.taken} == {(FLOW.value, True)}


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


INTERROGATION = bytes([100, 1, 6])  # its type, one object, and activation


@pytest.mark.parametrize("ahead_s", [0, 7200])
async def test_buffered_events_never_replace_the_answer(tmp_path, ahead_s):
    async with (
        Iec104Device([BREAKER, FLOW], tagged=True) as device,
        watching(tmp_path, device.table(interval_s=600)) as source,
    ):
        await source.reads([1, FLOW.value])
        for minutes in range(60, 20, -1):
            await device.set(0, minutes % 2, late_s=60 * minutes - ahead_s)
        await device.set(1, 20.5, late_s=-ahead_s)
        await source.reads([1, 20.5])
        assert source.changes("breaker") == [1]
        await device.set(0, 0, late_s=-ahead_s)
        await source.reads([0, 20.5])


@pytest.mark.parametrize("late_s", [0, 3600, -7200])
async def test_a_wrong_clock_costs_one_interrogation(tmp_path, late_s):
    async with (
        Iec104Device([BREAKER], tagged=True) as device,
        relay(device.port) as wire,
        watching(tmp_path, device.table(interval_s=600, port=wire.port)) as source,
    ):
        await source.reads([1])
        for value in 0, 1, 0, 1:
            await device.set(0, value, late_s=late_s)
            await source.reads([value])
        assert wire.sent.count(INTERROGATION) <= 2


def test_events_with_no_tags_are_doubted_only_behind_the_first_answer(tmp_path):
    (source,) = load_config(written(tmp_path, Iec104Device([BREAKER]).table())).sources
    (point,), chronology, opened = source.points, Chronology(Lags()), Event(0.0, None, None)
    chronology.interrogated(point, 1.0, 0)
    chronology.interrogation_ended(0)
    assert not any(chronology.believes(point, opened, tenths / 10) for tenths in range(1, 30))
    assert point in chronology.doubted
    chronology.interrogated(point, 1.0, 3)
    chronology.interrogation_ended(3)
    assert chronology.believes(point, opened, 3.1)


async def test_silence_is_a_report_while_a_dedicated_link_answers(tmp_path):
    device = Iec104Device([FLOW])
    meters = [meter(FLOW, ioa=100, lifetime_s=0.6)]
    table = device.table(meters=meters, interval_s=600, dedicated=True)
    async with (
        device,
        relay(device.port) as wire,
        watching(tmp_path, table | {"port": wire.port}) as source,
    ):
        await until(lambda: len(source.taken) > 5)
        assert wire.sent.count(INTERROGATION) == 1
        assert all(reading.held for reading in source.taken)
        wire.frozen = True
        await source.becomes("degraded", "its last value has expired")
        wire.frozen = False
        await source.becomes("ok")


async def test_a_point_that_moves_unreported_is_not_vouched_for(tmp_path):
    device = Iec104Device([FLOW])
    meters = [meter(FLOW, ioa=100, lifetime_s=0.4)]
    table = device.table(meters=meters, interval_s=1.5, dedicated=True)
    async with device, watching(tmp_path, table) as source:
        await source.reads([FLOW.value])
        device._put(0, 20.5)
        await source.reads([20.5])
        await source.becomes("degraded", "its last value has expired")


@pytest.mark.slow
async def test_only_values_that_go_by_exception_are_marked_as_held(tmp_path):
    device = Iec104Device([FLOW, INJECTION])
    meters = [meter(FLOW, ioa=100), meter(INJECTION, ioa=101, on_change=False)]
    async with device, watching(tmp_path, device.table(meters=meters, interval_s=600)) as source:
        await source.reads([FLOW.value, INJECTION.value])
        point, causes = device.station.get_point(100), device.c104.Cot
        for value, cause in (20.5, causes.PERIODIC), (21.5, causes.SPONTANEOUS):
            point.value = value
            point.transmit(cause)
            await source.reads([value, INJECTION.value])
    marks = {(FLOW.value, True), (INJECTION.value, False), (20.5, False), (21.5, True)}
    assert {(reading.value, reading.held) for reading in source.taken} == marks


async def test_a_point_that_no_interrogation_gives_is_held(tmp_path):
    device = Iec104Device([BREAKER])
    meters = [meter(BREAKER, ioa=100), meter(FLOW, ioa=7, lifetime_s=0.6)]
    async with device, watching(tmp_path, device.table(meters=meters, interval_s=0.2)) as source:
        await source.becomes("degraded", "does not report IOA 7")
        point = device.station.add_point(7, device.c104.Type.M_ME_NC_1)
        point.value = 20.5
        point.transmit(device.c104.Cot.SPONTANEOUS)
        device.station.remove_point(7)
        await until(lambda: sum(reading.kind == "flow" for reading in source.taken) > 5)
        assert source.status["state"] == "ok"


async def test_no_interrogation_starts_while_one_is_running(tmp_path):
    device = Iec104Device([FLOW])
    meters = [meter(FLOW, ioa=100, lifetime_s=0.3)]
    table = device.table(meters=meters, interval_s=0.1, dedicated=True)
    async with device, relay(device.port) as wire:
        wire.alter = lambda data: data.replace(bytes([100, 1, 10]), bytes([100, 1, 7]))  # no end
        async with watching(tmp_path, table | {"port": wire.port}) as source:
            await until(lambda: len(source.taken) > 6)
            assert wire.sent.count(INTERROGATION) == 1


async def test_common_addresses_share_one_connection_even_between_sources(tmp_path):
    device = Iec104Device([FLOW])
    for address in 2, 3:
        station = device.server.add_station(common_address=address)
        station.add_point(100, device.c104.Type.M_ME_NC_1).value = float(address)
    async with device, relay(device.port) as wire:
        first = device.table(port=wire.port)
        first["meters"].append(meter(INJECTION, ioa=100, common_address=2))
        meters = [meter(INJECTION, ioa=100), meter(FLOW, ioa=100, common_address=9)]
        second = first | {"name": "other", "common_address": 3, "meters": meters}
        async with watching(tmp_path, first, second) as source:
            await source.reads([FLOW.value, 2, 3, None])
            other = list(source.feed.healths.values())[1]
            await until(lambda: "station 9" in (other.status(time.monotonic())["problem"] or ""))
            assert source.status["state"] == "ok"
        assert wire.connections == 1


async def test_reboots_heal_however_soon_they_come(tmp_path):
    async with Iec104Device([FLOW]) as device, watching(tmp_path, device.table()) as source:
        for value in 1, 2, 3:
            await source.becomes("ok")
            await device.stop()
            await source.becomes("failed", "refused")
            device._put(0, value)
            await device.start()
            await source.reads([value])


def short_tag(late_s=0):
    minutes, seconds = divmod((time.time() - late_s) % 3600, 60)
    return struct.pack("<HB", int(seconds * 1000), int(minutes))


async def test_events_with_short_time_tags_are_read(tmp_path):
    events = {  # by type: the meter, the information element, and the value that it stands for
        2: (BREAKER, b"\x00", 0),
        4: (replace(BREAKER, to_bus=2), b"\x01", 0),
        6: (tap(0), b"\x7d\x00", -3),
        10: (FLOW, struct.pack("<hB", -16384, 0), -0.5),
        12: (replace(FLOW, to_bus=2), struct.pack("<hB", 478, 0), 478),
        14: (INJECTION, struct.pack("<fB", 20.5, 0), 20.5),
    }
    save_grid(equipped_grid(), tmp_path / "grid.json")
    whole = {"name": "all", "grid": "grid.json", "model": "ac", "areas": {"all": [*range(1, 15)]}}
    async with Lib60870Station() as station:
        table = station.table(meters=[meter(r, ioa=n) for n, (r, *_) in events.items()])
        async with watching(tmp_path, table, **whole) as source:
            await source.becomes("degraded", "does not report")
            for n, (_, element, _) in events.items():
                station.report(asdu(n, SPONTANEOUS, n, element + short_tag()))
            await source.reads([value for *_, value in events.values()])


async def test_a_short_tag_is_believed_only_if_it_is_of_now_and_not_from_the_buffer(tmp_path):
    def opened(late_s):
        return asdu(4, SPONTANEOUS, 100, b"\x01" + short_tag(late_s))

    async with (
        Lib60870Station([BREAKER]) as station,
        watching(tmp_path, station.table(dedicated=True, interval_s=600)) as source,
    ):
        for late_s, asked in (3600, 2), (600, 3):
            await until(lambda asked=asked: len(source.taken) == asked - 1)
            station.report(opened(late_s))
            await until(lambda asked=asked: len(source.taken) == asked)
        assert source.changes("breaker") == [1]
        station.report(opened(-0.01))
        await source.reads([0])
        assert station.interrogations == 3


@pytest.mark.parametrize("unreadable", [asdu(135, SPONTANEOUS, 100, b"?"), asdu(13, 3, 100, b"?")])
async def test_what_cannot_be_read_is_reported_and_asked_for(tmp_path, unreadable):
    async with (
        Lib60870Station([BREAKER]) as station,
        watching(tmp_path, station.table(dedicated=True, interval_s=600)) as source,
    ):
        await source.reads([1])
        station.on_request = lambda: station.report(asdu(135, INTERROGATED, 100, b"?"))
        station.values[0] = 0
        station.report(unreadable)
        await source.reads([0])
        await source.becomes("degraded", "station 1 sends ASDUs of type 135 that cannot be read")
        tests = station.tests
        await until(lambda: station.tests > tests)
        assert (station.starts, station.interrogations) == (1, 2)
