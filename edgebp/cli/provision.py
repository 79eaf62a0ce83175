"""`edgebp provision`: a bundle for each device."""

import argparse
import contextlib
import logging
import sys
from pathlib import Path
from typing import Any

from edgebp.cli.options import add_fleet_options, add_traffic_options, fleet_settings, number
from edgebp.errors import InputError
from edgebp.formats.grids.load import BUILT_IN
from edgebp.protocol import traffic
from edgebp.protocol.plan import Plan
from edgebp.provision.bundles import Outcome, provision, reissue
from edgebp.provision.network import DEFAULT_BROKER
from edgebp.provision.order import DAYS, Order, last_order
from edgebp.provision.output import Output, opened

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.allow_abbrev = False  # Or `--password SECRET` would be taken for a file, and echoed.
    add = parser.add_argument
    add(
        "grid",
        metavar="GRID",
        nargs="?",
        help=f"{', '.join(BUILT_IN)} or a file; without it, the last run is repeated",
    )
    add("--out", metavar="DIR", type=Path, required=True, help="keys that are there are kept")
    add("--grid", dest="new_grid", metavar="FILE", help="repeat the last run on another grid file")
    add(
        "--broker",
        metavar="URL",
        action="extend",
        nargs="+",
        help=f"as devices reach it; more are standbys (default: as before, or {DEFAULT_BROKER})",
    )
    add("--listen", metavar="ADDRESS", help="for the broker to bind (default: the URL's host)")
    add("--assign", metavar="FILE", help="substations' buses and meters, as TOML")
    add("--grid-name", metavar="NAME", help="in topics (default: the file's stem)")
    add = parser.add_argument_group("credentials").add_argument
    add("--days", type=number(1, 36500), help=f"a new certificate's life (default: {DAYS})")
    add("--renew", metavar="NAME", action="append", default=[], help="replace a device's key")
    add("--revoke", metavar="NAME", action="append", default=[], help="shut a device out")
    add = parser.add_argument_group("for a broker that you already have").add_argument
    add("--passwords", action="store_true", help="a password for each device, not a certificate")
    add("--username", metavar="NAME", help="or one existing account for all devices")
    add("--password-file", metavar="FILE", help="holds that account's password")
    add("--ca", metavar="FILE", help="vouches for that broker (default: the system's)")
    add("--password", help=argparse.SUPPRESS)
    add_fleet_options(parser)
    add_traffic_options(parser)
    parser.set_defaults(**dict.fromkeys(vars(_fleet_defaults())))  # to tell which have been given


def run(args: argparse.Namespace) -> int:
    if args.password is not None:
        raise InputError("every user can see a command line: give --password-file instead")
    if args.grid and args.new_grid:
        raise InputError("give GRID to start from the defaults, or --grid to keep the last options")
    with opened(args.out) as output:
        outcome = _carry_out(args, output)
        with contextlib.suppress(BrokenPipeError):
            _report(outcome, args)
            sys.stdout.flush()  # If the run dies before this, the next one reports for it.
    return 0


def _carry_out(args: argparse.Namespace, output: Output) -> Outcome:
    if args.renew or args.revoke:
        if args.grid or args.new_grid or args.broker or args.assign:
            log.warning("--renew and --revoke change only credentials: the rest is as it was")
        return reissue(output, renew=args.renew, revoke=args.revoke, days=args.days or DAYS)
    if args.grid:
        order = Order(grid=args.grid, settings=fleet_settings(_fleet_defaults()))
    else:
        order = last_order(output)
    return provision(order.overridden(_given(args)), output, _announce)


def _fleet_defaults() -> argparse.Namespace:
    add_fleet_options(parser := argparse.ArgumentParser())
    return parser.parse_args([])


def _given(args: argparse.Namespace) -> dict[str, Any]:
    """Return the fields of an `Order` that the command line sets."""
    more = {"grid_name": args.grid_name, "heartbeat_s": args.heartbeat}
    given = {"grid": args.new_grid, "brokers": args.broker, "assignment": args.assign}
    given["settings"] = fleet_settings(args) | {key: value for key, value in more.items() if value}
    if args.resolution is not None:
        given["settings"]["resolution"] = args.resolution
    for key in ("listen", "days", "passwords", "username", "password_file", "ca"):
        given[key] = getattr(args, key)
    return {key: value for key, value in given.items() if value}


def _announce(changes: list[str]) -> None:
    if changes:
        print("This changes, for the whole fleet:", *changes, sep="\n  ", flush=True)


def _traffic(plan: Plan) -> str:
    name, (idle_mb, change_kb) = max(traffic.expected(plan).items(), key=lambda each: each[1])
    reaching = "near it" if plan.rules.resolution else "in the fleet (see --resolution)"
    return (
        f"Expect the most traffic at {name}: {idle_mb:,g} MB a day at rest, "
        f"and {change_kb:,g} kB more for each reading {reaching}."
    )


def _report(outcome: Outcome, args: argparse.Namespace) -> None:
    agents = sum(device.role == "agent" for device in outcome.members)
    where = " or ".join(outcome.brokers)
    if outcome.regions:
        where += f" and {outcome.regions} more broker{'s' * (outcome.regions > 1)}"
    print(f"{args.out}: {agents} agent{'s' * (agents != 1)} on {where}, with {outcome.login}")
    if outcome.brokers == [DEFAULT_BROKER] and not args.broker:
        print("Only this computer can reach that broker: for real devices, give --broker.")
    changed = outcome.changed
    if changed and outcome.plan:
        print(_traffic(outcome.plan))
    if not changed:
        print("Nothing has changed.")
    elif outcome.only_forecast and not outcome.changes_over:
        print("Copy the new forecast.csv to every agent's device. None needs a restart.")
    elif outcome.changes_over:
        print(f"Copy these to their devices, and restart them, brokers first: {' '.join(changed)}")
        print("The fleet keeps to its present plan until every live agent has the new one.")
    elif {device.folder for device in outcome.members} <= set(changed):
        print(f"Copy each folder to its device, but keep {args.out / 'authority'} to yourself.")
    else:
        print(
            f"Copy these to their devices, and restart them, any broker last: {' '.join(changed)}"
        )
