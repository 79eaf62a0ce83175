"""Write day.csv: a day of the valley's meters, on a grid that is not quite as valley.m has it.

The readings come from PYPOWER's power flow. Run: python make_day.py [FILE]
"""

import csv
import sys
from pathlib import Path

import numpy as np
from pypower.api import ppoption, runpf

import edgebp

HERE = Path(__file__).parent
GRID = edgebp.load_grid(HERE / "valley.m")
POINTS = list(csv.DictReader((HERE / "points.csv").read_text().splitlines()))
TIMES = [f"{hour:02}:{minute:02}" for hour in range(24) for minute in (0, 15, 30, 45)]

SEED = 0
IMPEDANCE_STD = 0.04  # of each resistance, reactance and charging
WRONG_TAP = 6, 0.95  # the second transformer, and its true ratio
MAGNETISING_MVA = 0.04 + 0.3j  # that each transformer draws at 1 p.u., and the file leaves out
GAIN_STD = 0.002
WRONG_GAINS = {"EASTFIELD.L101.P": 1.03}
NOISE = 0.6  # of each meter's stated standard deviation
BAD_SAMPLES = {  # what is added, in the tag's unit
    ("03:30", "HYDRO.BUS.KV"): -9.0,
    ("10:00", "NORTHGATE.L102.P"): 40.0,
    ("17:45", "FURNACE.LOAD.Q"): 12.0,
}


def true_branches(rng):
    """Return MATPOWER's table of the branches as they really are."""
    table = np.zeros((len(GRID.branches), 13))
    for row, b in zip(table, GRID.branches, strict=True):
        row[:5] = b.from_bus, b.to_bus, b.resistance_pu, b.reactance_pu, b.charging_pu
        row[8], row[10] = b.tap, 1
    table[:, 2:5] *= rng.normal(1, IMPEDANCE_STD, (len(table), 3))
    table[WRONG_TAP[0], 8] = WRONG_TAP[1]
    return table


def true_values(branches, hour, rng):
    """Return each quantity by its kind, bus, far bus and circuit, in kV, MW and Mvar."""
    level = 0.8 - 0.2 * np.cos((hour - 3) * np.pi / 12) - 0.08 * np.cos((hour - 2) * np.pi / 6)
    buses, generators = np.zeros((len(GRID.buses), 13)), []
    for row, bus in zip(buses, GRID.buses, strict=True):
        row[:2] = bus.number, 1 + bus.regulated + bus.reference
        row[2:4] = rng.normal(level, 0.08, 2) * [bus.load_mw, bus.load_mvar]
        row[7] = 1
        if bus.regulated:
            mw, pu = bus.generation_mw * rng.normal(0.8, 0.08), rng.normal(bus.voltage_pu, 0.002)
            generators.append([bus.number, mw, 0, 999, -999, pu, 100, 1, 999, *[0] * 12])
    # PYPOWER's branches have no magnetising, so it is a shunt of the bus on the high side.
    cores = [MAGNETISING_MVA * GRID.transforms(index) for index in range(len(branches))]
    for branch, core in zip(GRID.branches, cores, strict=True):
        buses[GRID.position[branch.from_bus], 4:6] += core.real, -core.imag
    case = {"baseMVA": GRID.base_mva, "bus": buses, "gen": np.array(generators), "branch": branches}
    solved, converged = runpf(case | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged

    values, pu = {}, dict(zip(GRID.position, solved["bus"][:, 7], strict=True))
    for bus, row in zip(GRID.buses, solved["bus"], strict=True):
        p, q = solved["gen"][solved["gen"][:, 0] == bus.number, 1:3].sum(axis=0) - row[2:4]
        at_bus = {"voltage": row[7] * bus.base_kv, "injection": p, "q_injection": q}
        values |= {(kind, bus.name, "", 1): value for kind, value in at_bus.items()}
    for row, core, circuit in zip(solved["branch"], cores, GRID.circuits, strict=True):
        ends = [GRID.bus(int(number)).name for number in row[:2]]
        powers = complex(*row[13:15]) + core * pu[row[0]] ** 2, complex(*row[15:17])
        for (near, far), power in zip((ends, ends[::-1]), powers, strict=True):
            values["flow", near, far, circuit] = power.real
            values["q_flow", near, far, circuit] = power.imag
    return values


def simulate():
    """Return the true branches, and for each time the true values and the tags' readings."""
    rng = np.random.default_rng(SEED)
    branches = true_branches(rng)
    gains = {point["tag"]: rng.normal(1, GAIN_STD) for point in POINTS} | WRONG_GAINS
    truths, scans = {}, {}
    for quarter, time in enumerate(TIMES):
        truths[time], scans[time] = true_values(branches, quarter / 4, rng), {}
        for point in POINTS:
            tag, place = point["tag"], (point["kind"], point["bus"], point["to_bus"])
            true = int(point["sign"]) * truths[time][*place, int(point["circuit"] or 1)]
            error = rng.normal(0, NOISE * float(point["std"])) + BAD_SAMPLES.get((time, tag), 0)
            scans[time][tag] = gains[tag] * true + error
    return branches, truths, scans


if __name__ == "__main__":
    lines = [",".join(["SampleTime", *(point["tag"] for point in POINTS)])]
    for time, scan in simulate()[2].items():
        lines.append(",".join([f"2026-03-26 {time}", *(f"{value:.2f}" for value in scan.values())]))
    Path(sys.argv[1] if sys.argv[1:] else HERE / "day.csv").write_text("\n".join(lines) + "\n")
