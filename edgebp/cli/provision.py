"""`edgebp provision`: a bundle for each device."""

import argparse
import logging
from pathlib import Path

from edgebp.cli.options import add_fleet_options, fleet_settings, number
from edgebp.errors import InputError
from edgebp.formats.grids.load import BUILT_IN
from edgebp.provision.bundles import DAYS, DEFAULT_BROKER, Order, Outcome, provision, reissue

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.allow_abbrev = False  # Or `--password SECRET` would be taken for a file, and echoed.
    add = parser.add_argument
    add("grid", metavar="GRID", nargs="?", help=f"{', '.join(BUILT_IN)} or a file")
    add("--out", metavar="DIR", type=Path, required=True, help="keys that are there are kept")
    add(
        "--broker",
        metavar="URL",
        action="extend",
        nargs="+",
        help=f"as devices reach it; more are standbys (default: as before, or {DEFAULT_BROKER})",
    )
    add("--listen", metavar="ADDRESS", help="for the broker to bind (default: the URL's host)")
    add("--assign", metavar="FILE", type=Path, help="substations' buses and meters, as TOML")
    add("--grid-name", metavar="NAME", help="in topics (default: the file's stem)")
    add("--heartbeat", metavar="SECONDS", type=number(0.05, 60), help="longer for slow links")
    add = parser.add_argument_group("credentials").add_argument
    add("--days", type=number(1, 36500), default=DAYS, help="a new certificate's life: %(default)s")
    add("--renew", metavar="NAME", action="append", default=[], help="replace a device's key")
    add("--revoke", metavar="NAME", action="append", default=[], help="shut a device out")
    add = parser.add_argument_group("for a broker that you already have").add_argument
    add("--passwords", action="store_true", help="a password for each device, not a certificate")
    add("--username", metavar="NAME", help="or one existing account for all devices")
    add("--password-file", metavar="FILE", type=Path, help="holds that account's password")
    add("--ca", metavar="FILE", type=Path, help="vouches for that broker (default: the system's)")
    add("--password", help=argparse.SUPPRESS)
    add_fleet_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.password is not None:
        raise InputError("every user can see a command line: give --password-file instead")
    if args.renew or args.revoke:
        if args.grid or args.broker or args.assign:
            log.warning("--renew and --revoke change only credentials: the rest is as it was")
        outcome = reissue(args.out, renew=args.renew, revoke=args.revoke, days=args.days)
    else:
        outcome = provision(_order(args), args.out)
    _report(outcome, args)
    return 0


def _order(args: argparse.Namespace) -> Order:
    if not args.grid:
        raise InputError("give a GRID to provision, or a device to --renew or --revoke")
    if bool(args.username) != bool(args.password_file):
        raise InputError("--username and --password-file go together")
    if args.username and args.passwords:
        raise InputError("give --passwords or --username, not both")
    more = {"grid_name": args.grid_name, "heartbeat_s": args.heartbeat}
    return Order(
        grid=args.grid,
        brokers=args.broker or (),
        assignment=args.assign,
        settings=fleet_settings(args) | {key: value for key, value in more.items() if value},
        listen=args.listen,
        days=args.days,
        passwords=args.passwords,
        account=(args.username, args.password_file) if args.username else None,
        ca=args.ca,
    )


def _report(outcome: Outcome, args: argparse.Namespace) -> None:
    agents = sum(device.role == "agent" for device in outcome.members)
    where = " or ".join(outcome.brokers)
    print(f"{args.out}: {agents} agent{'s' * (agents != 1)} on {where}, with {outcome.login}")
    if outcome.brokers == [DEFAULT_BROKER] and not args.broker:
        print("Only this computer can reach that broker: for real devices, give --broker.")
    changed = outcome.changed
    if not changed:
        print("Nothing has changed.")
    elif {device.folder for device in outcome.members} <= set(changed):
        print(f"Copy each folder to its device, but keep {args.out / 'authority'} to yourself.")
    else:
        print(
            f"Copy these to their devices, and restart them, any broker last: {' '.join(changed)}"
        )
