"""`edgebp agent`: one substation's agent."""

import argparse
import contextlib
import logging

from edgebp.cli.options import run_until_signalled
from edgebp.runtime.children import announce_ready, supervised
from edgebp.runtime.service import AgentService

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the agent's TOML file")
    parser.add_argument("--broker", metavar="URL", help="use this broker, not the file's")


def run(args: argparse.Namespace) -> int:
    if supervised():  # the parent has warned about the grid once, and reports on the fleet
        log.setLevel(logging.ERROR)
        log.addFilter(lambda record: getattr(record, "subject", "") != "broker")
    service = AgentService(args.config, broker=args.broker)
    log.setLevel(logging.WARNING if supervised() else logging.INFO)
    announce_ready(wait_for_release=True)
    with contextlib.suppress(KeyboardInterrupt):  # the way that an agent is meant to end
        run_until_signalled(service.run())
    return 0
