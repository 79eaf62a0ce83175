"""`edgebp plan`: what an agent in another language needs in order to join a fleet."""

import argparse
import json

from edgebp.runtime.config import load_config


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="any one agent's TOML file")


def run(args: argparse.Namespace) -> int:
    plan = load_config(args.config).plan
    areas = [{"area": a, "agent": plan.name[a], "buses": plan.buses[a]} for a in plan.buses]
    links = [
        {"areas": [area, other], "separator": separator}
        for area, separators in plan.tree.items()
        for other, separator in separators.items()
        if area < other
    ]
    print(json.dumps({"fingerprint": f"{plan.fingerprint:08x}", "areas": areas, "links": links}))
    return 0
