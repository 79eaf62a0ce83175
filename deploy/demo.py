"""A secured IEEE 14 fleet on this computer, reading real protocol servers.

The 14 provisioned bundles run unchanged on Mosquitto with mutual TLS. Injections come by Modbus,
from meters in point lists. Flows and an open breaker come by IEC 104 and DNP3, and
angles from PMUs on a grid that runs at 50.02 Hz.
"""

import asyncio
import contextlib
import csv
import tempfile
from dataclasses import replace
from pathlib import Path

import tomli_w

from edgebp import Reading, load_grid
from edgebp.monitor import text
from harness.cases import measured
from harness.commands import until
from harness.devices import Dnp3Device, Iec104Device, ModbusDevice, Pmu
from harness.provisioned import ProvisionedFleet, provision

TOLERANCE_DEG = 1e-4  # the devices send single precision
STATIONS = {2: Iec104Device, 6: Iec104Device, 9: Dnp3Device}
PMUS = {1: "tcp", 8: "udp", 13: "tcp"}


def true_grid():
    """Not what the grid file says: loads are 15% up, and branch 2-4 is open."""
    grid = load_grid("ieee14")
    buses = [replace(bus, load_mw=1.15 * bus.load_mw) for bus in grid.buses]
    branches = [replace(b, in_service=(b.from_bus, b.to_bus) != (2, 4)) for b in grid.branches]
    return replace(grid, buses=tuple(buses), branches=tuple(branches))


def devices_at(grid, bus):
    if bus not in (7, 8):  # so that only its PMU observes bus 8
        yield ModbusDevice(measured(grid, [{"kind": "injection", "bus": bus}]))
    if bus in STATIONS:
        far = [b.to_bus for b in grid.branches if b.from_bus == bus and b.in_service]
        flows = measured(grid, [{"kind": "flow", "bus": bus, "to_bus": each} for each in far])
        yield STATIONS[bus](flows + [Reading("breaker", 2, 0, to_bus=4)] * (bus == 2))
    if bus in PMUS:
        angle = measured(grid, [{"kind": "angle", "bus": bus}], std=0.01)
        yield Pmu(angle, hertz=50.02, transport=PMUS[bus])


def point_list(path, meters):
    with path.open("w", newline="") as file:
        rows = csv.DictWriter(file, ["kind", "bus", "std", "address", "format"])
        rows.writeheader()
        rows.writerows(meters)
    return path.name


async def demonstrate(folder):
    grid = true_grid()
    truth = [r.value for r in measured(grid, [{"kind": "angle", "bus": n} for n in grid.position])]
    async with contextlib.AsyncExitStack() as stack:
        substations, meters = {}, -1  # the reference PMU gives no reading of its own
        for bus in grid.position:
            for device in devices_at(grid, bus):
                await stack.enter_async_context(device)
                table = device.table()
                if isinstance(device, ModbusDevice):
                    table["points"] = point_list(folder / f"bus{bus}.csv", table.pop("meters"))
                substations.setdefault(f"bus{bus}", {"sources": []})["sources"].append(table)
                meters += sum(r.kind != "breaker" for r in device.readings)
        (folder / "assignment.toml").write_text(tomli_w.dumps({"substations": substations}))
        provision(folder / "fleet", "--assign", folder / "assignment.toml")
        fleet = await stack.enter_async_context(ProvisionedFleet(folder / "fleet"))
        await fleet.start()

        def sources():
            return [s for status in fleet.monitor.online().values() for s in status["sources"]]

        def complete():
            result = fleet.monitor.result()
            pairs = zip(result["buses"], truth, strict=True)
            exact = all(
                b["observable"] and abs(b["angle_deg"] - t) < TOLERANCE_DEG for b, t in pairs
            )
            return exact and len(result["readings"]) == meters and result

        result = await until(complete)
        devices = sum(len(each["sources"]) for each in substations.values())

        def all_well():
            well = [source for source in sources() if source["state"] == "ok"]
            return len(well) == devices and well

        return result, truth, await until(all_well)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)  # Mosquitto may run as another user
        result, truth, sources = asyncio.run(demonstrate(Path(scratch)))
    rows = text.bus_rows(result)
    for row, true in zip(rows, ["true (deg)", *(f"{angle:.6f}" for angle in truth)], strict=True):
        row.append(true)
    print(text.aligned(rows))
    for kind in ("modbus", "iec104", "dnp3", "c37118"):
        counts = [source["readings"] for source in sources if source["type"] == kind]
        print(f"{kind}: {len(counts)} devices gave {sum(counts)} readings")
