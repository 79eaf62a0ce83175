"""Each release's agents and today's, as real processes in one fleet.

Estimates are taken raw from the broker, so that no monitor stands between them and the oracle.
"""

import asyncio
import contextlib
import json
import random
import time
from dataclasses import replace

import psutil
import pytest

from edgebp import Reading, load_grid, save_grid
from harness import oracle
from harness.cases import scada
from harness.commands import EDGEBP, PATIENCE_S, listening, run, until
from harness.devices import Pmu
from harness.fleets import RealFleet
from harness.release import FIRST, KERNEL, RELEASES, SECOND
from harness.watching import get, state_when, watch
from tests.monitor.watched import all_live

GRID = load_grid("ieee14")
AREAS = {"west": [1, 2, 5], "east": [3, 4, 7, 8], "north": [6, 11, 12, 13], "far": [9, 10, 14]}
OPEN_2_4 = Reading("breaker", 2, 0, to_bus=4)


def switched_scada():
    """Noisy readings of the grid with branch 2-4 open."""
    branches = [replace(b, in_service=(b.from_bus, b.to_bus) != (2, 4)) for b in GRID.branches]
    readings = scada(replace(GRID, branches=tuple(branches)), rng=random.Random(0))
    return [r for r in readings if {r.bus, r.to_bus} != {2, 4}]


def joined(estimates):
    """Agents' estimates as one, in the grid file's order."""
    keys = "buses", "branches", "bad_data", "readings"
    tables = {key: [entry for each in estimates for entry in each[key]] for key in keys}
    order = [(b.from_bus, b.to_bus) for b in GRID.branches]
    tables["buses"].sort(key=lambda entry: entry["bus"])
    tables["branches"].sort(key=lambda entry: order.index((entry["bus"], entry["to_bus"])))
    return tables | {"converged": all(each.get("converged") for each in estimates)}


async def agreed(fleet, heard, check):
    """Wait until the running agents give one estimate that passes the check, and return it."""

    def attempt():
        estimates = [heard["estimate"].get(name) for name in fleet.children]
        assert all(estimates)
        for name, estimate in zip(fleet.children, estimates, strict=True):
            status = heard["status"].get(name, {})
            assert status.get("pid") == fleet.children[name].pid
            assert estimate["boot"] == status["boot"]
            assert estimate["current"] and estimate["audited"]
            assert set(estimate["missing"]) == set(fleet.names) - set(fleet.children)
            assert estimate["digest"] == estimates[0]["digest"]
        result = joined(estimates)
        assert [entry["bus"] for entry in result["buses"]] == list(range(1, 15))
        check(result)
        return result

    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        with contextlib.suppress(AssertionError):
            return attempt()
        await asyncio.sleep(0.05)
    return attempt()


def exactly(readings):
    exact = oracle.solve(GRID, readings)
    return lambda result: oracle.assert_agrees(result, exact)


def assert_no_complaints(fleet, heard):
    for name in fleet.children:
        assert (heard["status"][name]["dropped"], heard["status"][name]["problems"]) == ({}, [])


def is_released(release, fleet, name):
    return str(release.home()) in " ".join(psutil.Process(fleet.children[name].pid).cmdline())


async def start_mixed(fleet, release, released):
    await asyncio.gather(
        fleet.start(*released, release=release),
        fleet.start(*(name for name in fleet.names if name not in released)),
    )


@pytest.mark.slow(victim=["bus2"])
@pytest.mark.parametrize(
    ("areas", "released", "victim"),
    [
        pytest.param(AREAS, ["west", "far"], "east", id="the release stands in"),
        pytest.param(AREAS, ["east", "north"], "east", id="today's stands in"),
        pytest.param({}, [f"bus{n}" for n in range(1, 15, 2)], "bus2", id="14 agents"),
    ],
)
async def test_a_mixed_fleet_switches_rejects_a_bad_meter_and_stands_in(
    areas, released, victim, release, any_broker, tmp_path
):
    readings = switched_scada()
    good = next(r for r in readings if (r.kind, r.bus) == ("injection", 9))
    async with (
        RealFleet(tmp_path, any_broker.address, areas=areas, bad_data="reject") as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await start_mixed(fleet, release, released)
        first = scada(GRID, rng=random.Random(1))
        await fleet.send(first)
        await agreed(fleet, heard, exactly(first))

        await fleet.send([OPEN_2_4, *readings, replace(good, value=good.value + 30)])
        readings = [OPEN_2_4, *(r for r in readings if r is not good)]
        result = await agreed(fleet, heard, exactly(readings))
        assert [(e["row"], e["rejected"]) for e in result["bad_data"]] == [(good.row, True)]
        await fleet.send([good])
        readings.append(good)
        assert not (await agreed(fleet, heard, exactly(readings)))["bad_data"]
        assert_no_complaints(fleet, heard)

        await fleet.kill(victim)
        surviving = [r for r in readings if fleet.owner(r) != victim or r.kind == "breaker"]
        await agreed(fleet, heard, exactly(surviving))
        (host,) = await until(
            lambda: [name for name in fleet.children if victim in heard["status"][name]["hosts"]]
        )
        assert is_released(release, fleet, host) == (victim not in released)

        await fleet.start(victim, release=release if victim in released else None)
        await until(lambda: heard["status"][victim].get("pid") == fleet.children[victim].pid)
        await fleet.send(readings)
        await agreed(fleet, heard, exactly(readings))


@pytest.mark.filterwarnings("ignore")  # the peers'
@pytest.mark.slow(released=[["east", "north"]])
@pytest.mark.parametrize("released", [["west", "far"], ["east", "north"]], ids="+".join)
async def test_a_mixed_ac_fleet_is_right_and_stays_so_as_it_is_upgraded(
    released, release, any_broker, tmp_path
):
    from harness.ac_peers import AcCase  # slow to import

    case = AcCase("case14", 1.1, opened=[3])
    readings = case.readings(rng=random.Random(1))
    bad = next(r for r in readings if (r.kind, r.bus) == ("voltage", 6))
    readings.remove(bad)

    def right(expected):
        def check(result):
            assert case.verdict(expected, result) == "right"
            assert [(e["row"], e["rejected"]) for e in result["bad_data"]] == [(bad.row, True)]

        return check

    async with (
        RealFleet(
            tmp_path, any_broker.address, areas=AREAS, model="ac", bad_data="reject"
        ) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await start_mixed(fleet, release, released)
        await fleet.send([OPEN_2_4, *readings, replace(bad, value=1.2)])
        await agreed(fleet, heard, right(readings))
        assert_no_complaints(fleet, heard)
        await fleet.stop("east")
        await agreed(fleet, heard, right([r for r in readings if fleet.owner(r) != "east"]))

        for name in set(released) - {"east"}:
            await fleet.stop(name)
        await fleet.start(*{"east", *released})  # nobody feeds them again
        await agreed(fleet, heard, right(readings))


async def test_todays_agents_carry_on_from_the_releases_state_files(release, any_broker, tmp_path):
    spare = Reading("angle", 9, -15.5, 0.5, meter="spare é", lifetime_s=1e6, end_std=0.5, age_s=7)
    readings = [*switched_scada(), spare, OPEN_2_4, Reading("breaker", 7, 1, to_bus=8)]

    def meters(result):
        keys = "kind", "bus", "to_bus", "circuit", "meter", "row", "value"
        return sorted(str([entry[key] for key in keys]) for entry in result["readings"])

    async with (
        RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await fleet.start(*fleet.names, release=release)
        await fleet.send(readings)
        before = await agreed(fleet, heard, exactly(readings))
        await asyncio.gather(*map(fleet.stop, fleet.names))

    await any_broker.kill()  # or its retained breakers would do the files' work
    await any_broker.restart()
    async with (
        RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await fleet.start(*fleet.names)
        after = await agreed(fleet, heard, exactly(readings))
        assert_no_complaints(fleet, heard)
    assert meters(after) == meters(before)
    assert [entry["age_s"] >= 7 for entry in after["readings"] if entry["meter"]] == [True]


async def test_todays_monitors_read_the_releases_agents(release, any_broker, tmp_path):
    readings = [*switched_scada(), OPEN_2_4]
    readings[0] = replace(readings[0], value=readings[0].value + 30)
    exact, address = oracle.solve(GRID, readings), any_broker.address

    def complete(state):
        with contextlib.suppress(AssertionError):
            assert all_live(state) and state["bad_data"]
            assert not all(branch["closed"] for branch in state["branches"])
            oracle.assert_agrees(state, exact)
            return True
        return False

    with watch("--broker", address, "--grid", "ieee14") as (_, url):
        async with RealFleet(tmp_path, address, areas=AREAS) as fleet:
            await fleet.start(*fleet.names, release=release)
            await fleet.feed(readings)  # which checks what a FleetView makes of them
            state = await asyncio.to_thread(state_when, url, complete)
            metrics = await asyncio.to_thread(get, f"{url}metrics")
            tap = "tap", "--broker", address, "--json", "--count", 60
            tapped = await asyncio.to_thread(run, *EDGEBP, *tap)
    assert state["unusable_payloads"] == 0
    assert {a["name"]: a["state"] for a in state["agents"]} == dict.fromkeys(AREAS, "online")
    assert (state["bad_data"][0]["kind"], state["bad_data"][0]["bus"]) == ("injection", 1)
    assert 'edgebp_agent_up{agent="west",grid="ieee14"} 1.0' in metrics
    records = [json.loads(line) for line in tapped.stdout.splitlines()]
    channels = {record["topic"].split("/")[2] for record in records}
    assert channels == {"bp", "status", "estimate", "breaker"}
    assert not [record for record in records if "error" in record]


@pytest.mark.slow
async def test_every_agent_names_one_of_the_first_release_until_it_is_replaced(
    any_broker, tmp_path
):
    readings = scada(GRID)

    def all_say(names, reasons):
        said = [heard["estimate"].get(name, {}) for name in names] + [fleet.listeners[0].result()]
        return all((each.get("verdict"), each.get("reasons")) == ("good", reasons) for each in said)

    async with (
        RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await start_mixed(fleet, FIRST, ["far"])
        await fleet.feed(readings)
        named = ["far runs an older release, which passes no events on."]
        await until(lambda: all_say(["west", "east", "north"], named))
        assert "verdict" not in heard["estimate"]["far"]

        await fleet.stop("far")
        await fleet.settles(without=["far"])
        await until(lambda: all_say(["west", "east", "north"], []))
        await fleet.start("far")
        await agreed(fleet, heard, exactly(readings))
        await until(lambda: all_say(AREAS, []))


@pytest.mark.slow
async def test_both_releases_and_todays_agents_share_one_fleet(any_broker, tmp_path):
    readings = [*switched_scada(), OPEN_2_4]
    async with (
        RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await asyncio.gather(
            fleet.start("west", release=FIRST),
            fleet.start("east", release=SECOND),
            fleet.start("north", "far"),
        )
        await fleet.send(readings)
        await agreed(fleet, heard, exactly(readings))
        assert_no_complaints(fleet, heard)
        assert str(SECOND.home() / KERNEL) in {
            each.path for each in psutil.Process(fleet.children["east"].pid).memory_maps()
        }


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=str)
@pytest.mark.parametrize("released", ["west", "east"], ids=["it publishes", "it subscribes"])
async def test_the_reference_pmus_angle_crosses_between_versions(
    released, release, any_broker, tmp_path
):
    """The grid runs off 50 Hz, so a PMU's angle turns, and means nothing by itself."""
    async with (
        Pmu([Reading("angle", 1, 0.0, 0.01)], hertz=50.02) as reference,
        Pmu([Reading("angle", 4, -10.25, 0.01)], hertz=50.02) as other,
        RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        for name, pmu in ("west", reference), ("east", other):
            version = release if name == released else None
            await fleet.start(name, release=version, sources=[pmu.table()])
        (reading,) = await until(lambda: heard["estimate"].get("east", {}).get("readings"))
    assert (reading["kind"], reading["bus"]) == ("angle", 4)
    assert reading["value"] == pytest.approx(-10.25, abs=1e-4)  # Frames hold 32-bit floats.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the peers'
async def test_taps_and_shunts_cross_from_the_second_release_and_outlast_it(any_broker, tmp_path):
    from harness.equipped import EquippedCase, equipped_grid, shunt, tap  # slow to import

    case = EquippedCase(position=3, sections=2)
    readings = case.scada(rng=random.Random(2))
    save_grid(equipped_grid(), tmp_path / "today.json")
    grid = tmp_path / "grid.json"
    await asyncio.to_thread(SECOND.edgebp, "convert", tmp_path / "today.json", "-o", grid)
    areas = {"west": [1, 2, 3, 4, 5], "east": [7, 8, 9], "north": [6, 10, 11, 12, 13, 14]}

    def right(result):
        assert case.verdict(readings, result) == "right"

    for released in ["west", "east"], ["west"], []:
        async with (
            RealFleet(tmp_path, any_broker.address, areas=areas, model="ac", grid=grid) as fleet,
            listening(any_broker.address) as (_, heard),
        ):
            await start_mixed(fleet, SECOND, released)
            if "east" in released:  # Later they have only their state files.
                await fleet.send([tap(3), shunt(2), *readings])
            await agreed(fleet, heard, right)
            assert_no_complaints(fleet, heard)
            await asyncio.gather(*map(fleet.stop, fleet.names))
        await any_broker.kill()
        await any_broker.restart()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the peers'
async def test_agents_with_a_resolution_share_an_ac_fleet_with_the_releases(
    release, any_broker, tmp_path
):
    from harness.ac_peers import AcCase  # slow to import

    case = AcCase("case14")
    async with (
        RealFleet(tmp_path, any_broker.address, areas=AREAS, model="ac") as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await fleet.start("east", release=release)
        await fleet.start(*AREAS.keys() - {"east"}, resolution=0.25)
        for seed in range(2):
            await fleet.send(readings := case.readings(rng=random.Random(seed)))

            def right(result, readings=readings):
                assert case.verdict(readings, result) == "right"

            await agreed(fleet, heard, right)
        assert_no_complaints(fleet, heard)
