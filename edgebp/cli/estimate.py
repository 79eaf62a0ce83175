"""`edgebp estimate`: the agents' engine in one process."""

import argparse
import json
import logging
import os
from pathlib import Path

from edgebp.analysis.audit import Audit
from edgebp.analysis.series import Series, estimator_for, result_of
from edgebp.cli import case
from edgebp.cli.limits import add_limits, limits_of
from edgebp.cli.options import (
    add_model_options,
    add_readings_options,
    add_strict,
    check_not_an_input,
    exit_status,
    fleet_settings,
    grid_for,
    log_for,
    number,
)
from edgebp.errors import InputError
from edgebp.formats import results
from edgebp.formats.readings.clock import shown
from edgebp.formats.readings.log import ReadingLog
from edgebp.formats.tables.times import typed_time
from edgebp.formats.tables.zones import zone_named
from edgebp.formats.writers import JsonWriter, check_output, writing
from edgebp.measurement.ageing import LIFETIME_S
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.scale import Scale
from edgebp.monitor import series_text, text
from edgebp.solver.estimate import Estimate

log = logging.getLogger("edgebp")

EACH_TIME = 0.0  # as a step


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("grid", metavar="GRID", help="a built-in name, such as ieee14, or a file")
    add("readings", metavar="READINGS", help="a CSV or .xlsx file, or pandapower's .json")
    add("--json", action="store_true", help="print one JSON object, or one for each time")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write the estimate as .csv, .tsv, .xlsx, .json or .jsonl",
    )
    case.add_save_case(add, "the estimate, or a series' last,")
    add_strict(add, "the verdict, or a series' worst,")
    add_limits(parser.add_argument_group("limits").add_argument)
    add_readings_options(parser)
    add = parser.add_argument_group("a file of many times").add_argument
    add("--at", metavar="TIME", help="estimate at this time (default: the last in the file)")
    add(
        "--series",
        metavar="STEP_SECONDS",
        nargs="?",
        type=number(1e-6, 1e12),
        const=EACH_TIME,
        help="estimate at each time in the file, or at each step",
    )
    add(
        "--wide",
        metavar="QUANTITY",
        nargs="*",
        help="write -o with a row for each time, and columns such as voltage_kv or loading@3-4",
    )
    add("--summary", metavar="FILE", help="write the series' violations and losses, as for -o")
    add("--plot", metavar="FILE", help="draw the series, as .png, .svg or .pdf")
    add("--buses", metavar="BUS", nargs="+", help="to draw (default: three across the grid)")
    add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    outputs = [*filter(None, (args.output, args.plot, args.summary, args.save_case))]
    limits = limits_of(args)
    for path in outputs:
        check_not_an_input(path, args.grid, args.readings, args.points, args.history, args.forecast)
    for option, path in ("--summary", args.summary), ("--save-case", args.save_case):
        if path and [*map(os.path.realpath, outputs)].count(os.path.realpath(path)) > 1:
            raise InputError(f"{path}: {option} needs a file of its own")
    case.check(args.save_case)
    for path in filter(None, (args.output, args.summary)):
        check_output(Path(path))
    if args.wide is not None and (args.series is None or not args.output):
        raise InputError("--wide lays out a series' file: give --series and -o too")
    if args.series is None and args.summary:
        raise InputError("--summary sums up a series: give --series too")
    if args.series is None and (args.plot or args.buses):
        raise InputError("--plot draws a series: give --series too")
    if args.series is not None and args.at is not None:
        raise InputError("--at picks one time, and --series takes all: give one of them")
    grid = grid_for(args, args.grid)
    if args.series is not None:
        from edgebp.cli import series

        return series.run(args, grid, limits)
    readings = log_for(args, grid, series=args.at is not None)
    time_s = readings.end_s if args.at is None else _time_in(readings, args)
    estimate, audit = (
        _last_estimate(args, readings) if args.at is None else _at(args, readings, time_s)
    )
    if args.save_case:
        label = shown(time_s, readings.first_moment) if readings.timed else None
        case.save(args.save_case, estimate, audit, label)
    result = result_of(estimate.with_limits(limits), audit)
    if args.output:
        with writing(Path(args.output), several=False) as writer:
            if isinstance(writer, JsonWriter):
                writer.write_objects([json.dumps(result)])
            else:
                writer.write_rows(*results.table(result, result["verdict"], writer.text))
    if args.json:
        print(json.dumps(result))
    else:
        if args.output:
            *paragraphs, verdict = text.findings(result, grid=grid, limits=limits)
        else:
            *paragraphs, verdict = text.describe(result, grid=grid, limits=limits).split("\n\n")
        if args.model == "ac":
            paragraphs.append(series_text.losses(estimate.total_losses, Scale.of(grid)))
        print(*paragraphs, verdict, sep="\n\n")
    return exit_status(args, result["verdict"], converged=result.get("converged", True))


def _time_in(readings: ReadingLog, args: argparse.Namespace) -> float:
    """Return the time that --at gives, which must be within the file's."""
    if not readings.timed:
        raise InputError(f"{readings.source}: --at needs readings with times")
    first_moment = readings.first_moment
    zone = zone_named(args.timezone)
    if not readings.start_s <= (time_s := typed_time("--at", args.at, zone)) <= readings.end_s:
        first, last = (shown(at, first_moment) for at in (readings.start_s, readings.end_s))
        raise InputError(f"--at: {readings.source} has times from {first} to {last}")
    return time_s


def _at(args: argparse.Namespace, readings: ReadingLog, time_s: float) -> tuple[Estimate, Audit]:
    series = Series(readings.grid, readings, lifetime_s=args.lifetime, **fleet_settings(args))
    step = series.at(time_s)
    return step.estimate, step.audit


def _last_estimate(args: argparse.Namespace, readings: ReadingLog) -> tuple[Estimate, Audit]:
    if readings.start_s < readings.end_s:
        first, last = (
            shown(at, readings.first_moment) for at in (readings.start_s, readings.end_s)
        )
        log.warning(
            "%s has times from %s to %s, and only the last is shown: --series estimates each",
            *(readings.source, first, last),
        )
    if args.points and readings.timed:
        return _at(args, readings, readings.end_s if readings.count else 0.0)
    lifetime_s = args.lifetime or LIFETIME_S
    estimator = estimator_for(readings, lifetime_s=lifetime_s, **fleet_settings(args))
    expiry = {}
    for r in readings:
        estimator.feed(r)
        if r.time is not None and not KINDS[r.kind].is_state:
            meter = r.kind, r.bus, r.to_bus, r.circuit, r.meter
            expiry[meter] = r.time + (r.lifetime_s or lifetime_s)
    if expired := sum(at <= readings.end_s for at in expiry.values()):
        log.warning(
            "%d of %d meters had expired by the file's last row "
            "(--on-change or --lifetime inf keeps them)",
            *(expired, len(expiry)),
        )
    return estimator.estimate(), estimator.audit()
