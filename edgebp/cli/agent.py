"""`edgebp agent`: one substation's agent."""

from __future__ import annotations

import argparse
import contextlib
import logging
import sys
from typing import TYPE_CHECKING

from edgebp.cli.signals import run_until_signalled
from edgebp.errors import InputError
from edgebp.runtime.children import announce_ready, supervised
from edgebp.runtime.config import Config, load_config
from edgebp.runtime.service import AgentService
from edgebp.runtime.systemd import unit_settings

if TYPE_CHECKING:
    from edgebp.sources.source import Source

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the agent's TOML file")
    parser.add_argument("--broker", metavar="URL", help="use this broker, not the file's")
    parser.add_argument(
        "--check",
        action="store_true",
        help="test the file, its forecast, certificates, brokers, meters and outputs, and exit; "
        "this can make a running agent of the same name reconnect",
    )
    parser.add_argument(
        "--yes",
        action="store_true",
        help="with --check, connect to IEC 104 and DNP3 stations without asking, "
        "though that may cut a control centre off",
    )
    parser.add_argument(
        "--unit",
        action="store_true",
        help="print what the systemd unit needs for this file's serial and TCP ports, and exit",
    )


def run(args: argparse.Namespace) -> int:
    if args.yes and not args.check:
        raise InputError("--yes is only for --check")
    if args.check:
        config = load_config(args.config, args.broker)
        exclusive = (source for source in config.sources if source.HARM and source.sharers)
        return run_until_signalled(_check(config, [s for s in exclusive if args.yes or _ask(s)]))
    if args.unit:
        config = load_config(args.config)
        serial = [source.serial_port for source in config.sources if source.serial_port]
        tcp = [output.endpoint.port for output in config.outputs if output.endpoint]
        print(unit_settings(serial, tcp), end="")
        return 0
    if supervised():  # the parent has warned about the grid once, and reports on the fleet
        log.setLevel(logging.ERROR)
        log.addFilter(lambda record: getattr(record, "subject", "") != "broker")
    service = AgentService(args.config, broker=args.broker)
    log.setLevel(logging.WARNING if supervised() else logging.INFO)
    announce_ready(wait_for_release=True, hear=service._replay)
    with contextlib.suppress(KeyboardInterrupt):  # the way that an agent is meant to end
        run_until_signalled(service.run())
    return 0


def _ask(source: Source) -> bool:
    if not (sys.stdin and sys.stdin.isatty()):
        return False
    if source.dedicated:
        risk = f"a running agent may lose its connection to {source.where} for some seconds."
    else:
        risk = (
            f"if a control centre uses {source.where} too, {source.HARM}. "
            "The harm can outlast this check, which cannot detect it. "
            "An agent that is running would give way to the check, so stop it first."
        )
    print(f"Source {source.name}: {risk} Connect? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


async def _check(config: Config, allowed: list[Source]) -> int:
    from edgebp.runtime.check import check  # A running agent does not pay for it.
    from edgebp.runtime.finding import Verdict

    failures = 0
    async for verdict, text in check(config, allowed):
        failures += verdict is Verdict.FAIL
        print(f"{verdict.value:4}  {text}", flush=True)
    untried = [s.name for s in config.sources if s.HARM and s.sharers and s not in allowed]
    but = f", but for what was not tried: {', '.join(untried)}" * bool(untried)
    print(f"{failures} to mend" if failures else f"{config.name} is ready{but}")
    return 1 if failures else 0
