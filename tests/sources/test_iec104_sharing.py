"""An agent and a control centre at a station that serves one master at a time."""

import json
from dataclasses import replace

import pytest

from harness.commands import until
from harness.lib60870 import ControlCentre, Lib60870Station
from tests.sources.rig import BREAKER, FLOW, check, watching

BRIEF_FLOW = replace(FLOW, lifetime_s=0.9)
OPEN = 1  # as a double point
LEFT_ALONE = "so it is left alone until you delete"


async def more_test_frames(station, count=3):
    target = station.tests + count
    await until(lambda: station.tests >= target)


async def test_a_centre_that_connects_second_keeps_the_station(tmp_path, monkeypatch):
    monkeypatch.setattr("edgebp.runtime.left_alone.CHECK_S", 0.01)
    async with Lib60870Station([BRIEF_FLOW, BREAKER]) as station:
        table = station.table(interval_s=600)
        async with watching(tmp_path, table) as source:
            await source.reads([FLOW.value, 1])
            await until(lambda: len(source.taken) > 6)  # with no event, and past the lifetime
            assert source.status["state"] == "ok"
            async with ControlCentre(station.port) as centre:
                await more_test_frames(station, 1)
                taken = len(source.taken)
                await station.set(0, 0.0)
                await station.set(1, 0)
                await source.becomes("failed", LEFT_ALONE)
                assert len(source.taken) == taken
                await until(lambda: centre.events == [(100, 0.0), (101, OPEN)])
        (marker,) = tmp_path.glob("*.left-alone")
        assert json.loads(marker.read_text())["station"] == f"127.0.0.1:{station.port}"

        async with ControlCentre(station.port) as centre, watching(tmp_path, table) as source:
            await source.becomes("failed", f"{LEFT_ALONE} {marker}")
            ((well, line),) = await check(tmp_path, table)
            assert well is False and LEFT_ALONE in line
            await more_test_frames(station, 6)
            await station.set(0, 5.0)
            await until(lambda: centre.events == [(100, 5.0)])
            assert station.starts == 3
            marker.unlink()
            await source.reads([5.0, 0])


async def test_a_centre_that_was_there_first_is_cut_off_once_and_never_again(tmp_path):
    async with (
        Lib60870Station([BRIEF_FLOW, BREAKER]) as station,
        ControlCentre(station.port) as centre,
        watching(tmp_path, station.table()) as source,
    ):
        await source.reads([FLOW.value, 1])
        await station.set(1, 0)
        await source.reads([FLOW.value, 0])
        await more_test_frames(station)
        assert centre.connection.is_open and not centre.events  # the harm that the warning names
        assert "can cut it off, trips included" in source.status["warning"]
        await centre.interrogate()
        await centre.connection.wait_closed()
        await centre.connect()
        await source.becomes("failed", LEFT_ALONE)
        await station.set(1, 1)
        await until(lambda: centre.events)
        assert station.starts == 3


async def test_an_unasked_stop_shows_another_master_before_any_interrogation(tmp_path):
    async with (
        Lib60870Station([FLOW]) as station,
        watching(tmp_path, station.table(timeout_s=1, interval_s=600)) as source,
    ):
        await source.reads([FLOW.value])
        station.deactivate()
        await source.becomes("failed", LEFT_ALONE)
        assert station.interrogations == 1


async def test_a_station_taken_before_it_could_answer_is_left_alone(tmp_path):
    async with (
        Lib60870Station([FLOW]) as station,
        watching(tmp_path, station.table(timeout_s=0.5, interval_s=0.1)) as source,
    ):
        await source.reads([FLOW.value])
        station.on_request = station.deactivate
        await source.becomes("failed", LEFT_ALONE)
        assert station.starts == 1


async def test_a_marker_that_cannot_be_saved_lasts_until_a_restart(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "absent"))
    async with (
        Lib60870Station([BRIEF_FLOW]) as station,
        watching(tmp_path, station.table()) as source,
    ):
        await source.reads([FLOW.value])
        async with ControlCentre(station.port):
            await source.becomes("failed", "left alone until the agent restarts (cannot save")


async def test_a_dedicated_source_takes_its_connection_back_and_gives_no_warning(tmp_path, caplog):
    async with Lib60870Station([FLOW]) as station:
        (tmp_path / f"bus4.127.0.0.1-{station.port}.left-alone").touch()
        async with watching(tmp_path, station.table(dedicated=True, interval_s=0.2)) as source:
            await source.reads([FLOW.value])
            async with ControlCentre(station.port):  # as a check beside the agent does
                await station.set(0, 0.0)
                await source.reads([0.0])
            assert "warning" not in source.status and "control centre" not in caplog.text


@pytest.mark.parametrize("silently", [False, True])
async def test_a_reboot_is_not_taken_for_another_master(tmp_path, caplog, silently):
    async with (
        Lib60870Station([FLOW]) as station,
        watching(tmp_path, station.table(interval_s=0.2)) as source,
    ):
        await until(lambda: len(source.taken) > 1)
        if silently:  # The agent's next frames are those of an interrogation.
            station.lose_power()
        else:
            await station.stop()
            await source.becomes("failed", "refused")
            await station.start()
        station.values[0] = 7.0
        await source.reads([7.0])
    assert not list(tmp_path.glob("*.left-alone"))
    assert caplog.text.count("can cut it off, trips included") == 1


async def test_a_station_that_hangs_up_on_its_first_request_is_tried_again(tmp_path):
    async with Lib60870Station([FLOW]) as station:
        activate = station._activate
        station._activate = lambda c: (activate(c), station.starts > 1 or station.deactivate())
        async with watching(tmp_path, station.table()) as source:
            await source.reads([FLOW.value])


async def test_an_agent_stands_down_where_the_older_connection_is_closed_at_once(tmp_path):
    async with (
        Lib60870Station([FLOW], closes_older=True) as station,
        watching(tmp_path, station.table()) as source,
    ):
        await source.becomes("ok")
        async with ControlCentre(station.port) as centre:
            await centre.connection.wait_closed()
            await source.becomes("ok")
            await centre.connect()
            await source.becomes("failed", "standing down for 5 minutes")
            await more_test_frames(station, 10)
            assert centre.connection.is_open and station.starts == 4
