"""`edgebp paper`: figures of the three experiments in the paper that edgebp builds on.

Test case 1 fixes each angle to within 1e-12 degrees of the power flow. The paper's undamped method
diverges on test cases 1 and 2, and on fully metered IEEE 14.
"""

import argparse
import asyncio
import logging
from pathlib import Path

from edgebp.emulation import settling
from edgebp.emulation.orchestrator import simulate
from edgebp.emulation.scenario import Scenario
from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.prior import Prior
from edgebp.monitor import text
from edgebp.monitor.plot import plotting
from edgebp.protocol.plan import Plan

log = logging.getLogger("edgebp")

TITLES = {
    1: "Test case 1: one accurate flow a second",
    3: "Test case 3: SCADA, then PMUs from 250 s",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path(), help="default: here")


def run(args: argparse.Namespace) -> int:
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{args.out}: cannot make the folder: {error.strerror}") from None
    grid = load_grid("ieee14")
    for case in (1, 2, 3):
        script, path = Scenario(f"paper-{case}").timeline(grid), args.out / f"paper-{case}.png"
        prior = Prior(grid, script.history)
        if case == 2:
            runs = [settling.measure(prior, event.readings[0]) for event in script.events]
            assert script.truth
            settling.draw(path, prior, runs, (2, 3, 14), script.truth(0))
            print(text.aligned(_settling_table(runs)))
        else:
            with plotting(path, grid, (3, 8, 14), TITLES[case]) as plot:
                asyncio.run(simulate(Plan(prior), script, [plot]))
        log.info("wrote %s", path)
    return 0


def _settling_table(runs: list[settling.Settling]) -> list[list[str]]:
    rows = [["std (MW)", "loopy, bus 2", "loopy, bus 14", "tree, every bus"]]
    for each in runs:
        counts = each.rounds_to_settle(1), each.rounds_to_settle(13)
        loopy = [f"{count} rounds, {count * each.round_ms:.2f} ms" for count in counts]
        rows.append([f"{each.reading.std:g}", *loopy, f"{each.tree_ms:.2f} ms"])
    return rows
