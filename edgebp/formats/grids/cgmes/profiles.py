"""Collects a CGMES model's XML files from whatever folders and archives they come in."""

from __future__ import annotations

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from edgebp.errors import InputError

MAX_BYTES = 2 * 2**30  # of all the files, unpacked
_MAX_DEPTH = 4  # of archives in archives


class Profile(NamedTuple):
    name: str  # for messages
    content: bytes


def gather(path: Path, source: str) -> list[Profile]:
    """Return the XML files under a path. One that is there packed and unpacked is taken once."""
    try:
        found = {each.content: each for each in _Unpacker(source).of_path(path)}
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror or error}") from None
    return sorted(found.values())


def _wanted(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in (".xml", ".zip") and not path.name.startswith("._")  # macOS's


class _Unpacker:
    def __init__(self, source: str) -> None:
        self._source, self._left = source, MAX_BYTES

    def of_path(self, path: Path) -> Iterator[Profile]:
        files = {path.name: path}
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where this answers no)
            found = sorted(path.rglob("*"), key=lambda each: each.parts)  # Windows ignores case
            inside = (each for each in found if _wanted(each.name))
            files = {each.relative_to(path).as_posix(): each for each in inside if each.is_file()}
        for name, file in files.items():
            self._count(file.stat().st_size)
            yield from self._of_content(name, file.read_bytes(), 0)

    def _of_content(self, name: str, content: bytes, depth: int) -> Iterator[Profile]:
        if not name.lower().endswith(".zip"):
            yield Profile(name, content)
            return
        if depth >= _MAX_DEPTH:
            raise InputError(f"{self._source}: {name}: archives are nested too deep")
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for entry in archive.infolist():
                    if _wanted(entry.filename) and not entry.is_dir():
                        self._count(entry.file_size)
                        inner = f"{name}/{entry.filename}"
                        yield from self._of_content(inner, archive.read(entry), depth + 1)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{self._source}: not readable as CGMES: {name}: {error}") from None

    def _count(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(
                f"{self._source}: too large: the limit is {MAX_BYTES >> 30} GB, unpacked"
            )
