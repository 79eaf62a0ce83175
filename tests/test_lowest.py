"""edgebp on the lowest version that it admits of each dependency. The peers are today's."""

import asyncio
import json
import re
import sys
import tomllib
import urllib.request
from dataclasses import replace

import pytest

from edgebp.runtime.broker import free_port
from harness.commands import assert_matches_case, background, line_matching, run
from harness.devices import Dnp3Device, Iec104Device, ModbusDevice, library, meter
from harness.modbus_units import Units
from harness.needs import ROOT, need
from tests.manual.page import blocks
from tests.sources.rig import BREAKER, FLOW, written

pytestmark = pytest.mark.slow


def lowest():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [r for name in extras.keys() - {"test", "benchmarks"} for r in extras[name]]
    wanted = [r for r in project["dependencies"] + wanted if not r.startswith("edgebp[")]
    wanted = [r for r in wanted if not r.endswith("sys_platform == 'win32'")]
    return ["==".join(re.match(r"([\w-]+)[>=]=([\d.]+)", each).groups()) for each in wanted]


@pytest.fixture(scope="module")
def edgebp(tmp_path_factory):
    """The command. Nothing may need a compiler."""
    need(sys.version_info[:2] == (3, 11), "Python 3.11, for which the old wheels were built")
    python = (folder := tmp_path_factory.mktemp("lowest")) / "bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    options = "--quiet", "--no-compile", "--only-binary", ":all:"
    run(sys.executable, "-m", "pip", "--python", python, "install", *options, *lowest())
    return "env", f"PYTHONPATH={ROOT}", python, "-m", "edgebp"


# One test, so that the environment is made once however tests are shared out.
async def test_each_part_works(edgebp, tmp_path):
    await asyncio.to_thread(files, edgebp, tmp_path)
    with background(*edgebp, "broker", "--engine", "embedded", "--port", free_port()) as broker:
        url = line_matching(broker.stdout, r"mqtt://\S+")[0]
        await sources(edgebp, tmp_path, url)
        await asyncio.to_thread(dashboard, edgebp, url)


def files(edgebp, folder):
    case, book = ROOT / "tests/data/awkward", folder / "readings.xlsx"
    with library("xlsxwriter").Workbook(book, {"strings_to_numbers": True}) as workbook:
        sheet = workbook.add_worksheet()
        for number, line in enumerate((case / "readings.csv").read_text().splitlines()):
            sheet.write_row(number, 0, line.split(","))
    result = run(*edgebp, "estimate", case / "grid.m", book, "--json")
    assert_matches_case(json.loads(result.stdout), case)
    for model in "raw_line_reactor/grid.raw", "cgmes_zip_of_zips/grid.zip":
        run(
            *edgebp,
            "convert",
            ROOT / "tests/data/grids" / model,
            "-o",
            folder / f"{model[:3]}.json",
        )
    ((study, answer),) = blocks("connect.md", "python")
    assert run(*edgebp[:-2], "-c", study).stdout == answer
    run(*edgebp, "provision", "ieee14", "--out", folder / "fleet")
    run(*edgebp, "emulate", "--simulate", "--plot", folder / "plot.png")
    assert (folder / "plot.png").stat().st_size


async def sources(edgebp, folder, url):
    async with (
        ModbusDevice([FLOW]) as modbus,
        Iec104Device([FLOW, BREAKER]) as station,
        Dnp3Device([FLOW]) as outstation,
        Units(rtu=True).over_serial() as serial,
        Units(hangs_up=True).over_tcp() as curt,
    ):
        flows = [meter(replace(FLOW, to_bus=bus), address=bus, format="int16") for bus in (2, 7)]
        tables = [device.table() for device in (modbus, station, outstation)]
        tables += [keys | {"type": "modbus", "meters": flows} for keys in (serial, curt)]
        path = written(folder, *tables, broker=url, heartbeat_s=0.05)
        done = await asyncio.to_thread(run, *edgebp, "agent", path, "--check", "--yes")
    assert re.findall(r"flow 4-\d = (\S+)", done.stdout) == ["-61.25"] * 3 + ["2", "7"] * 2


def dashboard(edgebp, url):
    with background(*edgebp, "watch", "--broker", url, "--port", 0) as watch:
        address = line_matching(watch.stdout, r"http://\S+")[0].rstrip("/")
        with urllib.request.urlopen(f"{address}/metrics") as page:
            assert b"edgebp_verdict" in page.read()
