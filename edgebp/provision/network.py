"""The fleet's brokers: who connects to which, and each one's files."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.tables.table import listed
from edgebp.protocol.plan import Plan
from edgebp.provision import devices, mosquitto
from edgebp.provision.assignment import Assignment
from edgebp.provision.devices import MONITOR, Device
from edgebp.provision.order import Order
from edgebp.provision.output import File, Files, Register
from edgebp.provision.regions import MAIN, Region, crossings, with_the_rest
from edgebp.transport.address import Address, ip_version

log = logging.getLogger("edgebp")

DEFAULT_BROKER = "mqtts://127.0.0.1:8883"


class Brokers:
    """The fleet's brokers. `addresses` has the main one and its standbys; its region is first."""

    def __init__(self, order: Order, assignment: Assignment, register: Register) -> None:
        given, self._assignment = assignment.regions, assignment
        placed = {agent for region in given for agent in region.agents}
        # Then no agent needs another, and the first region's serves the monitors.
        self.by_regions_alone = bool(given) and placed == {*assignment.agents} and not order.brokers
        urls = [str(given[0].address)] if self.by_regions_alone else order.brokers
        urls = urls or register.brokers or [DEFAULT_BROKER]
        self.addresses = list(dict.fromkeys(map(devices.reachable, urls)))
        if len({address.tls for address in self.addresses}) > 1:
            raise InputError("--broker: the addresses must be all mqtts:// or all mqtt://")
        devices.check_listen(order.listen)
        main = Region(MAIN, self.addresses[0], order.listen, assignment.agents, assignment.monitors)
        self.regions = with_the_rest(given, main)
        self._regional = len(self.regions) > 1
        self._region_of = {device: each for each in self.regions for device in _clients(each)}
        if self._regional:
            self._check_for_regions(order)

    def _check_for_regions(self, order: Order) -> None:
        if self.addresses[1:]:
            raise InputError("a fleet with regions has no standby brokers: give one --broker")
        if order.passwords or order.username or not self.addresses[0].tls:
            raise InputError("regions are bridged by mutual TLS, so they need certificates")
        chosen = order.brokers or self.by_regions_alone or str(self.addresses[0]) != DEFAULT_BROKER
        if not chosen:
            first = self.regions[0].agents[0]
            raise InputError(f"{first} is in no region: put it in one, or give a --broker for it")

    def members(self, *, certified: bool) -> list[Device]:
        """Return the fleet's devices. Brokers and bridges count only if they have certificates."""
        agents, regions = self._assignment.agents, self.regions
        members = [Device(role, name) for role in ("agent", "gateway") for name in agents]
        members += [MONITOR, *(Device("monitor", name) for r in regions for name in r.monitors)]
        if self._regional:
            return members + [device for r in regions for device in (r.broker, r.bridge)]
        hub, *standbys = map(devices.broker, range(len(self.addresses)))
        bridges = [Device("bridge", standby.name) for standby in standbys]
        return members + [hub, *standbys, *bridges] * certified

    def settings(self, device: Device) -> dict[str, Any]:
        """Return the keys of a client's file that name its brokers, and the agents it can check."""
        region = self._region_of[device]
        urls = list(map(str, [region.address] if self._regional else self.addresses))
        checks = {"checks": region.agents} if self._regional and device.role == "monitor" else {}
        return {"broker": urls[0] if len(urls) == 1 else urls} | checks

    def files(
        self,
        grid_name: str,
        members: Sequence[Device],
        plans: Callable[[], list[Plan]],
        *,
        certified: bool,
    ) -> Files:
        """Return the brokers' files. Bridges serve all the `plans` that the fleet may run."""
        if self._regional:
            return self._regional_files(grid_name, plans())
        files, acl = Files(), mosquitto.acl(grid_name, members)
        for position, address in enumerate(self.addresses[: None if certified else 1]):
            text = ""
            if certified or not address.tls:  # or else we have neither its certificate nor its key
                text = mosquitto.configuration(address, self.regions[0].listen)
                text += mosquitto.standby_bridge(self.addresses[0]) if position else ""
            files |= _folder(devices.broker(position), acl, text)
        if certified and self.addresses[1:]:
            _warn_of_host_names(self.addresses[:1])
        return files

    def _regional_files(self, grid_name: str, plans: Sequence[Plan]) -> Files:
        if " " in grid_name:
            raise InputError(
                f"a bridge cannot carry {grid_name!r}: give a --grid-name with no space"
            )
        assignment, files = self._assignment, Files()
        carried = crossings(plans, self.regions, assignment.phases)
        bridged_to = {to for _, to in carried}
        _warn_of_host_names(each.address for each in self.regions if each.name in bridged_to)
        for region in self.regions:
            text, inward = mosquitto.configuration(region.address, region.listen), {}
            for other in self.regions:
                if topics := carried.get((region.name, other.name)):
                    text += mosquitto.regional_bridge(other.name, other.address, grid_name, topics)
                if topics := carried.get((other.name, region.name)):
                    inward[other.bridge] = topics
            acl = mosquitto.acl(grid_name, _clients(region), inward)
            files |= _folder(region.broker, acl, text)
        return files


def _folder(broker: Device, acl: str, configuration: str) -> Files:
    """Return a broker's files, less its credentials. Someone else's broker gets only an ACL."""
    texts = {"mosquitto.conf": configuration, **mosquitto.service(broker)} if configuration else {}
    files = {name: File(text.encode()) for name, text in texts.items()}
    files["acl"] = File(acl.encode(), confidential=True)
    return {f"{broker.folder}/{name}": file for name, file in files.items()}


def _warn_of_host_names(far_ends: Iterable[Address]) -> None:
    """Warn of bridges to host names. Mosquitto resolves those on its only thread, on reading its
    configuration and, unless it was built WITH_ADNS, at each attempt to connect.

    With one bridge and a name server that never answers, a local client waits 10 s for the start.
    Debian's 2.0.11, built WITH_ADNS, then serves without a pause. A default build of 2.0.22, as in
    the official container images, freezes for 10 s at each attempt, which is nearly all the time.
    """
    hosts = {each.host for each in far_ends} - {"localhost"}
    if names := sorted(host for host in hosts if not ip_version(host)):
        log.warning(
            "bridges connect to %s by name, and a Mosquitto that waits for DNS serves nobody: "
            "give IP addresses, or put the names in /etc/hosts on every broker's host",
            listed(names),
        )


def _clients(region: Region) -> list[Device]:
    clients = [Device(role, name) for role in ("agent", "gateway") for name in region.agents]
    clients += [MONITOR] * (region.name == MAIN)
    return clients + [Device("monitor", name) for name in region.monitors]
