"""How well calibration's bands hold, and what a day of IEEE 118 costs.

Run: python -m benchmarks.calibration [bands] [faults] [speed]

The truth is PYPOWER's. For `bands`, impedances are 5% off, ratios 1% and gains 0.5%, and noise is
0.7 of what is stated. Each column is of 40 grids, calibrated from 24 scans with a model error of
5%. Later estimates are made from both corrected files, and all of them are `good`.

                                          IEEE 14      Half metered  Feeder of 12
    95% bands that hold: figures, gains   96, 96%      96, 99%       95, 97%
    Noise found, over the real one        99%          99%           98%
    Later bands: flows, voltages, angles  99, 96, 95%  98, 97, 97%   99, 96, 95%

For `faults`, fully metered IEEE 14 has a ratio 4% off, a reactance 30% off and a gain 3% off, on
each of 40 days of 96 scans. They are at random places that carry 20 MW or more, and the ratio at
any transformer. All 120 are named, 119 are inside their bands, and nothing else is named. For
`speed`, IEEE 118 has 1,098 meters.
"""

import resource
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from edgebp import calibrate
from harness.miscalibrated import World, coverage, feeder, key_of, write_export


def bands():
    for name, grid, share in (
        ("IEEE 14", "ieee14", 1.0),
        ("IEEE 14, half metered", "ieee14", 0.5),
        ("feeder", feeder(), 1.0),
    ):
        found = coverage(grid, range(40), share)
        print(f"{name}:", ", ".join(f"{key} {value:.1%}" for key, value in found.items()))


def faults():
    """Plant three faults at random places of IEEE 14, among meters that read 20 MW or more."""
    found, inside, others = Counter(), Counter(), 0
    for seed in range(40):
        world = World("ieee14", seed, percent=2, gain=0.003, noise=0.7)
        true, pick = world.truth(), world.rng.integers
        large = [key for key in world.gains if key[0] == "flow" and abs(true[key]) > 20]
        lines = [key for key in large if key[1:] in world.ends and 8 not in key[1:3]]
        line, meter = lines[pick(len(lines))][1:3], large[pick(len(large))]
        places = {"reactance": line, "ratio": [(4, 7), (4, 9), (5, 6)][pick(3)], "gain": meter[1:3]}
        world.scale(*line, "reactance", 1.3)
        world.scale(*places["ratio"], "ratio", 1.04)
        world.gains[meter] = 1.03
        result = calibrate(world.grid, world.day(96))
        for each in result.branches:
            if places.get(each.figure) == (each.bus, each.to_bus):
                found[each.figure] += each.off
                inside[each.figure] += abs(each.found - world.figure(each)) < 1.96 * each.std
        each = next(each for each in result.meters if key_of(each) == meter)
        found["gain"] += each.off
        inside["gain"] += abs(each.gain - 1.03) < 1.96 * each.gain_std
        others += sum(places.get(f.cause) != (f.bus, f.to_bus) for f in result.findings)
    print(
        f"of 40, named: {dict(found)}; inside their bands: {dict(inside)}; other findings: {others}"
    )


def speed():
    world = World("ieee118", 1, percent=5, gain=0.005, noise=0.7)
    world.scale(38, 65, "reactance", 1.3)
    world.scale(30, 17, "ratio", 1.05)
    world.gains["flow", 23, 25, 1] = 1.03
    with tempfile.TemporaryDirectory() as folder:
        export, points = Path(folder, "day.csv"), Path(folder, "points.csv")
        write_export(world.day(96), export, points)
        command = sys.executable, "-m", "edgebp", "calibrate", "ieee118", export, "--points", points
        print(subprocess.check_output(command, text=True).partition("\n\nSmaller")[0])
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{used.ru_utime + used.ru_stime:.0f} s of CPU, {used.ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("bands", "faults", "speed"):
        {"bands": bands, "faults": faults, "speed": speed}[part]()
