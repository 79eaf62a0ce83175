"""Keeps the fleet's last few plans in each bundle, so that devices can be updated one by one."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import tomli_w

from edgebp.errors import InputError
from edgebp.formats.settings import SettingsFile
from edgebp.protocol.plan import Plan
from edgebp.provision import contents
from edgebp.provision.devices import MONITOR, Device
from edgebp.provision.order import MONITORS_FILE
from edgebp.provision.output import File, Files, Output
from edgebp.runtime.config import VERSION, read_plan
from edgebp.runtime.earlier import FOLDER, INDEX, earlier_files, index_of
from edgebp.transport.brokers import BROKER_KEYS

log = logging.getLogger("edgebp")

MOST_KEPT = 3

_OF_THE_NEWEST = *BROKER_KEYS, "state", "outputs"  # whichever plan a device runs


class EarlierPlans:
    """The plans to keep beside the new one, which the monitor's configuration in `files` gives."""

    def __init__(self, output: Output, files: Files) -> None:
        self._output, path = output, output.folder / MONITORS_FILE
        self.last: Plan | None = None  # the folder's plan so far, if this run has another
        self.regrouped = True  # unless the forecast is known to have the same buses and groups
        self._kept: dict[str, Path] = {}
        self._files = files
        self.dropped: list[str] = []  # the folders of plans that `files` has not kept
        if not output.register.members:
            return
        new = self._new
        try:
            last, older = _plan_at(path), earlier_files(path)
        except InputError as error:
            log.warning("the last plan is not kept, so update all devices together: %s", error)
            return
        self.regrouped = last.prior.forecast != new.prior.forecast
        if last.grid.name != new.grid.name:
            log.warning("with another grid name this is another fleet: update all devices together")
            return
        self.last = last if last.fingerprint != new.fingerprint else None
        known = {last.fingerprint_hex: path} | older
        known.pop(new.fingerprint_hex, None)
        self._kept = dict(list(known.items())[:MOST_KEPT])

    @cached_property
    def _new(self) -> Plan:
        return _plan_in(self._files)

    def plans(self) -> list[Plan]:
        """Return the new plan, and those that are kept."""
        last = {self.last.fingerprint_hex: self.last} if self.last else {}
        return [self._new, *(last.get(plan) or _plan_at(path) for plan, path in self._kept.items())]

    def files(self, members: Iterable[Device]) -> Files:
        files = Files()
        for device in (each for each in members if each.role in ("agent", "monitor")):
            folder, copies = self._output.folder / device.folder, Files()
            if self.last and device.identity in self._output.register.members:
                copies = self._present_bundle(device, f"{FOLDER}/{self.last.fingerprint_hex}")
            paths = {plan: f"{FOLDER}/{plan}/{device.role}.toml" for plan in self._kept}
            held = [p for p, path in paths.items() if path in copies or (folder / path).is_file()]
            if held or (folder / INDEX).exists():
                copies[INDEX] = File(index_of(held))
            files |= {f"{device.folder}/{name}": file for name, file in copies.items()}
            named = folder.glob(f"{FOLDER}/{'[0-9a-f]' * 8}")
            found = sorted(path.name for path in named if path.is_dir() and not path.is_symlink())
            self.dropped += (f"{device.folder}/{FOLDER}/{p}" for p in found if p not in held)
        return files

    def _present_bundle(self, device: Device, into: str) -> Files:
        """Return a copy of a device's configuration and files, less what no plan changes."""
        output, name = self._output, f"{device.role}.toml"
        given = output.settings(f"{device.folder}/{name}")
        settings = {key: given[key] for key in given if key not in _OF_THE_NEWEST}
        files = {f"{into}/{name}": File(tomli_w.dumps(settings).encode())} if given else {}
        for named, secret in contents.files_named(settings):
            if Path(named).name == named and (output.folder / device.folder / named).is_file():
                content = output.read(f"{device.folder}/{named}") or b""
                files[f"{into}/{named}"] = File(content, secret)
        return files


def _plan_at(path: Path) -> Plan:
    with contents.quiet(), SettingsFile(path, None, version=VERSION) as file:
        plan = read_plan(file).plan
    assert plan
    return plan


def _plan_in(files: Files) -> Plan:
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            if Path(name).parent == Path(MONITOR.folder):
                Path(folder, Path(name).name).write_bytes(file.content)
        try:
            return _plan_at(Path(folder, Path(MONITORS_FILE).name))
        except InputError as error:
            lines = (line.split("monitor.toml: ")[-1] for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None
