"""`edgebp emulate`: a whole grid's agents on this computer."""

import argparse
import asyncio
import contextlib
import functools
import json
import logging
import math
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

from edgebp.cli.limits import add_limits, limits_of
from edgebp.cli.options import (
    add_model_options,
    add_readings_options,
    add_strict,
    add_traffic_options,
    check_not_an_input,
    exit_status,
    fleet_settings,
    grid_for,
    log_for,
    number,
)
from edgebp.cli.signals import run_until_signalled
from edgebp.cli.store import add_store, store_for
from edgebp.emulation import scenario, sizing
from edgebp.emulation.clock import PlayClock
from edgebp.emulation.fleet import Fleet, SimulatedFleet
from edgebp.emulation.orchestrator import Emulation
from edgebp.emulation.processes import ProcessFleet
from edgebp.emulation.replay import replay
from edgebp.emulation.timeline import BROKER, Timeline
from edgebp.emulation.watcher import EmulationWatcher
from edgebp.errors import EdgebpError, InputError
from edgebp.formats.forecast import is_a_shape, read_forecast, warn_of_gaps
from edgebp.formats.grids.load import BUILT_IN, load_grid
from edgebp.formats.grids.native import GridFile
from edgebp.formats.history import read_history
from edgebp.formats.readings.angles import anchored
from edgebp.formats.readings.points import PointList
from edgebp.grid.network import Grid
from edgebp.measurement.forecast import Forecast, InUse
from edgebp.measurement.model_error import warn_of_slips
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.monitor import text
from edgebp.monitor.check.account import FleetAccount
from edgebp.monitor.check.readings import diagnose
from edgebp.monitor.plot import plotting
from edgebp.monitor.progress import progress
from edgebp.monitor.record import recording
from edgebp.monitor.snapshot import Observer
from edgebp.monitor.wording import Wording
from edgebp.protocol.plan import Plan, Rules, divide
from edgebp.protocol.wire.documents import Document
from edgebp.quality.limits import Limits
from edgebp.runtime.replayed import Pace, Replayed
from edgebp.solver.loopy import check_method
from edgebp.transport.mqtt import Address

SHORTEST_AGE_STEP_S = 0.02  # of real time, however fast the scenario is played
SHORTEST_FORECAST_STEP_S = 1.0  # likewise
LINGER_S = 60.0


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
    add_strict(add, "the final verdict")
    add_limits(add)
    add("--watch", action="store_true", help="serve the dashboard, and print its address")
    add_store(add)
    add("--record", metavar="FILE", help="write estimates and truth over time, as its name says")
    add("--plot", metavar="FILE", help="draw them, as .png, .svg or .pdf")
    add("--buses", metavar="BUS", nargs="+", help="to draw (default: three across the grid)")
    add_readings_options(parser)
    add_model_options(parser)
    add_traffic_options(parser)


def run(args: argparse.Namespace) -> int:
    if sys.platform == "win32" and not args.simulate:
        raise EdgebpError("on Windows, emulate cannot start processes: add --simulate, or use WSL")
    check_method(args.method, MODELS[args.model], args.model_error, bool(args.forecast))
    limits = limits_of(args)
    source, grid, timeline, forecast = _timeline(args)
    if args.duration is not None:
        timeline = replace(timeline, duration_s=args.duration)
    if args.history:
        history = {**timeline.history, **read_history(args.history, grid)}
        timeline = replace(timeline, history=history)
    speed = 1.0 if args.simulate else args.speed
    if not args.simulate:
        shortest_s = SHORTEST_AGE_STEP_S * speed
        shown_s = 0.0 if args.record or args.plot else sizing.screen_interval_s(grid) * speed
        timeline = replace(
            timeline,
            age_step_s=min(max(timeline.age_step_s, shortest_s), 3600 * speed),
            sample_s=max(timeline.sample_s, shortest_s, shown_s),
        )
    plan = _plan(args, grid, timeline, forecast)
    played = _replayed(forecast, plan, timeline, speed) if forecast else None
    fleet = _fleet(args, source, plan, timeline.age_step_s / speed, played)
    with contextlib.ExitStack() as whole, contextlib.ExitStack() as outputs:
        observers: list[Observer] = []
        for path in filter(None, (args.record, args.plot)):
            tables = args.readings, args.points, args.history, args.forecast
            check_not_an_input(path, args.grid, args.scenario, *tables)
        if args.plot:
            buses = [grid.find_bus(bus) for bus in args.buses or ()]
            observers.append(outputs.enter_context(plotting(Path(args.plot), grid, buses)))
        if args.record:
            observers.append(outputs.enter_context(recording(Path(args.record), plan.prior)))
        store = whole.enter_context(store_for(args, args.record, args.plot))
        screen = sys.stderr if args.json else sys.stdout
        shown = progress(screen, len(plan.name), speed, grid=grid, limits=limits)
        observers.append(outputs.enter_context(shown))
        clock = PlayClock(timeline, speed, simulated=args.simulate)
        watcher = (
            EmulationWatcher(plan, fleet, clock, limits, store) if args.watch or store else None
        )
        observers += [watcher.observe] if watcher else []
        emulation = Emulation(plan, timeline, fleet, speed=speed, observers=observers, clock=clock)

        async def play() -> Document:
            page = watcher.serving(_linger_s(args)) if watcher and args.watch else None
            async with page or contextlib.nullcontext():
                result = await _play(emulation, watcher)
                outputs.close()
                _print(result, emulation, args, limits)
            return result

        return exit_status(args, run_until_signalled(play())["verdict"])


def _print(
    result: Document, emulation: Emulation, args: argparse.Namespace, limits: Limits
) -> None:
    grid, truth = emulation.plan.grid, emulation.timeline.truth
    if args.json:
        print(json.dumps(Wording(grid, limits).take(result)), flush=True)
    else:
        true = truth(emulation.time_s) if truth else None
        print(f"\n{text.describe(result, true, grid=grid, limits=limits)}", flush=True)


def _timeline(args: argparse.Namespace) -> tuple[str, Grid, Timeline, Forecast | None]:
    if args.readings:
        if args.scenario not in (None, "none"):
            raise InputError("give --readings or --scenario, not both")
        grid = grid_for(args, source := args.grid or "ieee14")
        readings, forecast = anchored(log_for(args, grid)), _forecast(args, grid)
        options = fleet_settings(args) | {"forecast": forecast}
        return source, grid, replay(readings, args.duration, args.lifetime, options), forecast
    plain = args.grid in (None, "ieee14") and args.model == "dc" and not args.watch
    default = "paper-1" if plain and not (args.forecast or args.points) else "live"
    chosen = scenario.Scenario(args.scenario or default)
    grid = load_grid(source := args.grid or chosen.grid or "ieee14")

    @functools.cache
    def names() -> dict[str, tuple[int, ...]]:
        plan = Plan(Prior(grid), divide(grid, _agents(args, grid)))
        return {plan.name[area]: buses for area, buses in plan.buses.items()}

    forecast = _forecast(args, grid)
    timeline = chosen.timeline(
        *(grid, args.seed, MODELS[args.model], names),
        losses=bool(args.model_error),  # which the agents then expect, in DC too
        forecast=(forecast, time.time() // 1) if forecast else None,
        points=PointList(args.points, grid) if args.points else None,
    )
    return source, grid, timeline, forecast


def _forecast(args: argparse.Namespace, grid: Grid) -> Forecast | None:
    return read_forecast(args.forecast, grid, args.timezone) if args.forecast else None


def _replayed(forecast: Forecast, plan: Plan, timeline: Timeline, speed: float) -> Replayed:
    """Return the forecast as the timeline plays it, and warn if it lacks either end of that."""
    warn_of_gaps(forecast, plan.prior)
    step_s = max(forecast.step_s, SHORTEST_FORECAST_STEP_S * speed)
    pace = Pace(timeline.start_s, timeline.duration_s, step_s, speed)
    in_use = InUse(forecast, plan.grid, plan.grid.position)
    ends = [pace.start_s]
    if pace.start_s is not None and pace.duration_s < math.inf:
        ends.append(pace.start_s + pace.duration_s)
    if any(in_use.follow(time_s, frozenset()) and in_use.run_out for time_s in ends):
        logging.getLogger("edgebp").warning("%s", in_use.complaint())
    return Replayed(forecast, pace)


def _agents(args: argparse.Namespace, grid: Grid) -> int:
    return sizing.default_agents(grid) if args.agents is None else int(args.agents)


def _plan(
    args: argparse.Namespace, grid: Grid, timeline: Timeline, forecast: Forecast | None
) -> Plan:
    agents = _agents(args, grid)
    areas = divide(grid, agents)
    usual_s = Rules.heartbeat_s
    if not args.simulate:
        sizing.check_memory(grid, agents)
        usual_s = sizing.heartbeat_s(grid, agents)
    rules = Rules(
        heartbeat_s=args.heartbeat or usual_s,
        bad_data=args.bad_data,
        threshold=args.threshold,
        method=args.method,
        damping=args.damping,
        resolution=args.resolution or 0.0,
    )
    rules.check()
    warn_of_slips(grid, percent := args.model_error or 0.0)
    if not percent:  # so that each agent does not warn again
        grid = GridFile.of(grid).as_version_1().grid
    model, parts = MODELS[args.model], forecast.parts if forecast else ()
    prior = Prior(
        grid, timeline.history, args.zero_injection, model, model_error=percent, forecast=parts
    )
    plan = Plan(prior, areas, rules)
    if args.broker and BROKER in timeline.targets:
        raise InputError(f"{args.scenario}: faults: it kills the broker, so leave out --broker")
    return plan


def _fleet(
    args: argparse.Namespace, source: str, plan: Plan, age_step_s: float, forecast: Replayed | None
) -> Fleet:
    if args.simulate:
        if args.broker:
            raise InputError("--simulate uses no broker: leave out one or the other")
        if args.watch:
            raise InputError("--watch listens to a broker, and --simulate has none")
        return SimulatedFleet(plan, age_step_s, forecast)
    settings = asdict(plan.rules) | {"ageing": {"step_s": age_step_s}}
    settings |= {"zero_injection": args.zero_injection, "model": args.model}
    if args.model_error:
        settings["model_error"] = args.model_error
    if source in BUILT_IN:
        settings["grid"] = source
    if args.forecast:
        shape, path = is_a_shape(args.forecast), Path(args.forecast)
        if not (shape or path.is_file()):
            raise InputError(f"{path}: each agent reads the forecast, so it must be a plain file")
        settings["forecast"] = args.forecast if shape else str(path.absolute())
        settings |= {"timezone": args.timezone} if args.timezone else {}
    address = Address.parse(args.broker) if args.broker else None
    return ProcessFleet(plan, settings, address, forecast)


def _diagnosed(emulation: Emulation, result: Document) -> Document:
    if "diagnosis" in result:  # from a replay's ending, which knows the meters' past
        return result
    view = emulation.view
    assert view.plan
    found = diagnose(FleetAccount.of(view, view.plan, emulation.fleet.now()))
    return result | {"diagnosis": [each.to_json() for each in found]}


async def _play(emulation: Emulation, watcher: EmulationWatcher | None) -> Document:
    fleet = emulation.fleet
    try:
        await fleet.open()
        async with watcher.watching() if watcher else contextlib.nullcontext():
            return _diagnosed(emulation, await emulation.run())
    except asyncio.CancelledError:
        if emulation.timeline.duration_s < math.inf:
            raise
        # An endless run ends no other way.
        return _diagnosed(emulation, emulation.view.result(fleet.now()))
    finally:
        await fleet.close()


def _linger_s(args: argparse.Namespace) -> float:
    """Return how long the page outlasts a run if nobody has it open. A program must not hang."""
    if args.json or args.strict:
        return 0.0
    return math.inf if sys.stdout.isatty() else LINGER_S * bool(args.readings)
