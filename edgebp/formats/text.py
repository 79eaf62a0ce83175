"""The one place where a user's text file is opened and decoded, or replaced whole."""

from __future__ import annotations

import codecs
import contextlib
import errno
import os
import re
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from edgebp.errors import InputError

_BLOCK_BYTES = 1 << 18
_SAMPLE = 4096  # enough of a file's start to tell its encoding, and text from binary

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BINARY_FORMATS = {
    rb"PK\x03\x04": "an .xlsx workbook or another zip archive: save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an .xls workbook: save it as CSV",
    rb"MATLAB \d\.\d MAT-file": "a binary .mat file: save it as text (a case, with savecase as .m)",
    rb"\x1f\x8b": "compressed with gzip: unpack it",
    rb"%PDF-": "a PDF document, not plain text",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")

# What `surrogateescape` leaves for each byte that is not UTF-8, as Windows-1252 reads that byte.
_LEGACY = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_text(path: Path, *, limit_bytes: int) -> str:
    """Return the text of a file or pipe, with LF line endings, or raise a one-line InputError."""
    return "".join(decoded(path, blocks(path, limit_bytes)))


def blocks(path: Path, limit_bytes: int) -> Iterator[bytes]:
    """Yield the bytes of a file or pipe in blocks, or raise InputError beyond the limit."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where this answers no)
        raise InputError(f"{path}: this is a folder, not a file")
    try:
        with path.open("rb") as file:
            # A pipe states no size, so the count of what arrives bounds it instead.
            stated, size = os.fstat(file.fileno()).st_size, 0
            while stated <= limit_bytes and (block := file.read(_BLOCK_BYTES)):
                if (size := size + len(block)) > limit_bytes:
                    break
                yield block
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{path}: cannot be read: {cause.lower()}") from None
    if max(stated, size) > limit_bytes:
        shown = f"{limit_bytes >> 20} MB" if limit_bytes >= 1 << 20 else f"{limit_bytes} bytes"
        raise InputError(f"{path}: too large: the limit is {shown}")


def decoded(path: Path, data: Iterator[bytes]) -> Iterator[str]:
    """Yield the text of each block, whatever its encoding and line endings. Refuse binary data."""
    first = next(data, b"")
    for signature, description in _BINARY_FORMATS.items():
        if re.match(signature, first):
            raise InputError(f"{path}: this is {description}")
    binary = InputError(f"{path}: this is a binary file, not text")
    if first and not first.strip(b"\0"):
        raise binary
    held, padded = "", False
    for number, piece in enumerate(_decode(path, first, data)):
        # Joined files keep a byte-order mark each; DOS tools and loggers pad the end.
        text = piece.replace("\ufeff", "").rstrip("\x00\x1a")
        if (padded and text) or "\0" in text or (number == 0 and _is_binary(text)):
            raise binary
        padded |= "\0" in piece
        text = held + text
        held = "\r" * (text.endswith("\r") + text.endswith("\r\r"))  # a line ending may go on
        yield _with_plain_endings(text.removesuffix(held))
    yield _with_plain_endings(held)


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file so that a power cut leaves it whole, and new once this has returned."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    with contextlib.suppress(PermissionError):  # A folder may be writable and not readable.
        flush_to_disk(path.parent)


def flush_to_disk(path: Path) -> None:
    """Make a file's contents, or a folder's entries, outlast a power cut."""
    windows = sys.platform == "win32"  # It opens no folder, and flushes only what it may write.
    if windows and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some cannot flush a folder.
            raise
    finally:
        os.close(descriptor)


def _with_plain_endings(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(path: Path, first: bytes, rest: Iterator[bytes]) -> Iterator[str]:
    wide = _wide_encoding(first[:_SAMPLE])
    decoder = codecs.getincrementaldecoder(wide or "utf-8")("strict" if wide else "surrogateescape")
    for block in chain([first], rest, [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path}: this is damaged {error.encoding.upper()} or not text: save it as UTF-8"
            ) from None
        # Numbers and keywords are ASCII in every code page, so a wrong guess can only misspell a
        # name or a comment. Going byte by byte also saves a UTF-8 file edited in a legacy editor.
        yield text if text.isascii() or not _NOT_UTF8.search(text) else text.translate(_LEGACY)


def _wide_encoding(start: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding that a file's mark or zero bytes show, or None."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    columns = (start[offset::4] for offset in range(4))
    zeros = "".join("0" if 2 * column.count(0) > len(column) else "x" for column in columns)
    layouts = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return layouts.get(zeros)


def _is_binary(text: str) -> bool:
    """Whether text has too many control characters. Random bytes hold one in twelve."""
    sample = text[:_SAMPLE]
    return len(_CONTROL.findall(sample)) > max(2, len(sample) // 50)
