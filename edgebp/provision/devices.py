"""Everything that holds a credential: its identity at the broker, and where its bundle is."""

from __future__ import annotations

import re
from dataclasses import dataclass

from edgebp.errors import InputError
from edgebp.provision.system import check_folder_name
from edgebp.transport.mqtt import Address

# A certificate's common name holds 64 characters, and "@gateway" takes 8.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,55}")
_BROKER = re.compile(r"broker(-\d+)?")
_RESERVED = re.compile(rf"authority|gateways|monitors?|{_BROKER.pattern}", re.IGNORECASE)
REGIONAL = "brokers"  # the folder of the regions' own


@dataclass(frozen=True)
class Device:
    role: str  # agent, gateway, monitor, broker or bridge
    name: str

    @classmethod
    def identified(cls, identity: str) -> Device:
        name, _, role = identity.partition("@")
        own = "broker" if _BROKER.fullmatch(name) else "monitor" if name == "monitor" else "agent"
        return cls(role or own, name)

    @property
    def identity(self) -> str:
        """The device's common name in its certificate, or its user name. No agent's has an @."""
        alone = self.role == "agent" or self == MONITOR
        alone |= self.role == "broker" and not self._regional
        return self.name if alone else f"{self.name}@{self.role}"

    @property
    def folder(self) -> str:
        grouped = self.role in ("gateway", "monitor") and self != MONITOR
        if self._regional:
            return f"{REGIONAL}/{self.name}"
        return f"{self.role}s/{self.name}" if grouped else self.name

    @property
    def _regional(self) -> bool:
        return self.role in ("broker", "bridge") and not _BROKER.fullmatch(self.name)


MONITOR = Device("monitor", "monitor")


def broker(position: int) -> Device:
    """Return the broker at `position`, counted from 0 in the agents' order of preference."""
    return Device("broker", f"broker-{position + 1}" if position else "broker")


def check_name(name: str, others: list[str]) -> None:
    """Raise InputError unless the name can be a folder's beside `others`, ignoring case."""
    if not _NAME.fullmatch(name) or name.endswith("."):
        raise InputError(
            f"{name!r} cannot name a device: use up to 56 letters, digits, '_', '.' and '-', "
            "starting with a letter or digit"
        )
    if _RESERVED.fullmatch(name):
        raise InputError(f"the name {name} is taken by one of the fleet's own folders")
    check_folder_name(name)
    for other in others:
        if other.lower() == name.lower():
            raise InputError(f"{name} and {other} would share a folder: rename one")


def reachable(url: str) -> Address:
    """Parse a broker's URL, and refuse one that cannot stand in a certificate or be dialled."""
    address = Address.parse(url)
    if not address.host.isascii() or address.host.endswith(".") or "%" in address.host:
        raise InputError(f"{address}: write the host in ASCII, with no zone or end dot")
    if address.host in ("0.0.0.0", "::"):
        raise InputError(f"{address}: give the address that devices will connect to")
    return address


def check_listen(listen: str | None) -> None:
    if listen and not re.fullmatch(r"[\w.:-]+", listen, re.ASCII):
        raise InputError(f"{listen!r} is not an address to listen on")
