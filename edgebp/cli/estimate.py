"""`edgebp estimate`: the agents' engine in one process."""

import argparse
import csv
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from edgebp.cli.options import add_model_options, check_not_an_input, readings_for
from edgebp.formats import results
from edgebp.formats.grids.load import load_grid
from edgebp.inference.estimator import Estimator
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Reading
from edgebp.monitor import text

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("grid", metavar="GRID", help="a built-in name, such as ieee14, or a file")
    parser.add_argument("readings", metavar="READINGS", help="a CSV file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("-o", "--output", metavar="FILE", help="write the estimate as CSV")
    add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.output:
        check_not_an_input(args.output, args.grid, args.readings, args.history)
    grid = load_grid(args.grid)
    readings = readings_for(args, grid)
    _warn_of_expiry(readings, args.lifetime)
    estimator = Estimator(
        grid,
        model=args.model,
        history=args.history,
        lifetime_s=args.lifetime,
        zero_injection=args.zero_injection,
        bad_data=args.bad_data,
        threshold=args.threshold,
        method=args.method,
        damping=args.damping,
    )
    for reading in readings:
        estimator.feed(reading)
    result = estimator.estimate().to_json() | estimator.audit().to_json()
    if args.output:
        with results.writing(Path(args.output)) as file:
            csv.writer(file).writerows(results.table(result))
    if args.json:
        print(json.dumps(result))
    else:
        print("\n\n".join(text.findings(result)) if args.output else text.describe(result))
    return 0 if result.get("converged", True) else 1


def _warn_of_expiry(readings: Sequence[Reading], lifetime_s: float) -> None:
    latest = {
        (r.kind, r.bus, r.to_bus, r.circuit, r.meter): r
        for r in readings
        if not KINDS[r.kind].is_state
    }
    end = (readings[-1].time or 0.0) if readings else 0.0
    expired = sum(end - (r.time or 0.0) >= (r.lifetime_s or lifetime_s) for r in latest.values())
    if expired:
        log.warning(
            "%d of %d meters had expired by the file's last row (--lifetime inf keeps them)",
            *(expired, len(latest)),
        )
