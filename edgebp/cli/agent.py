"""`edgebp agent`: one substation's agent."""

import argparse
import contextlib
import logging

from edgebp.cli.options import run_until_signalled
from edgebp.runtime.children import announce_ready, supervised
from edgebp.runtime.config import Config, load_config
from edgebp.runtime.service import AgentService

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the agent's TOML file")
    parser.add_argument("--broker", metavar="URL", help="use this broker, not the file's")
    parser.add_argument(
        "--check",
        action="store_true",
        help="test the file, certificates, brokers and meters, and exit; "
        "this can make a running agent of the same name reconnect",
    )


def run(args: argparse.Namespace) -> int:
    if args.check:
        return run_until_signalled(_check(load_config(args.config, args.broker)))
    if supervised():  # the parent has warned about the grid once, and reports on the fleet
        log.setLevel(logging.ERROR)
        log.addFilter(lambda record: getattr(record, "subject", "") != "broker")
    service = AgentService(args.config, broker=args.broker)
    log.setLevel(logging.WARNING if supervised() else logging.INFO)
    announce_ready(wait_for_release=True)
    with contextlib.suppress(KeyboardInterrupt):  # the way that an agent is meant to end
        run_until_signalled(service.run())
    return 0


async def _check(config: Config) -> int:
    from edgebp.runtime.check import Verdict, check  # A running agent does not pay for it.

    failures = 0
    async for verdict, text in check(config):
        failures += verdict is Verdict.FAIL
        print(f"{verdict.value:4}  {text}", flush=True)
    print(f"{failures} to mend" if failures else f"{config.name} is ready")
    return 1 if failures else 0
