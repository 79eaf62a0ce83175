"""`edgebp plan`: a fleet's areas and tree, and the traffic to expect of each agent."""

import argparse
import json

from edgebp.protocol import traffic
from edgebp.runtime.config import load_config


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="any one agent's TOML file")


def run(args: argparse.Namespace) -> int:
    plan = load_config(args.config).plan
    expected = traffic.expected(plan)
    areas = [
        {"area": area, "agent": name, "buses": plan.buses[area], **expected[name]._asdict()}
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
