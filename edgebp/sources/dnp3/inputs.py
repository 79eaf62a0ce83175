"""Which of an outstation's inputs a meter reads, and whether that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from edgebp.sources.held_values import Value
from edgebp.sources.point import Point
from edgebp.sources.source import whole

GROUPS = {"analog": 30, "binary": 1, "double_bit": 3}  # those of their present values

_GROUPS_OF = {"breaker": ("binary", "double_bit"), "shunt": tuple(GROUPS)}
_ONLINE, _FORCED = 0x01, 0x18
_FLAGS = {0x02: "restart", 0x04: "communication lost", 0x08: "remote forced", 0x10: "local forced"}
_ANALOG_FLAGS = _FLAGS | {0x20: "over range", 0x40: "reference error"}
_BIT_FLAGS = _FLAGS | {0x20: "chattering"}
_DOUBLE_BITS = {1: 0.0, 2: 1.0}


class Flagged(NamedTuple):
    value: float
    flags: int


@dataclass
class Response:
    """All the fragments of one. `reports` go by the name of their group and their index."""

    reports: dict[tuple[str, int], list[Flagged]] = field(default_factory=dict)
    hidden_by: str = ""  # an object behind which nothing could be read
    is_empty: bool = True
    has_events: bool = False  # that it has yet to send
    overflowed: bool = False
    restarted: bool = False
    complaint: str = ""


class Input(NamedTuple):
    point: Point
    address: tuple[str, int]
    allow_forced: bool
    on_change: bool

    @classmethod
    def read(cls, point: Point) -> Input:
        meter, kind = point.section, point.template.kind
        allowed, given = _GROUPS_OF.get(kind, ("analog",)), [g for g in GROUPS if g in meter]
        if meter.sound("kind", *GROUPS) and (len(given) != 1 or given[0] not in allowed):
            cause = f"kind {kind} takes one input: give its index in {' or '.join(allowed)}"
            meter.refuse((given or allowed)[-1], cause)
        group = (given or allowed)[0]
        flags = meter.flag("allow_forced", False), meter.flag("on_change", True)
        return cls(point, (group, whole(meter, group, 0, 0, 2**32 - 1)), *flags)

    def value(self, report: Flagged) -> Value:
        group = self.address[0]
        flags = report.flags & ~(_FORCED * self.allow_forced)
        named = _ANALOG_FLAGS if group == "analog" else _BIT_FLAGS
        faults = [name for bit, name in named.items() if flags & bit]
        if faults or not flags & _ONLINE:
            return f"{self} is flagged {', '.join(faults or ['offline'])}"
        if group == "double_bit":
            return _DOUBLE_BITS.get(int(report.value), f"{self} is neither open nor closed")
        return report.value

    def __str__(self) -> str:
        return "{} input {}".format(*self.address).replace("_", "-")
