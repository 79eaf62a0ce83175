"""`edgebp plan`: a fleet's areas and tree, and the traffic to expect of each agent."""

import argparse
import json

from edgebp.protocol import traffic
from edgebp.runtime.config import load_config


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="any one agent's TOML file")
    parser.add_argument("--traffic", action="store_true", help="add what to expect of each agent")


def run(args: argparse.Namespace) -> int:
    plan = load_config(args.config).plan
    more = {n: e._asdict() for n, e in traffic.expected(plan).items()} if args.traffic else {}
    areas = [
        {"area": area, "agent": name, "buses": plan.buses[area], **more.get(name, {})}
        for area, name in plan.name.items()
    ]
    links = [
        {"areas": [area, other], "separator": separator}
        for area, separators in plan.tree.items()
        for other, separator in separators.items()
        if area < other
    ]
    print(json.dumps({"fingerprint": f"{plan.fingerprint:08x}", "areas": areas, "links": links}))
    return 0
