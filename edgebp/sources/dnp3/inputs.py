"""Which of an outstation's inputs a meter reads, and whether that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from edgebp.sources.held_values import Value
from edgebp.sources.point import Point
from edgebp.sources.source import whole

GROUPS = {"analog": 30, "binary": 1, "double_bit": 3}  # the groups of the present values
LONGEST_HOLD_S = 60.0  # for which an outstation may wait for a confirmation before it answers

_GROUPS_OF = {"breaker": ("binary", "double_bit"), "shunt": tuple(GROUPS)}
_ONLINE, _FORCED = 0x01, 0x18
_FLAGS = {0x02: "restart", 0x04: "communication lost", 0x08: "remote forced", 0x10: "local forced"}
_ANALOG_FLAGS = _FLAGS | {0x20: "over range", 0x40: "reference error"}
_BIT_FLAGS = _FLAGS | {0x20: "chattering"}
_DOUBLE_BITS = {1: 0.0, 2: 1.0}

Address = tuple[str, int]  # an input's group, by name, and its index


class Flagged(NamedTuple):
    value: float
    flags: int


@dataclass
class Response:
    """The reports and indications in all the fragments of one response."""

    reports: dict[Address, list[Flagged]] = field(default_factory=dict)
    hidden_by: str = ""  # an object behind which nothing could be read
    is_empty: bool = True
    has_events: bool = False  # whether the outstation has more events to send
    overflowed: bool = False
    restarted: bool = False
    complaint: str = ""


class Input(NamedTuple):
    point: Point
    address: Address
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

    def may_be_rounded(self, report: Flagged) -> bool:
        """Whether the report is a usable analog value with no fraction."""
        value = self.value(report)
        return self.address[0] == "analog" and not isinstance(value, str) and value.is_integer()

    def __str__(self) -> str:
        return "{} input {}".format(*self.address).replace("_", "-")
