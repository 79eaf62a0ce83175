"""An estimate as CSV rows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from edgebp.errors import EdgebpError, InputError

COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "std", "observable")


def rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """An estimate under COLUMNS: its angles, and then its flows."""
    for e in result["buses"]:
        yield ["angle", e["bus"], None, None, e["angle_deg"], e["std_deg"], int(e["observable"])]
    for e in result["branches"]:
        place = e["bus"], e["to_bus"], e["circuit"]
        yield ["flow", *place, e["flow_mw"], e["std_mw"], int(e["observable"])]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    try:
        file = path.open("w", newline="", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    try:
        with file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise EdgebpError(f"{path}: cannot write it: {error.strerror}") from None
