"""The file that `pandapower.to_json` writes.

pandapower's own loader imports the modules that a file names, and builds objects from them. Here
only tables of plain values are read, so that a file cannot run code.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterator
from typing import Any

from edgebp.errors import InputError, raise_faults
from edgebp.formats.grids.native import parse_json
from edgebp.formats.grids.pandapower import library
from edgebp.formats.grids.pandapower.library import Net
from edgebp.formats.grids.pandapower.network import convert, note_measurements
from edgebp.grid.network import Grid

MAX_INDEX = 10**8  # pandapower makes arrays as long as the highest

_NO_EQUIPMENT = ("measurement", "group", "pwl_cost", "poly_cost", "bus_geodata", "line_geodata")
_STATES = ("in_service", "closed")  # an empty cell of any other flag means false
_PLACES = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "element")
_FLAGS = ("tap_dependency_table", "step_dependency_table", "tap_dependent_impedance")

Columns = dict[str, list[Any]]


def read_json(document: Any, *, name: str, source: str) -> Grid | None:
    """Return the grid in a parsed pandapower file, or None if the document is not one."""
    if (content := _content(document, source)) is None:
        return None
    net, left_out = _network(content, source)
    with contextlib.suppress(InputError):  # that is for whoever reads them to say
        note_measurements(len(rows_of(document, "measurement", source)), source)
    return convert(net, name, source, left_out)


def rows_of(document: Any, table: str, source: str) -> dict[Any, dict[str, Any]]:
    """Return a table's rows by index, as plain values, or {} if the document lacks the table."""
    given: Any = (_content(document, source) or {}).get(table)
    if not _is_table(given):
        return {}
    if not (layout := _layout(_unpacked(given.get("_object"), f"{source}: {table}"))):
        raise InputError(f"{source}: {table} is not a table as pandapower writes one")
    index, columns = layout
    if len(set(map(repr, index))) < len(index):
        raise InputError(f"{source}: an index of the {table} table stands twice")
    return {
        _plain(key): {name: _plain(cells[at]) for name, cells in columns.items()}
        for at, key in enumerate(index)
    }


def _content(document: Any, source: str) -> dict[str, Any] | None:
    if not isinstance(document, dict):
        return None
    if document.get("_class") == "pandapowerNet":
        content = _unpacked(document.get("_object"), source)
    elif isinstance(bus := document.get("bus"), dict) and "DataFrame" in str(bus.get("_class")):
        content = document  # as version 2.0 wrote it
    else:
        return None
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError(f"{source}: this pandapower file has no bus table")
    return content


def _network(content: dict[str, Any], source: str) -> tuple[Net, dict[str, int]]:
    pandapower = library.imported(f"{source}: this file")
    net, faults = pandapower.create_empty_network(), list[str]()
    for key, value in content.items():
        if key.startswith(("_", "res_")) or key in _NO_EQUIPMENT:
            continue
        if hasattr(net.get(key), "columns") or _is_table(value):
            net[key] = _table(key, value, net.get(key), source, faults)
        elif key in ("sn_mva", "f_hz", "version", "format_version"):
            net[key] = _plain(value)
        elif key == "user_pf_options" and isinstance(value, dict):
            net[key] = {option: _plain(each) for option, each in value.items()}
    raise_faults(source, faults)
    if str(net.version).startswith(("0.", "1.")):
        raise InputError(f"{source}: it is from pandapower 1: open and save it with a later one")

    left_out = _without_objects(net)
    # Version 3 guesses these from their steps when it updates a file, and guesses wrong.
    shifters = net.trafo.get("tap_phase_shifter")
    with library.failing_as(f"{source}: pandapower cannot read it"):
        pandapower.convert_format(net)
    if shifters is not None:
        net.trafo.loc[shifters.isin([True]), "tap_changer_type"] = "Ideal"
    return net, left_out


def _without_objects(net: Net) -> dict[str, int]:
    """Drop the tables whose rows are Python objects, and count what goes with them."""
    controllers = len(list(library.running(net, "controller")))
    net.controller = net.controller.iloc[:0]
    net.pop("characteristic", None)
    curves = 0
    for table in (net.trafo, net.trafo3w):
        if "tap_dependent_impedance" in table:
            curves += int(table.pop("tap_dependent_impedance").sum())
    return {"controllers": controllers, "spline curves of impedance by tap position": curves}


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _unpacked(value: Any, place: str) -> Any:
    """Parse a value that is JSON text within the JSON, as pandapower writes its tables."""
    return parse_json(value, place) if isinstance(value, str) else value


def _table(name: str, given: Any, empty: Any, source: str, faults: list[str]) -> Any:
    import pandas

    name = name if name.isprintable() else repr(name)
    layout = _is_table(given) and _layout(_unpacked(given.get("_object"), f"{source}: {name}"))
    if not layout:
        faults.append(f"{name} is not a table as pandapower writes one")
        return empty
    index, columns = layout
    if not all(type(each) is int and 0 <= each <= MAX_INDEX for each in index):
        if empty is not None:
            faults.append(f"{name}: each index must be a whole number from 0 to {MAX_INDEX:,}")
        index = list(range(len(index)))
    declared = given["dtype"] if isinstance(given.get("dtype"), dict) else {}
    table = pandas.DataFrame(index=pandas.Index(index, dtype="int64"))
    for column, cells in columns.items():
        cells = [None if column == "geo" else _plain(each) for each in cells]
        dtype = _dtype(column, cells, empty, str(declared.get(column)))
        if misfits := list(_misfits(column, cells, dtype)):
            faults += (f"{name} {index[at]}: {cause}" for at, cause in misfits)
        else:
            table[column] = pandas.Series(cells, index=table.index, dtype=object).astype(dtype)
    return table


def _layout(table: Any) -> tuple[list[Any], Columns] | None:
    """Return a table's index and columns, be it written by rows or, in old files, by columns."""
    if not isinstance(table, dict):
        return None
    names, index, rows = (table.get(key) for key in ("columns", "index", "data"))
    if isinstance(names, list) and isinstance(index, list) and isinstance(rows, list):
        ragged = any(type(row) is not list or len(row) != len(names) for row in rows)
        if ragged or len(rows) != len(index):
            return None
        return index, {str(name): [row[at] for row in rows] for at, name in enumerate(names)}
    if not all(isinstance(column, dict) for column in table.values()):
        return None
    keys = list({key: None for column in table.values() for key in column})
    index = [int(key) if key.isdecimal() and len(key) < 20 else key for key in keys]
    return index, {name: [column.get(key) for key in keys] for name, column in table.items()}


def _plain(value: Any) -> Any:
    """Unwrap a numpy scalar, which is written as an object. Any other object becomes text."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
        if isinstance(value, str):
            try:
                value = json.loads(value.lower().replace("nan", "null"))
            except (ValueError, RecursionError):
                return value
    return "an object" if isinstance(value, (dict, list)) else value


def _dtype(column: str, cells: list[Any], empty: Any, declared: str) -> str:
    """Return a column's dtype: pandapower's own if it has one, else by the cells or the file."""
    if empty is not None and column in empty:
        kind = empty[column].dtype
        if kind.kind not in "iu":
            return {"b": "bool", "f": "float64"}.get(kind.kind, "object")
        if str(kind)[0].isupper():  # pandas's name for one that may be empty
            return "Int64"
        return "int64" if column in _PLACES or all(type(c) is int for c in cells) else "float64"
    if column in _FLAGS or column in _STATES:
        return "bool"
    types = {type(each) for each in cells} - {type(None)}
    numeric = types <= {int, float} and (types or declared.lower().startswith(("float", "int")))
    return "float64" if numeric else "object"


def _misfits(column: str, cells: list[Any], dtype: str) -> Iterator[tuple[int, str]]:
    for at, value in enumerate(cells if dtype != "object" else ()):
        number = type(value) in (int, float) and not 1e300 < abs(value) < math.inf
        if dtype == "bool":
            fits = value in (0, 1) or (value is None and column not in _STATES)
            wanted = "true or false"
        elif dtype == "float64":
            fits, wanted = number or value is None, "a number"
        else:
            whole = number and abs(value) < 2**53 and value == int(value)
            fits, wanted = whole or (value is None and dtype == "Int64"), "a whole number"
        if not fits:
            yield at, f"{column} is {json.dumps(value):.40}: it must be {wanted}"
