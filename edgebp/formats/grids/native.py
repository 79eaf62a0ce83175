"""edgebp's own grid file: JSON with the fields of Grid, and a line for each bus and branch."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from numbers import Complex, Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

from edgebp.errors import MAX_FAULTS, InputError
from edgebp.formats.text import write_atomically
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.grid.validation import MAX_BUS_NUMBER, MAX_NAME, tidy_name

FORMAT, VERSIONS = "edgebp grid", (1, 2)

_EXPECTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    complex: "[real, imaginary]",
    str: "text",
}


class GridFile(NamedTuple):
    grid: Grid
    next_bus: int  # no bus of this file, or of one that it replaced, has had so high a number

    @classmethod
    def of(cls, grid: Grid) -> GridFile:
        return cls(grid, max(grid.position) + 1)

    @property
    def version(self) -> int:
        """The lowest version that holds the grid. Version 2 adds what only a model error uses."""
        return 2 if any(each.transformer or each.uncertainty for each in self.grid.branches) else 1

    def as_version_1(self) -> GridFile:
        """Return the file without what only a model error uses, which earlier releases refuse."""
        if self.version == 1:
            return self
        branches = (replace(b, transformer=False, uncertainty=None) for b in self.grid.branches)
        return self._replace(grid=replace(self.grid, branches=tuple(branches)))


def save_grid(grid: Grid, path: str | os.PathLike[str]) -> None:
    """Write a grid as edgebp's own JSON file, from which `load_grid` gives back an equal grid."""
    write_grid_file(GridFile.of(grid), Path(path))


def write_grid_file(file: GridFile, path: Path) -> None:
    try:
        write_atomically(path.resolve(), dump(file).encode())
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def dump(file: GridFile) -> str:
    grid = file.grid
    head = {"format": FORMAT, "version": file.version, "name": _printable(grid.name)}
    head |= {"base_mva": float(grid.base_mva), "next_bus": int(file.next_bus)}
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in head.items()]
    for key, elements in (("buses", grid.buses), ("branches", grid.branches)):
        rows = (json.dumps(_plain(each), ensure_ascii=False) for each in elements)
        lines.append(f'  "{key}": [' + ",".join(f"\n    {row}" for row in rows) + "\n  ]")
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _printable(name: str) -> str:
    return name if name and name.isprintable() else tidy_name(name) or "grid"


def _plain(value: Any) -> Any:
    """Convert a value to JSON's types, leaving out the fields that have their defaults."""
    if is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in fields(value))
        return {
            field.name: bool(each) if type(field.default) is bool else _plain(each)
            for field, each in sorted(given, key=lambda pair: _rank(pair[0].name))
            if each != field.default
        }
    if isinstance(value, (tuple, list)):
        return list(map(_plain, value))
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return [float(value.real), float(value.imag)] if isinstance(value, Complex) else value


def _rank(field: str) -> int:
    """Return a field's sort key, so that a line starts with its identity and ends with tables."""
    first = ("number", "from_bus", "to_bus", "name")
    return -1 if field in first else field in ("id", "uncertainty", "tap_changers", "shunt_banks")


def parse_json(text: str, source: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{source}: {key!r:.40} stands twice in {json.dumps(found):.80}")
        return found

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}:{error.lineno}: not JSON: {error.msg.lower()}") from None
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError(
            f"{source}: its JSON is nested too deeply, or has too long a number"
        ) from None


def is_grid_file(document: Any) -> bool:
    return isinstance(document, dict) and document.get("format") == FORMAT


def read_grid_file(document: dict[str, Any], source: str) -> GridFile:
    """Return the grid in a parsed grid file, or raise one InputError for all its faults."""
    if (version := document.get("version")) not in VERSIONS:
        later = type(version) is int and version > max(VERSIONS)
        cause = "upgrade edgebp" if later else "it must be 1 or 2"
        raise InputError(f"{source}: this grid file's version is {version!r:.20}: {cause}")
    faults: list[str] = []
    given = _fields(_TOP, ("next_bus",), document, "", faults)
    if not faults and not (given["name"] and given["name"].isprintable()):
        faults.append(f"name is {given['name']!r:.40}: it must be printable text")
    if not faults:
        try:
            grid = Grid(given["name"], given["base_mva"], given["buses"], given["branches"])
        except InputError as error:
            faults = [line.removeprefix(f"{given['name']}: ") for line in str(error).splitlines()]
        else:
            next_bus = min(given.get("next_bus", 0), MAX_BUS_NUMBER)
            return GridFile(grid, max(GridFile.of(grid).next_bus, next_bus))
    if len(faults) > MAX_FAULTS + 1:
        faults[MAX_FAULTS:] = [f"and {len(faults) - MAX_FAULTS} more"]
    raise InputError("\n".join(f"{source}: {fault}" for fault in faults))


_TOP = {
    **{"format": str, "version": int, "name": str, "base_mva": float, "next_bus": int},
    **{"buses": tuple[Bus, ...], "branches": tuple[Branch, ...]},
}


@cache
def _layout(kind: Any) -> tuple[dict[str, Any], frozenset[str]]:
    """Return the types of a dataclass's fields, and the names of those that may be left out."""
    hints = get_type_hints(kind)
    optional = frozenset(field.name for field in fields(kind) if field.default is not MISSING)
    return {field.name: hints[field.name] for field in fields(kind)}, optional


def _fields(
    types: dict[str, Any], optional: Any, given: dict[str, Any], place: str, faults: list[str]
) -> dict[str, Any]:
    faults += _misnamed(types, optional, given, place and f"{place}: ")
    prefix = place and f"{place}."
    return {
        key: _typed(types[key], value, prefix + key, faults)
        for key, value in given.items()
        if key in types
    }


def _misnamed(types: dict[str, Any], optional: Any, given: Any, place: str) -> Iterator[str]:
    for key in sorted(given.keys() - types.keys()):
        from difflib import get_close_matches

        hint = "".join(f" (did you mean {each}?)" for each in get_close_matches(key[:40], types, 1))
        yield f"{place}unknown field {key!r:.40}{hint}"
    for key in sorted(types.keys() - given.keys() - set(optional)):
        yield f"{place}{key} is missing"


def _typed(kind: Any, value: Any, place: str, faults: list[str]) -> Any:
    if type(value) is kind:
        return value
    if isinstance(kind, UnionType):
        (kind,) = set(get_args(kind)) - {NoneType}
        if kind is str and type(value) is str and len(value) <= MAX_NAME:
            return tidy_name(value)  # as a name from any other file is
        return None if value is None else _typed(kind, value, place, faults)
    if kind is int and type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if kind in (float, complex):
        parts = value if kind is complex and type(value) is list and len(value) == 2 else [value]
        if all(type(part) in (int, float) and not abs(part) > 1e300 for part in parts):
            return kind(*parts)
    elif get_origin(kind) is tuple and type(value) is list:
        item = get_args(kind)[0]
        return tuple(_typed(item, each, f"{place}[{at}]", faults) for at, each in enumerate(value))
    elif isinstance(kind, type) and is_dataclass(kind) and type(value) is dict:
        before = len(faults)
        given = _fields(*_layout(kind), value, place, faults)
        return kind(**given) if len(faults) == before else None
    expected = _EXPECTED.get(kind, "a list" if get_origin(kind) else "an object")
    faults.append(f"{place} is {json.dumps(value):.40}: it must be {expected}")
    return None
