"""What the ways of logging in have in common."""

from __future__ import annotations

from typing import Protocol

from edgebp.provision.devices import Device
from edgebp.provision.output import Files

CERTIFICATES = "certificates"  # the authority's kind, known here without importing cryptography


class Issuer(Protocol):
    """It records all that it issues in the output's register."""

    kind: str

    def settings(self, device: Device) -> dict[str, str]:
        """The keys of the device's configuration that name its credentials."""

    def issue(self, device: Device, *, renew: bool = False) -> Files:
        """Its credentials. Those in its bundle are kept, unless `renew` replaces them."""

    def conclude(self) -> Files:
        """After all devices: what the brokers need in order to know them, and its own files."""
