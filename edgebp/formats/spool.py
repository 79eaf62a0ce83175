"""Temporary storage for long files."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterator

from edgebp.errors import EdgebpError

IN_MEMORY_BYTES = 1 << 20


class Spool:
    """Bytes kept in memory, or on disk if many: written once, then read by any number at once."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, data: bytes | bytearray) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise EdgebpError(
                f"cannot write a temporary file: {error.strerror} (set TMPDIR to another folder)"
            ) from None

    def blocks(self, size: int) -> Iterator[bytes]:
        at = 0
        while True:
            self._file.seek(at)
            if not (block := self._file.read(size)):
                return
            at += len(block)
            yield block
