"""`edgebp watch`: a running fleet, in a browser or on the terminal."""

import argparse
import asyncio
import contextlib
import logging
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from edgebp.cli.limits import add_limits, limits_of
from edgebp.cli.options import check_not_an_input
from edgebp.cli.signals import run_until_signalled
from edgebp.cli.store import add_store, store_for
from edgebp.cli.tap import DEFAULT_BROKER
from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.formats.outputs import check_name
from edgebp.formats.writers import JSON_LINES
from edgebp.grid.network import Grid
from edgebp.monitor.dashboard import server, terminal
from edgebp.monitor.dashboard.live import Dashboard
from edgebp.monitor.view import FleetView
from edgebp.protocol.wire.topics import level
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.transport.address import LOOPBACK
from edgebp.transport.mqtt import Address

log = logging.getLogger(__name__)

NOTICE_S = 3.0
GRID_SUFFIXES = (".m", ".json", ".raw", ".rawx", ".zip", ".xml", ".xiidm", ".uct")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--broker", metavar="URL", help=f"default: the file's, or else {DEFAULT_BROKER}")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--config",
        metavar="FILE",
        help="a monitor.toml, for its brokers, credentials, grid and outputs",
    )
    add("--grid", metavar="NAME|FILE", help="default: the first that is heard")
    add = parser.add_argument_group("output").add_argument
    add("--host", help=f"address to listen on (default: {LOOPBACK})")
    add("--port", type=int, help="default: any free port")
    add("--terminal", action="store_true", help="show a live table, and serve nothing")
    add("--log", metavar="FILE", type=Path, help="append each event to it, as a line of JSON")
    add_store(add)
    add_limits(add)
    parser.add_argument(
        "--no-check",
        action="store_true",
        help="do not listen to the agents' messages, and so name no faulty agent",
    )


def run(args: argparse.Namespace) -> int:
    if args.terminal and (args.host, args.port) != (None, None):
        raise InputError("--terminal serves nothing: leave out --host and --port")
    if not 0 <= (args.port or 0) < 2**16:
        raise InputError("--port must be from 0 to 65535")
    limits = limits_of(args)
    try:
        check_name(args.log or Path(), (*JSON_LINES, ".json"))
    except InputError:  # A monitor that is deployed with such a name must still start.
        log.warning("%s: the log has a line of JSON for each event, whatever its name", args.log)
    if args.config:
        config = load_monitor_config(args.config, args.broker, needs_grid=True)
        brokers, fleet = config.brokers, FleetView(config.plan, config.earlier_plan)
        only, outputs = config.checks, config.outputs()
    else:
        brokers, only, outputs = (Address.parse(args.broker or DEFAULT_BROKER),), None, ()
        fleet = FleetView(_grid(args.grid) if args.grid else None)
    if args.log:
        check_not_an_input(str(args.log), args.config, args.grid)
    with store_for(args, args.log) as store, contextlib.suppress(KeyboardInterrupt):
        if store and fleet.guessed and (name := store.about("grid")):
            fleet = FleetView(level(name))
        board = Dashboard(
            fleet,
            check=not args.no_check,
            only=only,
            log=args.log,
            limits=limits,
            store=store,
            outputs=outputs,
        )
        run_until_signalled(
            terminal.show(board, brokers, sys.stdout)
            if args.terminal
            else _serve(board, brokers, args.host or LOOPBACK, args.port or 0)
        )
    return 0


def _grid(given: str) -> Grid | str:
    """Load the grid if `given` looks like a file, and else return it as a name on the broker."""
    has_folder = "/" in given or os.sep in given
    if has_folder or Path(given).suffix.lower() in GRID_SUFFIXES or Path(given).is_file():
        return load_grid(given)
    return level(given)


async def _serve(board: Dashboard, brokers: Sequence[Address], host: str, port: int) -> None:
    async with server.serving(board, host, port) as page, board.watching(brokers):
        print(page.url, flush=True)
        said: list[str] = []
        while True:  # A wrong address should not need a browser to be noticed.
            await asyncio.sleep(NOTICE_S)
            said += board.problems.recent(time.monotonic())  # which have been logged
            for notice in board.state["notices"]:
                if notice not in said:
                    log.warning("%s", notice)
            said = [*board.state["notices"]]
