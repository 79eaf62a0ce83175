"""Provisioning a fleet, and renewing or revoking one of its devices."""

from __future__ import annotations

import contextlib
import difflib
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import tomli_w

from edgebp.errors import EdgebpError, InputError
from edgebp.measurement.models import DC, MODELS
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.topics import Topic, level
from edgebp.provision import contents
from edgebp.provision.assignment import Assignment, bundled_assignment, read_assignment
from edgebp.provision.changes import fleet_changes
from edgebp.provision.devices import MONITOR, Device
from edgebp.provision.earlier import EarlierPlans
from edgebp.provision.issuer import CERTIFICATES, Issuer
from edgebp.provision.network import Brokers
from edgebp.provision.order import DAYS, MONITORS_FILE, Order
from edgebp.provision.output import File, Files, Output
from edgebp.provision.passwords import Passwords, SharedPassword
from edgebp.runtime.config import VERSION, load_config
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.transport.mqtt import Address

log = logging.getLogger("edgebp")

Announce = Callable[[list[str]], object]


@dataclass(frozen=True)
class Outcome:
    members: list[Device]
    brokers: list[str]
    regions: int  # with brokers of their own
    login: str
    changed: list[str]  # the folders that must be copied to their devices
    changes_over: bool  # to another plan, by itself
    only_forecast: bool  # has changed in those folders, which running agents take by themselves
    plan: Plan | None = None  # unless only credentials were changed


def provision(order: Order, output: Output, announce: Announce) -> Outcome:
    """Write every bundle, keeping the keys that exist.

    Before anything is replaced, `announce` is told what is to change for the whole fleet.
    """
    folder, register = output.folder, output.register
    model_error = order.settings.get("model_error", 0.0)
    grid, grid_files = contents.fleet_grid(order.grid, folder, model_error)
    grid_name = order.settings.get("grid_name") or grid.name
    if not grid_name.isprintable():
        raise InputError(f"{grid_name!r} cannot name a grid in topics: give a --grid-name")
    order = order.overridden({"settings": {"grid_name": grid_name}})
    contents.check_tables(order.settings, grid)
    if order.bundled:
        assignment = bundled_assignment(output, grid)
    else:
        model = MODELS.get(order.settings.get("model", ""), DC)
        assignment = read_assignment(order.assignment, grid, model, output)
    contents.warn_of_shared_stations(assignment.carried)
    brokers = Brokers(order, assignment, register)
    register.brokers = list(map(str, brokers.addresses))
    register.regions = {region.name: str(region.address) for region in brokers.regions[1:]}
    order = replace(order, brokers=() if brokers.by_regions_alone else register.brokers)
    issuer = _issuer(order, brokers.addresses, output)
    certified = issuer.kind == CERTIFICATES
    members, before = brokers.members(certified=certified), register.members
    fleet = contents.of_fleet(order, grid_files)
    files = _configurations(fleet, grid_name, assignment, members, brokers, issuer)
    earlier = EarlierPlans(output, files)
    files |= earlier.files(members)
    if not isinstance(issuer, SharedPassword):
        files |= brokers.files(grid_name, members, earlier.plans, certified=certified)
    announce(fleet_changes(output, files, before, members, earlier.regrouped))
    _warn_of_absentees(output, members)
    register.members = [device.identity for device in members]
    for device in members:
        files |= issuer.issue(device)
    files |= issuer.conclude() | order.record(output, files)
    output.changes_over |= earlier.last is not None
    plans: list[Plan] = []
    output.commit(files, lambda staged: plans.append(_check(staged, assignment)), earlier.dropped)
    return replace(_outcome(output), plan=plans[0])


def reissue(
    output: Output, *, renew: Sequence[str] = (), revoke: Sequence[str] = (), days: float = DAYS
) -> Outcome:
    """Change the credentials of these identities, and nothing else. Renewing revokes the old."""
    folder, register = output.folder, output.register
    if not register.login:
        raise InputError(f"{folder}: no fleet has been provisioned here")
    if register.login == SharedPassword.kind:
        raise InputError("this fleet shares one account: change its password at the broker")
    for identities, known in (renew, register.members), (revoke, list(register.issued)):
        for identity in identities:
            if identity not in known:
                close = ", ".join(difflib.get_close_matches(identity, known) or known[:3])
                raise InputError(f"{folder} has no device {identity!r} (it has {close}, ...)")
    if any(Device.identified(identity).role == "broker" for identity in revoke):
        raise InputError(
            "agents hold no revocation list, so a broker cannot be revoked: "
            "if its key is stolen, provision a new fleet in another folder"
        )
    register.barred = sorted({*register.barred, *revoke} - {*renew})
    issuer = Passwords(output) if register.login == Passwords.kind else _authority(output, days)
    files = Files()
    for identity in dict.fromkeys(renew):
        files |= issuer.issue(Device.identified(identity), renew=True)
    output.commit(files | issuer.conclude())
    return _outcome(output)


def _issuer(order: Order, brokers: Sequence[Address], output: Output) -> Issuer:
    tls = brokers[0].tls
    if bool(order.username) != bool(order.password_file):
        raise InputError("--username and --password-file go together")
    if order.username and order.passwords:
        raise InputError("give --passwords or --username, not both")
    if order.username:
        kind = SharedPassword.kind
    else:
        kind = Passwords.kind if order.passwords or not tls else CERTIFICATES
    if output.register.login not in ("", kind):
        raise InputError(
            f"{output.folder}: this fleet logs in by {output.register.login}, not by {kind}: "
            "give the options of the first run, or choose another --out"
        )
    output.register.login, ca = kind, Path(order.ca) if order.ca else None
    if ca and (kind == CERTIFICATES or not tls):
        raise InputError("--ca is for your own mqtts:// broker, with --passwords or --username")
    if not tls:
        log.warning("%s is not mqtts://, so passwords and readings travel in the clear", brokers[0])
    if order.username and order.password_file:
        log.warning("the devices share one account, so any of them can publish as any other")
        return SharedPassword(output, ca, order.username, Path(order.password_file))
    return Passwords(output, ca) if kind == Passwords.kind else _authority(output, order.days)


def _authority(output: Output, days: float) -> Issuer:
    try:
        from edgebp.provision.authority import Authority
    except ImportError:
        raise EdgebpError('certificates need an extra: pip install ".[provision]"') from None
    return Authority(output, days)


def _warn_of_absentees(output: Output, members: Sequence[Device]) -> None:
    present = {device.identity for device in members}
    if gone := [identity for identity in output.register.members if identity not in present]:
        log.warning("out of the fleet and its ACL, with bundles kept: %.300s", ", ".join(gone))
    if barred := [identity for identity in output.register.barred if identity in present]:
        log.warning("revoked until renewed: %s", ", ".join(barred))


def _configurations(
    fleet: tuple[contents.Settings, Files],
    grid_name: str,
    assignment: Assignment,
    members: Sequence[Device],
    brokers: Brokers,
    issuer: Issuer,
) -> Files:
    shared, shared_files = fleet
    if assignment.areas:
        shared["areas"] = assignment.areas
    files = Files()
    for device in (device for device in members if device.role not in ("broker", "bridge")):
        settings = brokers.settings(device) | issuer.settings(device)
        if device.role == "agent":
            own, own_files = assignment.carried.get(device.name, ({}, {}))
            settings = {"name": device.name} | settings | shared | own
            beside = own_files | shared_files
            if assignment.phase_from:
                settings["phase_from"] = assignment.phase_from
        elif device.role == "monitor":
            own, own_files = assignment.watched if device == MONITOR else ({}, {})
            settings, beside = settings | shared | own, own_files | shared_files
        else:
            settings["topic"] = str(Topic(level(grid_name), "reading", device.name))
            beside = {}
        text = tomli_w.dumps({"version": VERSION, **settings})
        beside[f"{device.role}.toml"] = File(text.encode())
        files |= {f"{device.folder}/{name}": file for name, file in beside.items()}
    return files


def _check(staged: Path, assignment: Assignment) -> Plan:
    """Load the files as their agents will, and return their plan. Those that differ only in name
    are loaded once."""
    own = [name for name, (settings, _) in assignment.carried.items() if settings]
    names = [name for name in assignment.agents if name not in own][:1] + own
    reported = time.monotonic()
    for done, name in enumerate(names, 1):
        with _loading(path := staged / name / "agent.toml", staged):
            plan = load_config(path).plan
        if time.monotonic() - reported > 5:
            reported = time.monotonic()
            log.info("%d of %d configurations are checked", done, len(names))
    if assignment.watched[0]:
        with _loading(path := staged / MONITORS_FILE, staged):
            load_monitor_config(path).outputs()
    return plan


@contextlib.contextmanager
def _loading(path: Path, staged: Path) -> Iterator[None]:
    try:
        with contents.quiet():
            yield
    except InputError as error:  # The assignment is sound, so the others would have it too.
        cause = str(error).replace(f"{path}: ", "").replace(f"{staged}{os.sep}", "")
        raise InputError(cause) from None


def _outcome(output: Output) -> Outcome:
    register, changed = output.register, output.bundles(output.changed)
    members = [Device.identified(identity) for identity in register.members]
    regions = len(register.regions)
    others = [name for name in output.changed if Path(name).name != contents.FORECAST]
    how = output.changes_over, not output.bundles(others)
    return Outcome(members, register.brokers, regions, register.login, changed, *how)
