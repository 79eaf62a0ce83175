"""How well calibration's bands hold, and what a day of IEEE 118 costs.

Run: python -m benchmarks.calibration [bands] [speed]
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.miscalibrated import World, coverage, feeder, write_export


def bands():
    for name, grid, share in (
        ("IEEE 14", "ieee14", 1.0),
        ("IEEE 14, half metered", "ieee14", 0.5),
        ("feeder", feeder(), 1.0),
    ):
        found = coverage(grid, range(40), share)
        print(f"{name}:", ", ".join(f"{key} {value:.1%}" for key, value in found.items()))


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
    for part in sys.argv[1:] or ("bands", "speed"):
        {"bands": bands, "speed": speed}[part]()
