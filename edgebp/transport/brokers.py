"""The keys of a configuration file that say where the brokers are, and how to get in."""

from __future__ import annotations

from dataclasses import replace

from edgebp.formats.settings import Section
from edgebp.transport.credentials import Credentials
from edgebp.transport.mqtt import Address

_TLS_KEYS = ("ca", "certificate", "key")
_FILE_KEYS = (*_TLS_KEYS, "password_file")
BROKER_KEYS = ("broker", *_FILE_KEYS, "username")


def read_brokers(file: Section, override: str | None = None) -> tuple[Address, ...]:
    """Return the file's brokers, the best first, or `override`, with the file's credentials."""
    addresses = [Address.parse(override)] if override else _addresses(file)
    plain = [address for address in addresses if not address.tls]
    for_tls = [key for key in _TLS_KEYS if key in file]
    if plain and for_tls:  # One line for them all, since they have one remedy.
        file.refuse(for_tls[0], f"this is for TLS, which {plain[0]} is not: write mqtts://")
    credentials = _credentials(file)
    # A faulty file should stop the agent now, and not fail each attempt to connect.
    with file.blaming("password_file"):
        credentials.password()
    if credentials.ca:
        with file.blaming("ca"):
            Credentials(credentials.ca).tls_context()
    if credentials.certificate and credentials.key:
        with file.blaming("key"):
            replace(credentials, ca=credentials.ca if file.sound("ca") else None).tls_context()
    return tuple(replace(address, credentials=credentials) for address in addresses)


def check_names_a_file(file: Section, key: str) -> None:
    """Refuse a key that is set but names no file. The value is never quoted: it may be a secret."""
    name = file.table.get(key, "")
    if not isinstance(name, str) or not name.isprintable():
        file.refuse(key, "must be the name of a file, in quotes, with / between folders")
    elif key in file and not _exists(file, name):
        file.refuse(key, f"names no file (the name is relative to {file.path.parent})")


def _addresses(file: Section) -> list[Address]:
    if not file.sound("broker"):  # It is missing or misspelt, so the default is not what is meant.
        return []
    # Checked here, since the usual message would quote the value, and a URL can hold a password.
    given = file.table.get("broker", "mqtt://127.0.0.1")
    urls = given if isinstance(given, list) else [given]
    if not all(isinstance(url, str) for url in urls):
        file.refuse("broker", "must be text in quotes, or a list of addresses")
    elif not urls:
        file.refuse("broker", "the list is empty")
    addresses = []
    for url in urls:
        if isinstance(url, str):
            with file.blaming("broker"):
                addresses.append(Address.parse(url))
    return addresses


def _credentials(file: Section) -> Credentials:
    for key in _FILE_KEYS:
        check_names_a_file(file, key)
    for key, other in ("certificate", "key"), ("key", "certificate"), ("password_file", "username"):
        if key in file and not file.text(other):
            file.refuse(other, f"missing, though {key} is set")
    ca, certificate, private_key, password_file = map(file.file, _FILE_KEYS)
    return Credentials(ca, certificate, private_key, file.text("username") or None, password_file)


def _exists(file: Section, name: str) -> bool:
    try:
        return (file.path.parent / name).is_file()
    except OSError as error:
        return isinstance(error, PermissionError)  # Reading it will say so.
