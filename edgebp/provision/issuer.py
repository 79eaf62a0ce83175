"""The interface of the ways of logging in: by certificate or by password."""

from __future__ import annotations

from typing import Protocol

from edgebp.provision.devices import Device
from edgebp.provision.output import Files

CERTIFICATES = "certificates"  # the authority's kind, known here without importing cryptography


class Issuer(Protocol):
    """A source of credentials, which records all that it issues in the output's register."""

    kind: str

    def settings(self, device: Device) -> dict[str, str]:
        """Return the keys of the device's configuration that name its credentials."""

    def issue(self, device: Device, *, renew: bool = False) -> Files:
        """Return the device's credentials. Those in its bundle are kept, unless `renew` is set."""

    def conclude(self) -> Files:
        """Return the issuer's own files, and those by which brokers know devices. Call it last."""
