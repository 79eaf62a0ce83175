"""What POSIX and Windows do differently to a folder. The files' contents are the same on both."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from edgebp.errors import EdgebpError, InputError
from edgebp.formats.text import flush_to_disk

_LOCK = ".edgebp-lock"
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def check_folder_name(name: str) -> None:
    if sys.platform == "win32" and _WINDOWS_DEVICE.fullmatch(name):
        raise InputError(f"Windows allows no folder named {name}: choose another name")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. They wait for their turn, or on Windows are refused."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            import msvcrt

            # A folder cannot be locked. This file goes when it is closed, even by a kill.
            descriptor = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT | os.O_TEMPORARY)
            stack.callback(os.close, descriptor)
            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            except PermissionError:
                raise EdgebpError(f"{folder}: another run is under way") from None
            stack.callback(msvcrt.locking, descriptor, msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def flush(paths: Iterable[Path]) -> None:
    """Flush these files' contents and these folders' entries, so that they outlast a power cut."""
    with ThreadPoolExecutor(16) as pool:  # A file system serves those that wait together.
        list(pool.map(flush_to_disk, paths))


def keep_owner(path: Path, was: os.stat_result) -> None:
    """Give a file the owner and the group of the one that it replaces, as far as this user may."""
    if sys.platform != "win32":
        with contextlib.suppress(PermissionError):
            os.chown(path, was.st_uid if os.geteuid() == 0 else -1, was.st_gid)


def give_to_mosquitto(path: Path) -> None:
    """Let a Mosquitto that root starts read the file: it first becomes the user of its name."""
    if sys.platform != "win32" and os.geteuid() == 0:
        with contextlib.suppress(LookupError, PermissionError):
            shutil.chown(path, "mosquitto", "mosquitto")
