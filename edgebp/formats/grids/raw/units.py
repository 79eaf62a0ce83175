"""The figures of a RAW file in per unit, as the optional powerio package converts them.

powerio gets only records that have been checked, in one revision and without their names: it goes
by comments that are optional, and takes a file that is cut short for a whole grid. Whatever that
revision has no field for must be read from the records themselves.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.grids.importers import pass_on, powerio_cause
from edgebp.formats.grids.raw.columns import SKIPPED, columns
from edgebp.formats.grids.raw.equipment import RawEquipment, bus_at
from edgebp.formats.grids.raw.records import Record
from edgebp.formats.grids.raw.sections import RawFile

_REVISION = 33
_ZERO_IF_EMPTY = {"K", "R1-2"}
_UNUSED = {"NAME", "ID", "CKT", "AREA", "ZONE", "OWNER", "NMETR", "COD", "CONT", "NTP", "TAB"}
_UNUSED |= {*SKIPPED, "WMOD"}


def in_per_unit(file: RawFile, equipment: RawEquipment) -> Any:
    """Return the network as powerio converts it, with its lists in the order of `equipment`."""
    source = file.remarks.source
    try:
        import powerio
    except ImportError:
        raise InputError(
            f'{source}: reading PSS/E RAW needs powerio: in the clone, run pip install ".[powerio]"'
        ) from None
    try:
        module = powerio.parse("\n".join(_lines(file, equipment)).encode(), format="psse")
    except (ValueError, OSError) as error:
        raise InputError(f"{source}: not readable as PSS/E RAW: {powerio_cause(error)}") from None
    pass_on(source, "powerio", (doubt.message for doubt in module.diagnostics))
    return module.value


def _lines(file: RawFile, equipment: RawEquipment) -> Iterator[str]:
    yield from (f"0,{file.header.number('SBASE', 100)!r},{_REVISION}", "", "")
    yield from (_line(record, "BUS") for record in equipment.buses.values())
    before = "BUS"
    for kind in ("GENERATOR", "BRANCH"):
        yield f"0 / END OF {before} DATA, BEGIN {kind} DATA"
        yield from (_line(record, kind) for record in equipment.records[kind])
        before = kind
    yield "0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA"
    for head, impedances, windings in equipment.transformers:
        yield _line(head, "TRANSFORMER")
        yield _line(impedances, "IMPEDANCES")
        yield from (_line(winding, "WINDING") for winding in windings)
    yield from ("0 / END OF TRANSFORMER DATA, BEGIN AREA DATA", "Q", "")


def _line(record: Record, kind: str) -> str:
    def field(name: str) -> str:
        if name in ("I", "J") or (name == "K" and record.text(name)):
            return str(bus_at(record, name))
        if name in _UNUSED or not (record.text(name) or name in _ZERO_IF_EMPTY):
            return ""
        return f"{record.number(name):.17g}"

    return ",".join(map(field, columns(kind, _REVISION)))
