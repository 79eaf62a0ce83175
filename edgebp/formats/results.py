"""An estimate as CSV rows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from edgebp.errors import EdgebpError, InputError
from edgebp.measurement.kinds import estimated

COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "std", "observable")


def rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """An estimate under COLUMNS, kind by kind."""
    for kind, (value, std, observable) in estimated():
        for e in result["branches" if kind.at_branch else "buses"]:
            if value in e:
                place = e["bus"], e.get("to_bus"), e.get("circuit")
                yield [kind.name, *place, e[value], e[std], int(e[observable])]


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
