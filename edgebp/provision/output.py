"""The output folder, which a run changes wholly or not at all.

A run commits by storing the register with one more key, `unfinished`, which holds its journal. The
next run replays any journal that it finds, and an earlier release refuses such a register. The key
goes only once the user has been told which bundles to hand out.

The whole folder must be on one file system, since files are renamed into place. Repeating a
`--renew` that was interrupted after its commit issues one more key.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import os
import shutil
import signal
import tempfile
import threading
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from edgebp.errors import EdgebpError, InputError
from edgebp.provision.devices import REGIONAL, Device, broker
from edgebp.provision.journal import Journal, outermost_new
from edgebp.provision.system import flush, give_to_mosquitto, keep_owner, locked

log = logging.getLogger("edgebp")

VERSION = 1
AUTHORITY = "authority"
_REGISTER = f"{AUTHORITY}/register.json"
_STAGING = ".edgebp-staging-"
_FINAL_REGISTER = ".register.json"  # in the staging folder, so that finishing needs no free space
_NOTICE = "_UNFINISHED.txt"  # No device's name starts with an underscore.
_ADVICE = "run `edgebp provision` again before you copy or edit anything here"
# A bundle cannot be installed or started without these.
_CONFIGURATIONS = ("agent.toml", "monitor.toml", "gateway.toml", "acl", "mosquitto.conf")


class File(NamedTuple):
    content: bytes
    secret: bool = False  # only its owner may read it, and no hash or old copy of it is kept
    confidential: bool = False  # only its owner may read it

    @property
    def private(self) -> bool:
        return self.secret or self.confidential


Files = dict[str, File]  # by relative path


@dataclass
class Register:
    """The record of what earlier runs have issued, revoked and written in the folder."""

    login: str = ""  # the `kind` of the issuer
    brokers: list[str] = field(default_factory=list)
    members: list[str] = field(default_factory=list)  # the fleet's identities now
    issued: dict[str, list[str]] = field(default_factory=dict)  # their serials or password hashes
    barred: list[str] = field(default_factory=list)  # identities revoked, and not renewed since
    revoked: dict[str, int] = field(default_factory=dict)  # Unix time, by serial
    written: dict[str, str] = field(default_factory=dict)  # each file's hash, to notice edits
    regions: dict[str, str] = field(default_factory=dict)  # their brokers, by name


class Output:
    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        """Read the folder's register. `stack` is closed when the run is over."""
        self.folder, self._stack = folder, stack
        self.register = Register()
        # These two are for the user's report, and include those of an interrupted run.
        self.changed: list[str] = []
        self.changes_over = False
        self.journal: Journal | None = None
        if (stored := self.read(_REGISTER)) is not None:
            try:
                fields = json.loads(stored)
                version = fields.pop("version")
                if version == VERSION:
                    if left := fields.pop("unfinished", None):
                        self.journal = Journal(**left["journal"])
                        self.changed, self.changes_over = left["changed"], left["changes_over"]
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
        """Return the keys of a TOML file in the folder, or none if it is absent or damaged."""
        try:
            return tomllib.loads((self.read(name) or b"").decode())
        except ValueError:
            return {}

    @staticmethod
    def hashes(files: Mapping[str, File]) -> dict[str, str]:
        return {name: _hash(file.content) for name, file in files.items() if not file.secret}

    def bundles(self, names: Sequence[str]) -> list[str]:
        """Return the folders of those members of the fleet that hold any of these paths."""
        touched = {parent.as_posix() for name in names for parent in Path(name).parents}
        members = [*map(Device.identified, self.register.members), broker(0)]
        return [each for each in dict.fromkeys(d.folder for d in members) if each in touched]

    def commit(
        self,
        files: Mapping[str, File],
        check: Callable[[Path], object] = lambda staged: None,
        removed: Sequence[str] = (),
    ) -> None:
        """Write these files, remove those folders, and store the register.

        First `check` gets a folder with all the files. If it raises, nothing changes.
        """
        changed, edited = self._differences(files)
        self.register.written |= self.hashes(files)
        self.changed = [*self.changed, *changed]
        staged = Path(tempfile.mkdtemp(prefix=_STAGING, dir=self.folder))
        for name, file in files.items():
            self._stage(staged, name, file)
        check(staged)

        copies = {name: self._name_for_edited(name) for name in edited}
        named = (f"{b}/{n}" for b in self.bundles([*changed, *removed]) for n in _CONFIGURATIONS)
        configurations = [
            name
            for name in named
            if (self.folder / name).is_file()
            or (name in files and (self.folder / name).parent.exists())
        ]
        for name, copy in [*copies.items(), *((n, n) for n in configurations if n not in files)]:
            kept = files.get(name, File(b""))._replace(content=(self.folder / name).read_bytes())
            self._stage(staged, copy, kept, like=name)
        others = {*changed, *copies.values()} - {*configurations}
        moved = sorted({outermost_new(self.folder, name) for name in others})
        self._commit(Journal(staged.name, moved, list(removed), configurations))

        for name, copy in copies.items():
            log.warning(
                "%s had been edited: that version is now %s", self.folder / name, Path(copy).name
            )
        for name, file in files.items():
            if file.private:
                _make_private(self.folder, name)

    def recover(self) -> None:
        """Complete the run that was interrupted after its commit, if there was one."""
        if self.journal:
            if not (self.folder / self.journal.staging).is_dir():
                raise InputError(
                    f"{self.folder / self.journal.staging}: missing, with the files of a run that "
                    f"was interrupted: put it back, or restore a backup of {self.folder}"
                )
            log.warning("%s: the last run was interrupted, and is completed first", self.folder)
            flush([self.folder, self.folder / AUTHORITY])
            with _uninterrupted():
                self.journal.replay(self.folder)

    def finish(self) -> None:
        """Take the journal out of the register."""
        if self.journal:
            (self.folder / self.journal.staging / _FINAL_REGISTER).replace(self.folder / _REGISTER)
            flush([self.folder / AUTHORITY])
            self.journal = None

    def tidy(self) -> None:
        """Remove whatever this run or an earlier one has staged and no journal needs."""
        needed = False
        for staged in self.folder.glob(f"{_STAGING}*"):
            # The register of a committed run may have been taken away for safe keeping.
            committed = (staged / _FINAL_REGISTER).exists() and not (staged / _REGISTER).exists()
            named = self.journal and staged.name == self.journal.staging
            if named or (committed and self._first_run):
                needed = True
            else:
                shutil.rmtree(staged)
        if not needed and not self.journal:
            (self.folder / _NOTICE).unlink(missing_ok=True)

    def _differences(self, files: Mapping[str, File]) -> tuple[list[str], list[str]]:
        """Return the files that would change, and those of them that the user has edited."""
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
        return changed, edited

    def _name_for_edited(self, name: str) -> str:
        names = (f"{name}.edited-{number}" for number in count(1))
        return next(each for each in names if not (self.folder / each).exists())

    def _commit(self, journal: Journal) -> None:
        staged = self.folder / journal.staging
        fields = {"version": VERSION, **asdict(self.register)}
        if not fields["regions"]:  # so that commit fb43608, which knows none, can still read it
            del fields["regions"]
        report = {"changed": self.changed, "changes_over": self.changes_over}
        unfinished = {"unfinished": {"journal": asdict(journal), **report}}
        for name, stored in (_REGISTER, fields | unfinished), (_FINAL_REGISTER, fields):
            self._stage(staged, name, File(json.dumps(stored, indent=1).encode(), True), _REGISTER)
        (self.folder / _NOTICE).write_bytes(f"The last run has not finished: {_ADVICE}.\n".encode())
        flush([staged / _FINAL_REGISTER, staged / _REGISTER, staged / AUTHORITY, staged])
        journal.prepare(self.folder)

        self._stack.enter_context(_uninterrupted())
        register = outermost_new(self.folder, _REGISTER)
        (staged / register).replace(self.folder / register)
        self.journal, self._first_run = journal, False
        flush([(self.folder / register).parent])
        journal.replay(self.folder)

    def _stage(self, staged: Path, name: str, file: File, like: str = "") -> None:
        """Write a file with the owner and mode of the one that it replaces, or of `like`."""
        path, old = staged / name, self.folder / (like or name)
        for parent in reversed(Path(name).parents):
            if not (staged / parent).is_dir():
                (staged / parent).mkdir()
                (staged / parent).chmod(0o700 if parent == Path(AUTHORITY) else 0o755)
        path.write_bytes(file.content)  # Nobody else can enter the staging folder.
        was = old.stat() if old.exists() else None
        path.chmod(was.st_mode & 0o777 if was else 0o644)
        if was:
            keep_owner(path, was)
        if file.private:
            _make_private(staged, name)


def _make_private(folder: Path, name: str) -> None:
    (folder / name).chmod(0o600)
    top, *below = Path(name).parts
    if Device.identified(top).role == "broker" or (top == REGIONAL and below[1:]):
        give_to_mosquitto(folder / name)


@contextlib.contextmanager
def opened(folder: Path) -> Iterator[Output]:
    """Open the folder for one run, which should report its outcome before it leaves the block.

    The folder is locked, since two runs at once could each lose the other's revocation.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: not a folder")
    output = None
    try:
        with contextlib.ExitStack() as stack:
            if created := [path for path in (folder, *folder.parents) if not path.exists()]:
                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(_remove_if_empty, folder)
                flush(path.parent for path in created if os.access(path.parent, os.R_OK))
            stack.enter_context(locked(folder))
            output = Output(folder, stack)
            try:
                output.tidy()
                output.recover()
                yield output
                output.finish()
            finally:
                with contextlib.suppress(OSError):  # The next run tidies too.
                    output.tidy()
    except OSError as error:
        cause = f"{error.filename or folder}: {str(error.strerror).lower()}"
        if output and output.journal:
            cause += f"\n{folder} is unfinished: {_ADVICE}"
        raise EdgebpError(cause) from error


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C and SIGTERM in the block, since a run that has committed is best finished."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        yield


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
