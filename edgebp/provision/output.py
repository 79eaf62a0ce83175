"""The output folder. New files are staged and checked before any old one is replaced."""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import os
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from edgebp.errors import EdgebpError, InputError
from edgebp.provision.devices import REGIONAL, Device

log = logging.getLogger("edgebp")

VERSION = 1
AUTHORITY = "authority"
_REGISTER = f"{AUTHORITY}/register.json"


class File(NamedTuple):
    content: bytes
    secret: bool = False


Files = dict[str, File]  # by relative path


@dataclass
class Register:
    """What one run must know of those before it."""

    login: str = ""  # the `kind` of the issuer
    brokers: list[str] = field(default_factory=list)
    members: list[str] = field(default_factory=list)  # the fleet's identities now
    issued: dict[str, list[str]] = field(default_factory=dict)  # their serials or password hashes
    barred: list[str] = field(default_factory=list)  # identities revoked, and not renewed since
    revoked: dict[str, int] = field(default_factory=dict)  # Unix time, by serial
    written: dict[str, str] = field(default_factory=dict)  # each file's hash, to notice edits
    regions: dict[str, str] = field(default_factory=dict)  # their brokers, by name


class Output:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.register = Register()
        if (stored := self.read(_REGISTER)) is not None:
            try:
                fields = json.loads(stored)
                version = fields.pop("version")
                if version == VERSION:
                    self.register = Register(**fields)
            except (ValueError, TypeError, LookupError, AttributeError):
                raise InputError(f"{folder / _REGISTER}: damaged: restore a backup") from None
            if version != VERSION:
                cause = f"this edgebp reads version {VERSION}, not {version}"
                raise InputError(f"{folder / _REGISTER}: {cause}")
        self._first_run = stored is None

    def read(self, name: str) -> bytes | None:
        try:
            return (self.folder / name).read_bytes()
        except FileNotFoundError:
            return None

    def settings(self, name: str) -> dict[str, Any]:
        """Those of a TOML file that is there, if it can be read."""
        try:
            return tomllib.loads((self.read(name) or b"").decode())
        except ValueError:
            return {}

    @staticmethod
    def hashes(files: Mapping[str, File]) -> dict[str, str]:
        return {name: _hash(file.content) for name, file in files.items() if not file.secret}

    def commit(
        self, files: Mapping[str, File], check: Callable[[Path], object] = lambda staged: None
    ) -> list[str]:
        """`check` gets a folder with all the files, and may raise. Returns those that changed."""
        changed, edited = [], []
        for name, file in files.items():
            old = self.read(name)
            if old is not None and self._first_run:
                raise InputError(
                    f"{self.folder / name} exists, but {self.folder / _REGISTER} does not: "
                    f"put the {AUTHORITY} folder back, or choose another --out"
                )
            if old != file.content:
                changed.append(name)
                if old and not file.secret and _hash(old) != self.register.written.get(name):
                    edited.append(name)
        self.register.written |= self.hashes(files)
        fields = asdict(self.register)
        if not fields["regions"]:  # so that the older release, which knows none, can still read it
            del fields["regions"]
        register = json.dumps({"version": VERSION, **fields}, indent=1)
        with tempfile.TemporaryDirectory(prefix=".staging-", dir=self.folder) as temporary:
            staged = Path(temporary)
            for name, file in {**files, _REGISTER: File(register.encode(), True)}.items():
                _write(staged, name, file)
            check(staged)
            for name in edited:
                self._set_aside(name)
            # The authority goes first, so that no certificate exists which it could not revoke.
            for name in sorted([*changed, _REGISTER], key=lambda n: not _is_authoritys(n)):
                _make_folders(self.folder, name)
                (staged / name).replace(self.folder / name)
        for name, file in files.items():
            if file.secret:
                (self.folder / name).chmod(0o600)
        return changed

    def _set_aside(self, name: str) -> None:
        copies = (self.folder / f"{name}.edited-{number}" for number in count(1))
        copy = next(path for path in copies if not path.exists())
        shutil.copy2(self.folder / name, copy)
        log.warning("%s had been edited: that version is now %s", self.folder / name, copy.name)


@contextlib.contextmanager
def opened(folder: Path) -> Iterator[Output]:
    """Locked, since two runs at once could each lose the other's revocation."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: not a folder")
    try:
        with contextlib.ExitStack() as stack:
            if not folder.exists():
                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(_remove_if_empty, folder)
            if sys.platform != "win32":
                import fcntl

                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield Output(folder)
    except OSError as error:
        raise EdgebpError(f"{error.filename or folder}: {str(error.strerror).lower()}") from error


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _is_authoritys(name: str) -> bool:
    return name.startswith(f"{AUTHORITY}/")


def _make_folders(root: Path, name: str) -> None:
    for parent in reversed(Path(name).parents):
        if not (root / parent).is_dir():
            (root / parent).mkdir()
            (root / parent).chmod(0o700 if _is_authoritys(name) else 0o755)


def _write(root: Path, name: str, file: File) -> None:
    _make_folders(root, name)
    path = root / name
    path.write_bytes(file.content)  # Nobody else can enter the staging folder.
    path.chmod(0o600 if file.secret else 0o644)
    top, *below = Path(name).parts
    for_broker = Device.identified(top).role == "broker" or (top == REGIONAL and below[1:])
    if file.secret and for_broker and sys.platform != "win32" and os.geteuid() == 0:
        # Started by root, Mosquitto becomes this user before it reads its key.
        with contextlib.suppress(LookupError, PermissionError):
            shutil.chown(path, "mosquitto", "mosquitto")
