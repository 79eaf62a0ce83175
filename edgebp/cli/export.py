"""`edgebp export`: a store's estimates, readings or events as a table, or one moment as a case."""

import argparse
import contextlib
import math
import os
import sys
from datetime import UTC, tzinfo
from pathlib import Path

from edgebp.cli import case
from edgebp.cli.options import add_timezone, check_not_an_input
from edgebp.cli.series import progress_bar
from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.formats.tables.times import typed_time
from edgebp.formats.tables.zones import zone_named
from edgebp.formats.writers import check_output, writing
from edgebp.monitor.store.case import stored_case
from edgebp.monitor.store.database import Store
from edgebp.monitor.store.export import Export, label

WHAT = "estimates", "readings", "events"
NEAR_S = 10.0  # A moment that is longer before the time that was asked for gets a warning.

Span = tuple[float, float]


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", type=Path, help="a file that --store has written")
    add("--from", dest="start", metavar="TIME", help="such as '2026-06-11 22:00' (default: all)")
    add("--to", dest="end", metavar="TIME", help="likewise")
    add("--what", choices=WHAT, default=WHAT[0], help="default: estimates")
    add_timezone(add)
    add("-o", "--output", metavar="FILE", help=".csv, .tsv, .xlsx, .json or .jsonl")
    case.add_save_case(add, "the last moment up to --to")
    add("--grid", metavar="GRID", help="the fleet's, for a case, if the watcher had none")


def run(args: argparse.Namespace) -> int:
    zone = zone_named(args.timezone) or UTC
    start = -math.inf if args.start is None else typed_time("--from", args.start, zone)
    end = math.inf if args.end is None else typed_time("--to", args.end, zone)
    if start > end:
        raise InputError("--from is after --to")
    if not (outputs := [*filter(None, (args.output, args.save_case))]):
        raise InputError("give -o FILE for a table, or --save-case FILE for a solved case")
    if len({*map(os.path.realpath, outputs)}) < len(outputs):
        raise InputError(f"{args.save_case}: --save-case needs a file of its own")
    if args.grid and not args.save_case:
        raise InputError("--grid is the grid of a case: give --save-case too")
    for path in outputs:
        check_not_an_input(path, str(args.store), args.grid)
    if args.output:
        check_output(Path(args.output))
    case.check(args.save_case)
    with contextlib.closing(Store(args.store, writing=False)) as store:
        if args.save_case:
            _save_case(args, store, (start, end), zone)
        if args.output:
            _write_table(args, store, (start, end), zone)
    return 0


def _write_table(args: argparse.Namespace, store: Store, span: Span, zone: tzinfo) -> None:
    count = 0
    with writing(Path(args.output)) as writer, progress_bar("exporting") as progress:
        for heading, rows in getattr(Export(store, span, zone, writer, progress), args.what)():
            if rows:
                writer.write_rows(heading, rows)
                count += len(rows)
        if not count:
            raise _has_none(store, args.what, zone)
    if Path(args.output).is_file():  # and not a pipe, which this line would spoil
        print(f"wrote {count:,} rows of {args.what} to {args.output}", file=sys.stderr)


def _save_case(args: argparse.Namespace, store: Store, span: Span, zone: tzinfo) -> None:
    moment = store.before(span[1])
    if not (moment and moment.time >= span[0] and (state := store.state(moment))):
        raise _has_none(store, "estimates", zone)
    if not (grid := load_grid(args.grid) if args.grid else store.grid(moment.layout)):
        raise InputError(f"{store.path}: its watcher had no grid file: give the fleet's in --grid")
    time = label(moment.time, zone)
    try:
        found = stored_case(state, grid)
    except InputError as error:
        raise InputError(f"{store.path}: at {time}, {error}") from None
    if NEAR_S < (early_s := span[1] - moment.time) < math.inf:
        found.doubts.append(f"the last moment up to --to is {early_s:,.0f} s before it")
    case.write(args.save_case, found, time)


def _has_none(store: Store, what: str, zone: tzinfo) -> InputError:
    first, last, held = store.after(-math.inf), store.before(math.inf), "it is empty"
    if first and last:
        held = f"it goes from {label(first.time, zone)} to {label(last.time, zone)}"
    return InputError(f"{store.path}: it has no {what} of that time: {held}")
