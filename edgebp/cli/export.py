"""`edgebp export`: the estimates, readings or events of a store, as a table."""

import argparse
import contextlib
import math
import sys
from datetime import UTC, tzinfo
from pathlib import Path

from edgebp.cli.options import check_not_an_input
from edgebp.cli.series import progress_bar
from edgebp.errors import InputError
from edgebp.formats.tables.cells import Numbers
from edgebp.formats.tables.times import Times
from edgebp.formats.tables.zones import zone_named
from edgebp.formats.writers import writing
from edgebp.monitor.store.database import Store
from edgebp.monitor.store.export import Export, label

WHAT = "estimates", "readings", "events"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", type=Path, help="a file that --store has written")
    add("--from", dest="start", metavar="TIME", help="such as '2026-06-11 22:00' (default: all)")
    add("--to", dest="end", metavar="TIME", help="likewise")
    add("--what", choices=WHAT, default=WHAT[0], help="default: estimates")
    add("--timezone", metavar="ZONE", help="of those times and the table's (default: UTC)")
    add("-o", "--output", metavar="FILE", required=True, help=".csv, .tsv, .xlsx, .json or .jsonl")


def run(args: argparse.Namespace) -> int:
    zone = zone_named(args.timezone) or UTC
    start = -math.inf if args.start is None else _time("--from", args.start, zone)
    end = math.inf if args.end is None else _time("--to", args.end, zone)
    if start > end:
        raise InputError("--from is after --to")
    check_not_an_input(args.output, str(args.store))
    count = 0
    with (
        contextlib.closing(Store(args.store, writing=False)) as store,
        writing(Path(args.output)) as writer,
        progress_bar("exporting") as progress,
    ):
        for heading, rows in getattr(
            Export(store, (start, end), zone, writer, progress), args.what
        )():
            if rows:
                writer.write_rows(heading, rows)
                count += len(rows)
        if not count:
            first, last = store.after(-math.inf), store.before(math.inf)
            held = "it is empty"
            if first and last:
                held = f"it goes from {label(first.time, zone)} to {label(last.time, zone)}"
            raise InputError(f"{args.store}: it has no {args.what} of that time: {held}")
    if Path(args.output).is_file():  # and not a pipe, which this line would spoil
        print(f"wrote {count:,} rows of {args.what} to {args.output}", file=sys.stderr)
    return 0


def _time(option: str, text: str, zone: tzinfo) -> float:
    try:
        return Times(Numbers(",", lambda: [text]), lambda: [text], zone).read(text.strip())
    except InputError as error:
        cause = str(error).partition(". For another")[0].removesuffix(", or give --time-format")
        raise InputError(f"{option}: {cause}") from None
