"""What a fleet was provisioned with, so that the run can be repeated."""

from __future__ import annotations

import hashlib
import json
import logging
import ntpath
import os
import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.forecast import is_a_shape
from edgebp.formats.grids.load import BUILT_IN
from edgebp.protocol.plan import Rules
from edgebp.provision import devices
from edgebp.provision.devices import MONITOR
from edgebp.provision.output import AUTHORITY, File, Files, Output
from edgebp.provision.passwords import Passwords, SharedPassword
from edgebp.transport.mqtt import Address

log = logging.getLogger("edgebp")

VERSION = 1
DAYS = 3650
MONITORS_FILE = f"{MONITOR.folder}/monitor.toml"  # which has all that the fleet shares

# Beside the register, since commit fb43608 would take another key in that for damage.
_RECORD = f"{AUTHORITY}/order.json"
_SETTINGS = (
    *("model", "model_error", "zero_injection", "history", "grid_name", "forecast", "timezone"),
    *(rule.name for rule in fields(Rules)),
)
_FILES = ("grid", "assignment", "password_file", "ca")


@dataclass(frozen=True, kw_only=True)
class Order:
    """The options of `edgebp provision`."""

    grid: str
    brokers: Sequence[str] = ()  # none keeps those of the last run
    assignment: str | None = None
    bundled: bool = False  # the assignment is known only from the bundles
    settings: Mapping[str, Any] = field(default_factory=dict)  # keys for every agent's file
    listen: str | None = None
    days: float = DAYS
    passwords: bool = False
    username: str | None = None  # of one account for all devices
    password_file: str | None = None
    ca: str | None = None

    def overridden(self, given: Mapping[str, Any]) -> Order:
        settings = {**self.settings, **given.get("settings", {})}
        for key in ("model_error", "resolution"):
            if not settings.get(key):  # Earlier releases refuse the key, even with 0.
                settings.pop(key, None)
        if "timezone" in settings and "forecast" not in settings:
            raise InputError("--timezone is for a forecast's times: give --forecast too")
        bundled = self.bundled and "assignment" not in given
        return replace(self, **{**given, "settings": settings, "bundled": bundled})

    def record(self, output: Output, files: Files) -> Files:
        """Return the file that records this order, for the run that writes `files`."""
        order = _with_paths(asdict(self), lambda path: str(Path(path).absolute()))
        about = {"folder": str(output.folder.absolute()), "wrote": _digest(output, files)}
        text = json.dumps({"version": VERSION, **about, "order": order}, indent=1)
        return {_RECORD: File(text.encode(), True)}


def last_order(output: Output) -> Order:
    if not output.register.login:
        raise InputError(f"{output.folder}: no fleet has been provisioned here: give a GRID")
    if (stored := output.read(_RECORD)) is not None:
        try:
            record = json.loads(stored)
            if record["version"] != VERSION:
                cause = f"this edgebp reads version {VERSION}, not {record['version']}"
                raise InputError(f"{output.folder / _RECORD}: {cause}")
            # If it differs, commit fb43608 has been run here since.
            if record["wrote"] == _digest(output, {}):
                was = record["folder"]
                given = _with_paths(record["order"], lambda p: _found(p, was, output.folder))
                return Order(**given)
        except (ValueError, TypeError, LookupError, AttributeError):
            cause = "damaged: remove it, and the bundles will be read instead"
            raise InputError(f"{output.folder / _RECORD}: {cause}") from None
    log.warning(
        "%s has no record of its last run, so its grid and assignment are read from its bundles: "
        "give --grid and --assign to read your own files",
        output.folder,
    )
    return _from_bundles(output)


def tables_in(settings: Mapping[str, Any]) -> list[str]:
    """Return the keys of a fleet's settings that name a table of the user's."""
    named = [key for key in ("history", "forecast") if key in settings]
    return [key for key in named if key == "history" or not is_a_shape(settings[key])]


def _with_paths(order: dict[str, Any], convert: Callable[[str], str]) -> dict[str, Any]:
    paths = {k: order[k] for k in _FILES if order[k] and (k != "grid" or order[k] not in BUILT_IN)}
    tables = {key: convert(order["settings"][key]) for key in tables_in(order["settings"])}
    converted = {key: convert(path) for key, path in paths.items()}
    return order | converted | {"settings": order["settings"] | tables}


def _found(path: str, was: str, folder: Path) -> str:
    """Find an input of a folder that may have moved, with it or without, even to another system."""
    writer = posixpath if was.startswith("/") else ntpath
    try:
        steps = writer.relpath(path, was).split(writer.sep)
    except ValueError:  # on another drive
        return path
    along = Path(os.path.normpath(folder.absolute().joinpath(*steps)))
    return str(along) if along.exists() else path


def _digest(output: Output, files: Files) -> str:
    """Return a hash of all that an order has put in the folder, once `files` are written too."""
    written = output.register.written | output.hashes(files)
    listed = [pair for pair in sorted(written.items()) if not pair[0].endswith((".crt", ".pem"))]
    return hashlib.sha256(json.dumps(listed).encode()).hexdigest()[:16]


def _from_bundles(output: Output) -> Order:
    register, shared = output.register, output.settings(MONITORS_FILE)
    if "grid" not in shared:
        raise InputError(f"{output.folder / MONITORS_FILE}: missing or damaged: give a GRID")

    def beside(key: str) -> str | None:
        return str(output.folder / MONITOR.folder / shared[key]) if key in shared else None

    settings = {key: value for key, value in shared.items() if key in _SETTINGS}
    configuration = output.read(f"{devices.broker(0).folder}/mosquitto.conf") or b""
    listener = re.search(r"^listener \d+ (\S+)", configuration.decode(errors="replace"), re.M)
    own_host = listener and listener[1] == Address.parse(register.brokers[0]).host
    one_account = register.login == SharedPassword.kind
    return Order(
        grid=shared["grid"] if shared["grid"] in BUILT_IN else str(beside("grid")),
        bundled=True,
        settings=settings | {key: beside(key) for key in tables_in(shared)},
        listen=listener[1] if listener and not own_host else None,
        passwords=register.login == Passwords.kind,
        username=shared["username"] if one_account else None,
        password_file=beside("password_file") if one_account else None,
        ca=beside("ca") if "username" in shared else None,
    )
