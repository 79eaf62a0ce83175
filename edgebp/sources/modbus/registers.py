"""Where in a device a meter's value is, and how it is written there."""

from __future__ import annotations

import contextlib
import logging
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from edgebp.formats.settings import Section
from edgebp.sources.held_values import Value
from edgebp.sources.point import Point
from edgebp.sources.source import whole

log = logging.getLogger("edgebp")

TABLES = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
BIT_TABLES = ("coil", "discrete")
ORDERS = ("high_first", "low_first")

_FORMATS = {
    "int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "int64": ">q", "uint64": ">Q",
    "float32": ">f", "float64": ">d",
}  # fmt: skip
_FLOATS = (">f", ">d")
_MOST_POWER = 10  # of ten, in a SunSpec scale factor
# SunSpec's marks for "not implemented". A float's is NaN, which is never a reading.
_NOT_IMPLEMENTED = {
    ">h": -(2**15), ">i": -(2**31), ">q": -(2**63),
    ">H": 2**16 - 1, ">I": 2**32 - 1, ">Q": 2**64 - 1,
}  # fmt: skip


class Defaults(NamedTuple):
    unit: int
    word_order: str
    byte_order: str


SHARED_KEYS = Defaults._fields


@dataclass(frozen=True, eq=False)
class MeterRegisters:
    point: Point
    unit: int
    table: str
    addresses: range
    layout: str
    low_word_first: bool
    low_byte_first: bool
    bit: int | None
    marks: frozenset[bytes]  # for a missing value
    scale_address: int | None

    @property
    def extent(self) -> range:
        """The addresses of the value and its scale factor, which may change between requests."""
        start, stop, scale = self.addresses.start, self.addresses.stop, self.scale_address
        return self.addresses if scale is None else range(min(start, scale), max(stop, scale + 1))

    def value(self, words: Mapping[int, int]) -> Value:
        data = self._bytes([words[address] for address in self.addresses])
        if data in self.marks:
            return f"{self} holds its mark for a missing value"
        (raw,) = struct.unpack(self.layout, data)
        if self.scale_address is None:
            return float(raw if self.bit is None else raw >> self.bit & 1)
        if raw == _NOT_IMPLEMENTED.get(self.layout):
            return f"{self} holds 0x{data.hex().upper()}, SunSpec's mark for not implemented"
        power = int.from_bytes(self._bytes([words[self.scale_address]]), signed=True)
        if abs(power) > _MOST_POWER:
            return f"{self} has no scale factor at {self.scale_address}, which holds {power}"
        return float(raw * 10**power if power >= 0 else raw / 10**-power)

    def _bytes(self, words: list[int]) -> bytes:
        layout = f"{'<' if self.low_byte_first else '>'}{len(words)}H"
        return struct.pack(layout, *(words[::-1] if self.low_word_first else words))

    def __str__(self) -> str:
        return f"unit {self.unit}, {self.table} {self.addresses.start}"


def read_register(point: Point, defaults: Defaults, least_unit: int) -> MeterRegisters:
    meter = point.section
    table = meter.text("table", "holding", among=TABLES)
    analog = meter.sound("kind") and not point.is_breaker
    if table in BIT_TABLES and analog and not point.may_be_a_bit:
        meter.refuse("table", f"a {table} is one bit, which only a breaker or a shunt can be")
    elif table in BIT_TABLES:
        for key in ("format", "bit", "word_order", "byte_order", "scale_address"):
            if key in meter:
                meter.refuse(key, f"does not apply to a {table}")
    elif analog and not ("bit" in meter and point.may_be_a_bit):
        meter.require("format")
    layout = _FORMATS[meter.text("format", "uint16", among=_FORMATS)]
    words = struct.calcsize(layout) // 2
    bits = 16 * words if meter.sound("format") else 64
    if "bit" in meter and ((analog and not point.may_be_a_bit) or layout in _FLOATS):
        meter.refuse("bit", "is only for a breaker or a shunt in an integer register")
    if "scale_address" in meter and ("bit" in meter or point.is_breaker):
        meter.refuse("scale_address", "does not apply to a bit")
    address = whole(meter, "address", None, 0, 65536 - words)
    scale = whole(meter, "scale_address", None, 0, 65535) if "scale_address" in meter else None
    addresses = range(address, address + words)
    if meter.sound("address") and scale in addresses:
        meter.refuse("scale_address", "is one of the value's own registers")
    return MeterRegisters(
        point,
        whole(meter, "unit", defaults.unit, least_unit, 255),
        table,
        addresses,
        layout,
        meter.text("word_order", defaults.word_order, among=ORDERS) == ORDERS[1],
        meter.text("byte_order", defaults.byte_order, among=ORDERS) == ORDERS[1]
        and table not in BIT_TABLES,
        whole(meter, "bit", None, 0, bits - 1) if "bit" in meter else None,
        _marks(meter, layout),
        scale,
    )


def _marks(meter: Section, layout: str) -> frozenset[bytes]:
    """Return the bytes that `missing` may mean: a value (-32768) or a bit pattern (0x8000)."""
    if meter.number("missing", None, -math.inf, math.inf) is None:
        return frozenset()
    mark, size, marks = meter.table["missing"], struct.calcsize(layout), set()
    if layout in _FLOATS:
        with contextlib.suppress(OverflowError, struct.error):
            marks.add(struct.pack(layout, mark))
        is_pattern = type(mark) is int and mark >= 0
    else:
        is_pattern = mark % 1 == 0 and mark >= -(256**size) // 2
    if is_pattern and mark < 256**size:
        marks.add((int(mark) % 256**size).to_bytes(size))
    if not marks and meter.sound("format"):
        log.warning("%s: no register of this format can hold %s", meter.where("missing"), mark)
    return frozenset(marks)
