"""A provisioned fleet and its watcher as real processes, read by c104 and mbpoll."""

import asyncio
import contextlib
import csv
import math
import random
import socket
import tomllib
from dataclasses import replace

import pytest
import tomli_w

from edgebp import AgentService, load_grid, save_grid
from edgebp.runtime.broker import free_port
from edgebp.runtime.config import load_config, write_config
from harness import oracle
from harness.cases import scada
from harness.commands import call, edgebp, until
from harness.devices import HOST, library
from harness.masters import Master, polled, polled_when
from harness.needs import ROOT
from harness.provisioned import ProvisionedFleet, address_of, config_of, provision
from harness.watching import watch

IEEE14 = load_grid("ieee14")
AREAS = {"west": [1, 2, 3, 4, 5], "east": [7, 8, 9, 10, 14], "north": [6, 11, 12, 13]}


def assign(folder, watched=(), areas=AREAS, **own):
    substations = {
        name: {"buses": buses, "ageing": {"lifetime_s": math.inf}}
        | ({"outputs": own[name]} if name in own else {})
        for name, buses in areas.items()
    }
    path = folder / "stations.toml"
    settings = {"monitors": ["tester"], "outputs": list(watched), "substations": substations}
    path.write_text(tomli_w.dumps(settings))
    return path


def addresses(path):
    """Each point's address by its kind, buses and what it is, as the list has them."""
    with path.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if not row["address"].startswith("#")]
    keys = ((r["kind"], *(int(r[k]) for k in ("bus", "to_bus") if r[k]), r["what"]) for r in rows)
    return dict(zip(keys, (int(row["address"]) for row in rows), strict=True))


class Reader:
    """Both outputs of one device."""

    def __init__(self):
        self.tables = [{"type": kind, "port": free_port()} for kind in ("iec104", "modbus")]
        self._station, self._server = (table["port"] for table in self.tables)

    async def connect(self, folder, stack):
        self.ioas, self._registers = (
            addresses(folder / f"output-{kind}.csv") for kind in ("iec104", "modbus")
        )
        await polled_when(self._server, 0, lambda *_: True)
        await until(self._listens)
        self.master = await stack.enter_async_context(Master(self._station, self.ioas.values()))

    def _listens(self):
        with socket.socket() as probe:
            return not probe.connect_ex((HOST, self._station))

    async def shows(self, point, value, flags=frozenset(), status=0):
        """Wait for both protocols to give that. In Modbus, a value with any status is NaN."""
        ioa, near = self.ioas[point], pytest.approx(value, rel=1e-6, abs=1e-6)
        await polled_when(
            self._server,
            self._registers[point],
            lambda got, bits: bits == status and (math.isnan(got) if status else got == near),
        )
        await until(lambda: self.master.flags(ioa) == flags)
        if not flags and self.master.value(ioa) != near:  # as within its deadband
            await asyncio.to_thread(self.master.connection.interrogation, 1)
            await until(lambda: self.master.value(ioa) == near)


@pytest.mark.slow
async def test_values_are_read_and_turn_invalid_with_a_wrong_meter_or_a_dead_agent(tmp_path):
    library("hat.drivers")
    agent, watcher, out = Reader(), Reader(), tmp_path / "fleet"
    provision(out, "--assign", assign(tmp_path, watcher.tables, west=agent.tables))
    readings = scada(IEEE14, rng=random.Random(0))
    angles = oracle.solve(IEEE14, readings).angles
    verdict, own, far = ("verdict", "value"), ("angle", 4, "value"), ("angle", 6, "value")
    fleet = ProvisionedFleet(out)
    fleet.monitor.address = address_of(out, "tester@monitor")  # The watcher is `monitor`.
    async with fleet, contextlib.AsyncExitStack() as stack:
        stack.enter_context(watch("--config", config_of(out, "monitor")))
        await watcher.connect(out / "monitor", stack)
        for point in own, verdict:
            await watcher.shows(point, 0, {"Invalid", "NonTopical"}, 1)
        await fleet.start(*fleet.names)
        await agent.connect(out / "west", stack)
        await agent.shows(own, 0, {"Invalid"}, 8)

        await fleet.feed(readings)
        for reader in agent, watcher:
            await reader.shows(own, angles[3])
            await reader.shows(verdict, 0)
        for bus, angle in enumerate(angles, 1):
            await watcher.shows(("angle", bus, "value"), angle)
        assert far not in agent.ioas

        sound = next(r for r in readings if (r.kind, r.bus) == ("flow", 2))
        wrong = replace(sound, value=sound.value + 30 * sound.std, meter="spare")
        await fleet.feed([wrong])
        for reader in agent, watcher:
            await reader.shows(own, 0, {"Invalid"}, 4)
            await reader.shows(verdict, 2)
        await fleet.feed([replace(wrong, value=sound.value, lifetime_s=0.5, end_std=1e30)])
        for reader in agent, watcher:
            await reader.shows(verdict, 0)

        await fleet.kill("north")
        await watcher.shows(far, 0, {"Invalid", "Substituted"}, 16)
        rest = [reading for reading in readings if reading.bus not in AREAS["north"]]
        for reader in agent, watcher:
            await reader.shows(own, oracle.solve(IEEE14, rest).angles[3])

        fleet.broker.kill()
        for reader in agent, watcher:
            for point in own, verdict:
                await reader.shows(point, 0, {"Invalid", "NonTopical"}, 1)


async def test_an_agent_with_a_slow_heartbeat_is_not_live_once_its_broker_goes(tmp_path, mosquitto):
    (tmp_path / "p.csv").write_text("address,kind,bus\n0,angle,1\n")
    outputs = [{"type": "modbus", "port": (port := free_port()), "points": "p.csv"}]
    settings = {"name": "all", "grid": "ieee14", "areas": {"all": [*range(1, 15)]}}
    write_config(tmp_path / "a.toml", settings | {"heartbeat_s": 60, "outputs": outputs})
    service = AgentService(tmp_path / "a.toml", broker=str(mosquitto.address))
    running = asyncio.create_task(service.run())
    try:
        await polled_when(port, 0, lambda value, status: (value, status) == (0, 0))
        await mosquitto.kill()
        await polled_when(port, 0, lambda value, status: status == 1)
    finally:
        service.stop()
        await running
    assert await polled(port, 0) is None


MODBUS = [{"type": "modbus"}]


def provisioned(out, *options):
    return call("provision", "--out", out, *options)


def first_run(out, grid, assignment, *options):
    return provisioned(out, grid, "--broker", "mqtt://127.0.0.1", "--assign", assignment, *options)


def test_an_address_never_comes_to_mean_something_else(tmp_path):
    out, listed = tmp_path / "fleet", tmp_path / "fleet/west/output-modbus.csv"
    first_run(out, "ieee14", assign(tmp_path, west=MODBUS))
    first = addresses(listed)
    assert len(first) == 1 + 2 * (2 * 5 + 10)  # ten of IEEE 14's branches start at buses 1 to 5
    assert "Nothing has changed" in provisioned(out).stdout

    moved = AREAS | {"west": [1, 2, 3, 4], "north": [5, 6, 11, 12, 13]}
    assign(tmp_path, areas=moved, west=MODBUS)
    provisioned(out)
    assert addresses(listed) == {point: at for point, at in first.items() if point[1] != 5}
    (earlier,) = (out / "west").glob("*/*/agent.toml")
    assert "outputs" not in tomllib.loads(earlier.read_text())

    provisioned(out, "--model", "ac")
    with_ac = addresses(listed)
    assert min(at for point, at in with_ac.items() if point not in first) > max(first.values())
    assign(tmp_path, west=MODBUS)
    provisioned(out)
    assert addresses(listed).items() > (first | with_ac).items()

    listed.write_text(listed.read_text().replace(",", ";"))
    refused = call("provision", "--out", out, status=2)
    assert "output-modbus.csv is not as it was written" in refused.stderr


def test_a_users_own_list_goes_into_the_bundle_and_outlives_the_record(tmp_path):
    openpyxl, out = library("openpyxl"), tmp_path / "fleet"
    book = openpyxl.Workbook()
    book.active.append(["Register", "Kind", "Bus", "To bus", "Unit", "Sign", "Deadband", "Tag"])
    book.active.append([100, "flow", "Market", "Station Road", "kW", -1, 2.5, "MARKET.P"])
    book.save(tmp_path / "scada.xlsx")
    own = [{"type": "modbus", "points": "scada.xlsx"}]
    assignment = assign(tmp_path, own, {"all": list(range(1, 18))}, all=own)
    first_run(out, ROOT / "examples/feeder/grid.json", assignment)
    written = {path: path.read_bytes() for path in out.glob("*/output-*")}
    (point,) = load_config(out / "all/agent.toml").outputs[0].points
    assert (point.address, point.ends, point.size, point.sign) == (100, (4, 3, 1), 1e-3, -1)
    assert (point.deadband, point.name, len(written)) == (2.5, "MARKET.P", 2)
    (out / "authority/order.json").unlink()
    assert "Nothing has changed" in provisioned(out).stdout


def test_a_name_stays_text_in_a_written_list(tmp_path):
    buses = [replace(IEEE14.buses[0], name='=HYPERLINK("x"), 1'), *IEEE14.buses[1:]]
    save_grid(replace(IEEE14, buses=tuple(buses)), tmp_path / "grid.json")
    first_run(tmp_path / "fleet", tmp_path / "grid.json", assign(tmp_path, MODBUS))
    with (tmp_path / "fleet/monitor/output-modbus.csv").open() as file:
        names = {row["name"] for row in csv.DictReader(file) if row["kind"] == "angle"}
    assert '\'=HYPERLINK("x"), 1' in names


def test_a_fault_in_a_monitors_list_stops_the_run(tmp_path):
    (tmp_path / "p.csv").write_text("address,kind,bus,to_bus\n1,flow,2,1\n")
    assignment = assign(tmp_path, [{"type": "modbus", "points": "p.csv"}])
    words = "ieee14", "--out", tmp_path / "fleet", "--passwords", "--assign", assignment
    refused = call("provision", *words, "--model-error", 5, status=2)
    assert "only where its branch starts" in refused.stderr
    assert not (tmp_path / "fleet").exists()


@pytest.mark.slow
async def test_the_check_tries_each_port(tmp_path, any_broker):
    with socket.create_server((HOST, 0)) as taken:
        tables = [
            {"type": "modbus", "name": "free", "port": free_port()},
            {"type": "modbus", "name": "taken", "port": taken.getsockname()[1]},
            {"type": "modbus", "name": "elsewhere", "listen": "192.0.2.1"},
        ]
        first_run(tmp_path / "fleet", "ieee14", assign(tmp_path, west=tables))
        words = (
            "agent",
            tmp_path / "fleet/west/agent.toml",
            "--check",
            "--broker",
            any_broker.address,
        )
        lines = (await asyncio.to_thread(edgebp, *words, status=1)).stdout.splitlines()
    free, used, elsewhere, warning = (line for line in lines if " output " in line)
    assert free.startswith("ok") and "41 points" in free
    assert used.startswith("note") and "only if this agent is running" in used
    assert elsewhere.startswith("FAIL") and "cannot listen on 192.0.2.1:502" in elsewhere
    assert "anyone who can reach" in warning
