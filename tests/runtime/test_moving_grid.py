"""Real agents on a real broker, while the grid moves. PYPOWER gives the truth."""

import asyncio
import contextlib
import csv
import json
import time
from collections import deque
from dataclasses import replace

import pytest

from edgebp import Reading
from edgebp.protocol.wire.documents import dump_readings
from edgebp.protocol.wire.topics import Publication
from edgebp.transport.mqtt import connect
from harness.commands import PATIENCE_S, emulation, listening, until
from harness.devices import Pmu
from harness.fleets import RealFleet
from harness.moving import MovingGrid, key_of, sigmas

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::PendingDeprecationWarning"),  # PYPOWER's
]
AREAS = {"west": [1, 2, 5], "east": [3, 4, 7, 8], "north": [6, 11, 12, 13], "far": [9, 10, 14]}
LINE = 3  # from bus 2 to bus 4
SCAN_S = 1.0


class Trial(MovingGrid):
    """Substations scan in turn. An estimate's digest shows whether it holds a reading of the
    change, so nothing is judged by how long it took."""

    def __init__(self, fleet):
        super().__init__(14, 0)
        self.fleet, self.estimates, self.unaware = fleet, [], None
        self.turns = deque([9, 1, 12, 4, 7, 14, 2, 10, 5, 13, 3, 8, 11, 6])

    def hear(self, topic, payload, retained):
        self.estimates.append(json.loads(payload))

    def latest(self):
        return {estimate["agent"]: estimate for estimate in self.estimates}.values()

    async def scan_all(self, values):
        for bus in self.turns:
            await self.fleet.send(self.scan(values, time.time(), bus))
            await asyncio.sleep(SCAN_S / 14)

    async def reveal(self, first_sign):
        """Returns once every agent's estimate holds those readings."""
        await until(self.fleet.settled)
        self.unaware = self.fleet.fed.digest(self.fleet.plan.buses, (), time.monotonic())
        await until(lambda: [e["digest"] for e in self.latest()] == [self.unaware] * len(AREAS))
        self.estimates = list(self.latest())
        await self.fleet.send(first_sign)
        await until(lambda: all(each["digest"] != self.unaware for each in self.latest()))

    async def follow(self, after):
        """Returns once all are good again, with each estimate that has held the change."""
        for _ in range(6):
            await self.scan_all(after)
        async with asyncio.timeout(PATIENCE_S):
            while {each["verdict"] for each in self.latest()} != {"good"}:
                await self.scan_all(after)
        return [each for each in self.estimates if each["digest"] != self.unaware]


@contextlib.asynccontextmanager
async def running_trial(folder, broker):
    async with RealFleet(folder, broker.address, areas=AREAS, bad_data="reject") as fleet:
        trial = Trial(fleet)
        async with connect(broker.address, on_message=trial.hear, keepalive_s=600) as client:
            await client.subscribe([(fleet.plan.topic("estimate", "+"), 0)])
            await fleet.start(*fleet.names, ageing={"lifetime_s": 3600})
            for _ in range(12):
                await trial.scan_all(trial.normal)
            yield trial


def worst_sigmas(estimates, truth):
    return max(s for each in estimates for row in each["branches"] for s in sigmas(row, truth))


def assert_never_confidently_wrong(estimates, truth):
    assert worst_sigmas([each for each in estimates if each["verdict"] == "good"], truth) <= 6
    assert any(each["verdict"] == "settling" for each in estimates)
    last = {each["agent"]: each for each in estimates}.values()
    assert not [key_of(row) for each in last for row in each["bad_data"] if row["rejected"]]
    assert max(row["std_mw"] for each in last for row in each["branches"]) < 3


async def test_a_reported_trip(any_broker, tmp_path):
    async with running_trial(tmp_path, any_broker) as trial:
        after = trial.truth([LINE])
        await trial.reveal([trial.breaker(LINE, 0, None)])
        await until(lambda: worst_sigmas(trial.latest(), after) <= 6)  # before any meter shows it
        estimates = await trial.follow(after)
    assert_never_confidently_wrong(estimates, after)


async def test_a_substation_that_falls_silent_as_its_load_steps(any_broker, tmp_path):
    async with running_trial(tmp_path, any_broker) as trial:
        after = trial.truth(loads=trial.loads + [30 * (bus == 14) for bus in range(1, 15)])
        trial.turns.remove(14)
        trial.turns.rotate(-1)  # its neighbour, bus 9, is the first to show it
        await trial.reveal(trial.scan(after, time.time(), 9))
        estimates = await trial.follow(after)
    assert_never_confidently_wrong(estimates, after)


async def test_a_pmu_is_left_out_while_it_is_cut_off_from_the_reference(any_broker, tmp_path):
    angle = Reading("angle", 8, -13.5, 0.01, lifetime_s=3600)

    async def becomes(state, *, used):
        def holds():
            sources = heard["status"].get("east", {}).get("sources", ())
            readings = heard["estimate"].get("east", {}).get("readings", ())
            return [source["state"] for source in sources] == [state] and len(readings) == used

        await until(holds)

    async with (
        Pmu([replace(angle, bus=1, value=0)], hertz=50.5) as reference,
        Pmu([angle], hertz=50.5) as pmu,
        RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet,
        listening(any_broker.address) as (_, heard),
    ):
        await asyncio.gather(
            fleet.start("west", sources=[reference.table()]),
            fleet.start("east", sources=[pmu.table()]),
            fleet.start("north", "far"),
        )
        await becomes("ok", used=1)
        await fleet.send([Reading("breaker", 7, 0, to_bus=8)])
        await becomes("degraded", used=0)
        (source,) = heard["status"]["east"]["sources"]
        assert "cut off from the reference PMU at bus 1" in source["problem"]
        await fleet.send([Reading("breaker", 7, 1, to_bus=8)])
        await becomes("ok", used=1)


async def test_an_emulations_truth_and_meters_follow_a_breaker_sent_over_mqtt(tmp_path):
    scenario, record, world = tmp_path / "s.toml", tmp_path / "record.csv", MovingGrid(14, 0)
    scenario.write_text(
        'version = 2\n[[meters]]\nkind = "flow"\nevery_s = 1\nstd = 0.01\nnoise = false\n'
    )

    def records(truth):
        """Whether the last whole sample has those flows, as the truth and as the estimate."""
        rows = list(csv.DictReader(record.read_text().splitlines()[:-1]))
        times = list(dict.fromkeys(row["time"] for row in rows))[-2:-1]
        flows = [row for row in rows if row["time"] in times and row["kind"] == "flow"]
        expected = pytest.approx([truth["flow", *ends] for ends in world.ends], abs=0.01)
        found = ([float(row[key] or "nan") for row in flows] for key in ("truth", "value"))
        return all(each == expected for each in found)

    args = "ieee14", "--agents", 2, "--scenario", scenario, "--record", record
    with emulation(*args) as (_, address):
        async with listening(address) as (client, heard):
            await until(lambda: records(world.normal) and len(heard["estimate"]) == 2)
            (owner,) = (
                name
                for name, estimate in heard["estimate"].items()
                if any(row["bus"] == 2 and not row.get("stand_in") for row in estimate["buses"])
            )
            trip, after = dump_readings([world.breaker(LINE, 0, None)]), world.truth([LINE])
            client.send([Publication(f"edgebp/ieee14/reading/{owner}", trip)])
            await until(lambda: records(after))
