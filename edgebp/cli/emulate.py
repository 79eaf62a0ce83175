"""`edgebp emulate`: a whole grid's agents on this computer."""

import argparse
import asyncio
import json
import math
import sys
from dataclasses import asdict, replace
from pathlib import Path

from edgebp.cli.options import number, run_until_signalled
from edgebp.errors import InputError
from edgebp.fleet import scenario, sizing
from edgebp.fleet.emulation import Emulation
from edgebp.fleet.processes import ProcessStage
from edgebp.fleet.script import Script, replay
from edgebp.fleet.stage import Stage
from edgebp.fleet.view import Document
from edgebp.grid.ageing import NO_AGEING
from edgebp.grid.load import BUILT_IN, load_grid
from edgebp.grid.model import Grid
from edgebp.grid.prior import Prior
from edgebp.grid.readings_file import read_readings
from edgebp.monitor import text
from edgebp.monitor.progress import progress
from edgebp.protocol.plan import Plan, Rules, divide
from edgebp.runtime.mqtt import Address


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "grid", metavar="GRID", nargs="?", help=f"{', '.join(BUILT_IN)} or a file (default: ieee14)"
    )
    add(
        "--scenario",
        metavar="NAME|FILE",
        help=f"{', '.join(scenario.BUILT_IN)} or a file (default: paper-1 on ieee14, else live)",
    )
    add("--readings", metavar="FILE", help="feed this CSV file, wait until all agree, and exit")
    add("--agents", metavar="N", type=int, help="default: one a bus, up to 40 buses")
    add("--broker", metavar="URL", help="use this broker instead of starting one")
    add("--duration", metavar="SECONDS", type=number(0), help="how long to run")
    add("--json", action="store_true", help="print the final estimate as one JSON object")


def run(args: argparse.Namespace) -> int:
    source, grid, script = _script(args)
    if args.duration is not None:
        script = replace(script, duration_s=args.duration)
    agents = sizing.default_agents(grid) if args.agents is None else args.agents
    areas = divide(grid, agents)
    sizing.check_memory(grid, agents)
    plan = Plan(Prior(grid, script.history), areas, Rules(sizing.heartbeat_s(grid, agents)))
    settings = asdict(plan.rules) | {"ageing": {"step_s": script.age_step_s}}
    settings["grid"] = source if source in BUILT_IN else str(Path(source).absolute())
    stage = ProcessStage(plan, settings, Address.parse(args.broker) if args.broker else None)
    result = run_until_signalled(_emulate(plan, script, stage, args))
    truth = (
        script.truth(script.duration_s) if script.truth and script.duration_s < math.inf else None
    )
    print(json.dumps(result) if args.json else f"\n{text.describe(result, truth)}")
    return 0


def _script(args: argparse.Namespace) -> tuple[str, Grid, Script]:
    if args.readings:
        if args.scenario not in (None, "none"):
            raise InputError("give --readings or --scenario, not both")
        grid = load_grid(source := args.grid or "ieee14")
        return source, grid, replay(read_readings(args.readings, grid), NO_AGEING)
    default = "paper-1" if args.grid in (None, "ieee14") else "live"
    chosen = scenario.Scenario(args.scenario or default)
    grid = load_grid(source := args.grid or chosen.grid or "ieee14")
    return source, grid, chosen.script(grid)


async def _emulate(plan: Plan, script: Script, stage: Stage, args: argparse.Namespace) -> Document:
    with progress(sys.stderr if args.json else sys.stdout, len(plan.name)) as display:
        emulation = Emulation(plan, script, stage, observers=[display])
        try:
            await stage.open()
            return await emulation.run()
        except asyncio.CancelledError:
            if script.duration_s < math.inf:
                raise
            return emulation.view.result(stage.now())  # an endless run ends no other way
        finally:
            await stage.close()
