import asyncio
import os
import subprocess
from dataclasses import replace

import pytest

from edgebp import Reading, load_grid
from edgebp.measurement.magnitudes import misscaled
from edgebp.measurement.models import AC
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity
from harness.commands import EDGEBP
from harness.devices import Iec104Device, ModbusDevice
from harness.equipped import equipped_grid
from tests.sources.rig import FLOW, INJECTION, check, checked, relay, written


@pytest.mark.parametrize(
    ("options", "typed", "tried"),
    [([], None, False), (["--yes"], None, True), ([], b"y\n", True), ([], b"\n", False)],
)
async def test_a_station_is_connected_to_only_by_consent(
    tmp_path, any_broker, options, typed, tried
):
    keyboard, terminal = os.openpty()
    os.write(keyboard, typed or b"")
    async with Iec104Device([FLOW]) as device, relay(device.port) as wire:
        path = written(
            tmp_path, device.table(port=wire.port), broker=str(any_broker.address), heartbeat_s=0.05
        )
        done = await asyncio.to_thread(
            subprocess.run,
            [*EDGEBP, "agent", path, "--check", *options],
            capture_output=True,
            text=True,
            stdin=terminal if typed else subprocess.DEVNULL,
        )
    os.close(keyboard)
    os.close(terminal)
    assert (done.returncode, wire.connections) == (0, tried)
    assert ("Connect? [y/N]" in done.stderr) == bool(typed)
    assert ("this check, which cannot detect it" in done.stderr) == bool(typed)
    assert "can cut it off, trips included" in done.stdout
    assert ("flow 4-5 = -61.25" if tried else "what was not tried: iec104") in done.stdout


async def test_a_value_that_looks_a_thousand_times_off(tmp_path):
    off = [replace(FLOW, value=-61250), replace(INJECTION, value=-0.0478)]
    async with ModbusDevice(off) as device:
        large, _, small = await check(tmp_path, device.table())
    assert large[0] is False and "1,000 times too large, as the grid has -61.75 MW" in large[1]
    assert small[0] is None and "1,000 times too small" in small[1]


def test_no_value_of_a_grid_under_another_load_looks_too_large_and_most_in_kilowatts_do():
    grid = load_grid("ieee118")
    prior = Prior(grid, model=AC)
    loads = {b.number: 1.3 * complex(b.generation_mw - b.load_mw, -b.load_mvar) for b in grid.buses}
    flow, caught = OperatingPoint(grid, AC, loads), []
    ends = [(bus, index) for bus, indices in grid.incident.items() for index in indices]
    for quantity in (
        Quantity(kind, *end) for kind in ("flow", "q_flow", "current") for end in ends
    ):
        true, wrong = (Reading(*quantity[:2], factor * flow[quantity]) for factor in (1, 1000))
        assert not (misscaled(prior, quantity, true) or [False])[0]
        caught.append((misscaled(prior, quantity, wrong) or [False])[0])
    assert sum(caught) > 0.9 * len(caught)


@pytest.mark.parametrize(("factor", "words"), [(1, "like kV"), (1000, "like V")])
def test_a_voltage_in_another_unit(factor, words):
    prior = Prior(equipped_grid(), model=AC)
    reading = Reading("voltage", 4, 1.02 * factor * prior.grid.bus(4).base_kv)
    assert words in misscaled(prior, Quantity("voltage", 4), reading).words
    assert not misscaled(prior, Quantity("voltage", 4), replace(reading, value=1.02))


@pytest.mark.parametrize("per_unit", [0.9, 1.0, 1.1])
@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (3**-0.5, "√3 times too small"),
        (3**0.5, "√3 times too large"),
        (76.21, "like kV from phase to neutral: for p.u., divide its scale by 132 / √3 = 76.2102"),
        (76_210, "like V from phase to neutral"),
        (1e-3 * 3**-0.5, "1,000 √3 times too small"),
    ],
)
def test_a_factor_of_root_three_is_named(factor, words, per_unit):
    grid = load_grid("ieee14")
    prior = Prior(replace(grid, buses=tuple(replace(b, base_kv=132) for b in grid.buses)), model=AC)
    reading = Reading("voltage", 4, factor * per_unit)
    assert words in misscaled(prior, Quantity("voltage", 4), reading).words
    for sound in (0, per_unit):
        assert not misscaled(prior, Quantity("voltage", 4), replace(reading, value=sound))


async def test_a_voltage_from_phase_to_neutral_fails_the_check(tmp_path):
    async with ModbusDevice([Reading("voltage", 4, 0.577, 0.01)]) as device:
        ((well, line),) = await checked(written(tmp_path, device.table(), model="ac"))
    assert well is False and "it reads 0.577, which looks √3 times too small" in line
