"""Checks the name and place of an output file, and safely replaces an earlier one."""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from edgebp.errors import EdgebpError, InputError

log = logging.getLogger("edgebp")

# The suffixes that promise a format. Any other, such as .txt or .out, leaves the choice open.
_PROMISING = re.compile(
    r"""\.( csv | tsv | json | jsonl | ndjson | geojson | xls[xmb]? | xlt[xm]? | f?ods | numbers
    | parquet | pq | feather | arrow | orc | avro | h5 | hdf5? | nc | mat | np[yz] | pkl | pickle
    | db | sqlite3? | sql | dbf | mdb | accdb | rds | rdata | dta | sav | msgpack
    | xml | html? | ya?ml | toml | md | tex | rtf | docx? | odt | pptx? | pdf
    | png | svg | jpe?g | gif | bmp | tiff? | webp | eps | zip | gz | tgz | bz2 | xz
    | zst | 7z | tar | m | rawx? | x?iidm | ucte? )""",
    re.VERBOSE,
)
# These name a descriptor that is open already, even if a regular file is behind it.
_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")
# Windows allows none of these in a name. What follows a colon would name a hidden stream of a file.
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*]')
_NO_ACCESS = (errno.EACCES, errno.EPERM, errno.EROFS)


def check_name(path: Path, suffixes: Collection[str]) -> None:
    """Raise InputError if the name promises a format other than those with these suffixes."""
    if (suffix := path.suffix.lower()) not in suffixes and _PROMISING.fullmatch(suffix):
        *first, last = suffixes
        advice = f"end the name in {', '.join(first)} or {last}"
        raise InputError(f"{path}: this cannot be written as {suffix}: {advice}")


def check_writable(path: Path) -> None:
    """Raise InputError if it is plain beforehand that no file can be written there."""
    if sys.platform == "win32":
        _check_on_windows(path)
    try:
        if path.is_dir():
            raise OSError(errno.EISDIR, "")
        place = path if path.exists() else Path(os.path.realpath(path)).parent.resolve(strict=True)
        if place != path and not place.is_dir():
            raise OSError(errno.ENOTDIR, "")
        if not os.access(place, os.W_OK):
            raise OSError(errno.EACCES, "")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {os.strerror(error.errno or 0)}") from None


def _check_on_windows(path: Path) -> None:
    """Refuse what `os.access` misses on Windows: bad names, permissions, files held open."""
    if found := _NOT_ON_WINDOWS.search(path.name):
        raise InputError(f"{path}: cannot write it: on Windows no name may have {found[0]!r}")
    try:
        if path.is_file():
            path.open("r+b").close()
    except OSError:
        cause = "it is open in another program, or read-only"
        raise InputError(f"{path}: cannot write it: {cause}") from None


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn a failure to write into an error that names the file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise EdgebpError(f"{path}: cannot write it: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield where to write, so that a file at `path` is replaced only if the block ends well.

    A new name, a device or a pipe is written directly, and so can be read while it grows. What a
    failed block wrote is kept too, and a warning says where.
    """
    check_writable(path)
    if _DESCRIPTOR.fullmatch(str(path)) or (path.exists() and not path.is_file()):
        yield path
        return
    final = path.resolve()  # a link stays one
    with blaming(path):
        written = _partial_beside(final) if final.exists() else final
    try:
        yield written
    except BaseException:
        with contextlib.suppress(OSError):  # it may never have been made
            if not written.stat().st_size:
                written.unlink()
            elif written != final:
                what = "%s is as it was, and what this run got to write is in %s"
                log.warning(what, path, written)
        raise
    if written != final:
        _move(written, final, path)


def _move(written: Path, final: Path, path: Path) -> None:
    try:
        written.replace(final)
    except OSError:  # the file is mounted, or only it can be written and not its folder
        try:
            shutil.copyfile(written, final)
        except OSError as error:  # as when Excel has opened it meanwhile
            cause = f"{error.strerror}. The results are in {written}"
            raise EdgebpError(f"{path}: cannot write it: {cause}") from None
        with blaming(path):
            written.unlink()


def _partial_beside(path: Path) -> Path:
    """Create an empty file with the same suffix and permissions, under a name that is free."""
    # Not by `mkstemp`, which on Windows tries two billion names in a folder that denies access.
    partial = path.with_name(f"{path.stem:.50}.partial-{os.urandom(4).hex()}{path.suffix}")
    try:
        partial.touch(0o600, exist_ok=False)
    except OSError as error:
        if error.errno not in _NO_ACCESS:
            raise
        (partial := Path(tempfile.gettempdir(), partial.name)).touch(0o600, exist_ok=False)
    with contextlib.suppress(OSError):  # not every file system has permissions
        shutil.copymode(path, partial)
    return partial
