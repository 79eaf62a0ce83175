import gzip
import os
import random
import threading

import pytest

from edgebp.errors import InputError
from edgebp.formats.text import read_text, write_atomically

TEXT = "bus,name\n1,Süd – 5°\n"  # noqa: RUF001


@pytest.fixture
def read(tmp_path):
    def read(data, limit_bytes=10_000):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", limit_bytes=limit_bytes)

    return read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_or_without_a_mark(read, encoding, mark):
    assert read((mark + TEXT).encode(encoding)) == TEXT


def test_legacy_code_page_alone_or_after_utf8(read):
    assert read(TEXT.encode("cp1252")) == TEXT
    assert read(TEXT.encode() + TEXT.encode("cp1252")) == TEXT + TEXT


@pytest.mark.parametrize("ending", ["\r\n", "\r", "\r\r\n"])
def test_line_endings(read, ending):
    assert read(TEXT.replace("\n", ending).encode()) == TEXT


@pytest.mark.parametrize("padding", [b"\x1a", b"\0\0\0"])
def test_padding_at_the_end(read, padding):
    assert read(TEXT.encode() + padding) == TEXT


def test_empty_file(read):
    assert read(b"") == ""


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04\x14\x00", r"\.xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls workbook"),
        (b"MATLAB 5.0 MAT-file, Platform", r"\.mat"),
        (gzip.compress(b"bus"), "gzip"),
        (bytes(100), "binary"),
        (random.Random(1).randbytes(2000).replace(b"\0", b""), "binary"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
    ],
    ids=["xlsx", "xls", "mat", "gzip", "zeros", "noise", "cut short"],
)
def test_what_is_not_text_is_named(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_limit_is_inclusive(read):
    assert read(b"12345", limit_bytes=5) == "12345"
    with pytest.raises(InputError, match="too large: the limit is 5 bytes"):
        read(b"123456", limit_bytes=5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "no such file"), (".", "a folder"), ("x" * 5000, "cannot be read")],
    ids=["absent", "folder", "unreadable"],
)
def test_path_that_gives_no_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name, limit_bytes=10)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipe_is_read_and_bounded(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)

    def read(limit_bytes):
        writer = threading.Thread(target=pipe.write_bytes, args=[TEXT.encode()], daemon=True)
        writer.start()
        return read_text(pipe, limit_bytes=limit_bytes)

    assert read(100) == TEXT
    with pytest.raises(InputError, match="too large"):
        read(10)


def test_a_replaced_file_is_flushed_and_then_its_new_name(tmp_path, monkeypatch):
    path, flushed, fsync = tmp_path / "state", [], os.fsync
    path.write_bytes(b"old")

    def noted(descriptor):
        fsync(descriptor)
        flushed.append((os.fstat(descriptor).st_ino, path.read_bytes()))

    monkeypatch.setattr(os, "fsync", noted)
    write_atomically(path, b"new")
    assert flushed == [(path.stat().st_ino, b"old"), (tmp_path.stat().st_ino, b"new")]
