"""What the name of an output file promises, and how an earlier file of that name is replaced."""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import re
import shutil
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


def check_name(path: Path, suffixes: Collection[str]) -> None:
    """Raise InputError if the name promises a format other than those with these suffixes."""
    if (suffix := path.suffix.lower()) not in suffixes and _PROMISING.fullmatch(suffix):
        *first, last = suffixes
        advice = f"end the name in {', '.join(first)} or {last}"
        raise InputError(f"{path}: this cannot be written as {suffix}: {advice}")


def check_writable(path: Path) -> None:
    """Raise InputError if it is plain beforehand that no file can be written there."""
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
        if not (written.exists() and written.stat().st_size):
            written.unlink(missing_ok=True)
        elif written != final:
            log.warning("%s is as it was, and what this run got to write is in %s", path, written)
        raise
    if written != final:
        with blaming(path):
            try:
                written.replace(final)
            except OSError:  # the file is mounted, or only it can be written and not its folder
                shutil.copyfile(written, final)
                written.unlink()


def _partial_beside(path: Path) -> Path:
    """Create an empty file with the same suffix and permissions, under a name that is free."""
    folder = path.parent if os.access(path.parent, os.W_OK) else None
    descriptor, name = tempfile.mkstemp(path.suffix, f"{path.stem:.50}.partial-", folder)
    os.close(descriptor)
    with contextlib.suppress(OSError):  # not every file system has permissions
        shutil.copymode(path, name)
    return Path(name)
