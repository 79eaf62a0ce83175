"""`edgebp emulate`: a whole grid's agents on this computer."""

import argparse
import asyncio
import contextlib
import json
import logging
import math
import sys
from dataclasses import asdict, replace
from pathlib import Path

from edgebp.cli.options import (
    add_model_options,
    check_not_an_input,
    number,
    readings_for,
    run_until_signalled,
)
from edgebp.errors import InputError
from edgebp.fleet import scenario, sizing
from edgebp.fleet.emulation import Emulation, Observer
from edgebp.fleet.processes import ProcessStage
from edgebp.fleet.script import BROKER, Script, replay
from edgebp.fleet.stage import SimulatedStage, Stage
from edgebp.fleet.view import Document
from edgebp.grid.ageing import Ageing, Fading
from edgebp.grid.history import read_history
from edgebp.grid.load import BUILT_IN, load_grid
from edgebp.grid.model import Grid
from edgebp.grid.models import MODELS
from edgebp.grid.prior import Prior
from edgebp.inference.estimator import check_method
from edgebp.monitor import text
from edgebp.monitor.dashboard import drawing
from edgebp.monitor.dashboard.board import Board
from edgebp.monitor.dashboard.fleet import HeardFleet
from edgebp.monitor.plot import plotting
from edgebp.monitor.progress import progress
from edgebp.monitor.record import recording
from edgebp.protocol.plan import Plan, Rules, divide
from edgebp.transport.mqtt import Address

SHORTEST_AGE_STEP_S = 0.02  # of real time, however fast the scenario is played


def configure(parser: argparse.ArgumentParser) -> None:
    grids, scenarios = ", ".join(BUILT_IN), ", ".join(scenario.BUILT_IN)
    add = parser.add_argument
    add("grid", metavar="GRID", nargs="?", help=f"{grids} or a file (default: ieee14)")
    add("--agents", metavar="N", type=int, help="default: one a bus, up to 40 buses")
    add("--broker", metavar="URL", help="use this broker instead of starting one")
    add("--simulate", action="store_true", help="in one process and simulated time, with no broker")
    add = parser.add_argument_group("what to play").add_argument
    add("--scenario", metavar="NAME|FILE", help=f"{scenarios} or a file (default: paper-1 or live)")
    add("--readings", metavar="FILE", help="feed this CSV file, wait until all agree, and exit")
    add("--duration", metavar="SECONDS", type=number(0), help="in the scenario's own time")
    add("--speed", metavar="FACTOR", type=number(1e-3, 1e6), default=1.0, help="times real time")
    add("--seed", metavar="N", type=int, help="in place of the scenario's")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the final estimate as one JSON object")
    add("--watch", action="store_true", help="serve the dashboard, and print its address")
    add("--record", metavar="FILE", help="write estimates and truth over time, as CSV")
    add("--plot", metavar="FILE", help="draw them, as .png, .svg or .pdf")
    add(
        "--buses",
        metavar="BUS",
        type=int,
        nargs="+",
        help="to draw (default: three across the grid)",
    )
    add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    check_method(args.method, MODELS[args.model])
    source, grid, script = _script(args)
    if args.duration is not None:
        script = replace(script, duration_s=args.duration)
    if args.history:
        script = replace(script, history={**script.history, **read_history(args.history, grid)})
    speed = 1.0 if args.simulate else args.speed
    if not args.simulate:
        shortest_s = SHORTEST_AGE_STEP_S * speed
        script = replace(
            script,
            age_step_s=min(max(script.age_step_s, shortest_s), 3600 * speed),
            sample_s=max(script.sample_s, shortest_s),
        )
    plan = _plan(args, grid, script)
    stage = _stage(args, source, plan, script.age_step_s / speed)
    with contextlib.ExitStack() as outputs:
        observers: list[Observer] = []
        for path in filter(None, (args.record, args.plot)):
            check_not_an_input(path, args.grid, args.scenario, args.readings, args.history)
        if args.plot:
            observers.append(outputs.enter_context(plotting(Path(args.plot), grid, args.buses)))
        if args.record:
            observers.append(outputs.enter_context(recording(Path(args.record), plan.prior)))
        screen = sys.stderr if args.json else sys.stdout
        observers.append(outputs.enter_context(progress(screen, len(plan.name))))
        board = Board(HeardFleet(plan)) if args.watch else None
        if board:
            observers.append(board.observe)
            drawing.prepare(grid)
        emulation = Emulation(plan, script, stage, speed=speed, observers=observers)
        result = run_until_signalled(_play(emulation, board))
    truth = script.truth(emulation.time_s) if script.truth else None
    print(json.dumps(result) if args.json else f"\n{text.describe(result, truth)}")
    return 0


def _script(args: argparse.Namespace) -> tuple[str, Grid, Script]:
    if args.readings:
        if args.scenario not in (None, "none"):
            raise InputError("give --readings or --scenario, not both")
        grid = load_grid(source := args.grid or "ieee14")
        readings = readings_for(args, grid)
        return source, grid, replay(readings, Ageing(Fading(args.lifetime)))
    plain = args.grid in (None, "ieee14") and args.model == "dc" and not args.watch
    default = "paper-1" if plain else "live"
    chosen = scenario.Scenario(args.scenario or default)
    grid = load_grid(source := args.grid or chosen.grid or "ieee14")
    return source, grid, chosen.script(grid, args.seed, MODELS[args.model])


def _plan(args: argparse.Namespace, grid: Grid, script: Script) -> Plan:
    agents = sizing.default_agents(grid) if args.agents is None else args.agents
    areas = divide(grid, agents)
    rules = Rules(
        bad_data=args.bad_data, threshold=args.threshold, method=args.method, damping=args.damping
    )
    if not args.simulate:
        sizing.check_memory(grid, agents)
        rules = replace(rules, heartbeat_s=sizing.heartbeat_s(grid, agents))
    plan = Plan(Prior(grid, script.history, args.zero_injection, MODELS[args.model]), areas, rules)
    for target in sorted(script.targets - {BROKER, *plan.area_named}):
        raise InputError(f"{args.scenario}: faults: this fleet has no agent {target!r}")
    if args.broker and BROKER in script.targets:
        raise InputError(f"{args.scenario}: faults: it kills the broker, so leave out --broker")
    return plan


def _stage(args: argparse.Namespace, source: str, plan: Plan, age_step_s: float) -> Stage:
    if args.simulate:
        if args.broker:
            raise InputError("--simulate uses no broker: leave out one or the other")
        if args.watch:
            raise InputError("--watch listens to a broker, and --simulate has none")
        return SimulatedStage(plan, age_step_s)
    settings = asdict(plan.rules) | {"ageing": {"step_s": age_step_s}}
    settings |= {"zero_injection": args.zero_injection, "model": args.model}
    settings["grid"] = source if source in BUILT_IN else str(Path(source).absolute())
    return ProcessStage(plan, settings, Address.parse(args.broker) if args.broker else None)


async def _play(emulation: Emulation, board: Board | None) -> Document:
    stage = emulation.stage
    try:
        await stage.open()
        if board and isinstance(stage, ProcessStage) and stage.address:
            from edgebp.monitor.dashboard.server import serving  # slow to import

            async with serving(board, [stage.address]) as url:
                logging.getLogger("edgebp").info("dashboard at %s", url)
                return await emulation.run()
        return await emulation.run()
    except asyncio.CancelledError:
        if emulation.script.duration_s < math.inf:
            raise
        return emulation.view.result(stage.now())  # an endless run ends no other way
    finally:
        await stage.close()
