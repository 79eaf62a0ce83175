"""The keys of a configuration file that say where the brokers are, and how to get in."""

from __future__ import annotations

from edgebp.grid.settings import Section
from edgebp.transport.mqtt import Address

BROKER_KEYS = ("broker",)


def read_brokers(file: Section, override: str | None = None) -> tuple[Address, ...]:
    """In order of preference. `override` is an address in place of the file's."""
    if override:
        return (Address.parse(override),)
    if isinstance(file.table.get("broker"), list):
        urls = file.items("broker", "addresses", str)
    else:
        urls = [file.text("broker", "mqtt://127.0.0.1")]
    if not urls:
        raise file.fault("broker", "the list is empty")
    with file.blaming("broker"):
        return tuple(map(Address.parse, urls))
