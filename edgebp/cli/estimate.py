"""`edgebp estimate`: the agents' engine in one process."""

import argparse
import json

from edgebp.cli.options import add_model_options
from edgebp.grid.load import load_grid
from edgebp.grid.readings_file import read_readings
from edgebp.inference.estimator import Estimator
from edgebp.monitor import text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("grid", metavar="GRID", help="a built-in name, such as ieee14, or a file")
    parser.add_argument("readings", metavar="READINGS", help="a CSV file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    grid = load_grid(args.grid)
    estimator = Estimator(
        grid,
        history=args.history,
        lifetime_s=args.lifetime,
        method=args.method,
        damping=args.damping,
    )
    for reading in read_readings(args.readings, grid):
        estimator.feed(reading)
    result = estimator.estimate().to_json()
    print(json.dumps(result) if args.json else text.describe(result))
    return 0
