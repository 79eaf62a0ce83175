"""The table of reading kinds. Files, sources, the wire, output and the dashboard all go by it.

A kind belongs to a model just when it has an equation in it, so none can be estimated as another.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from edgebp.grid import ac, dc, positions
from edgebp.grid.ac import Equation
from edgebp.grid.network import Grid
from edgebp.grid.reach import Reach
from edgebp.grid.state import GridState

MAX_VALUE = 1e12


class Unit(NamedTuple):
    symbol: str
    spellings: tuple[str, ...]  # by which a column's title may name it
    digits: int  # after the point, for an operator
    per_mw: Callable[[Reach, int], float] = Reach.mw_per_mw  # how far an event moves it at a bus


MW = Unit("MW", ("MW",), 1)
MVAR = Unit("Mvar", ("Mvar",), 1)
PER_UNIT = Unit("p.u.", ("p.u.", "pu"), 3, Reach.pu_per_mw)
DEGREES = Unit("°", ("degrees", "degree", "deg", "°"), 2, Reach.deg_per_mw)
AMPERES = Unit("A", ("A", "amperes", "amps"), 0, Reach.amperes_per_mw)
CURRENT_DEGREES = DEGREES._replace(per_mw=Reach.turn_per_mw)
NO_UNIT = Unit("", (), 0)


class Role(Enum):
    """The part that a kind plays in the estimate. The first three have pseudo-measurements."""

    UNKNOWN = auto()  # one of each bus's unknowns
    INJECTION = auto()  # held at 0 at a bus with nothing attached
    FLOW = auto()
    MEASURED = auto()  # it counts only where it has a meter
    DERIVED = auto()  # estimated for each branch, but never read
    STATE = auto()  # of equipment: it changes the equations, and has no standard deviation


class Keys(NamedTuple):
    """The keys under which an estimate's JSON gives one kind of quantity."""

    value: str
    std: str
    observable: str


class Mechanism(NamedTuple):
    """The positions of one kind of equipment, and how to set one, at a bus and branch or bank."""

    positions: Callable[[Grid, int, int], range]
    move: Callable[[GridState, int, int, int], bool]  # returns whether an equation has changed


@dataclass(frozen=True)
class Kind:
    """A kind of reading. Its equation in each model gives the terms for many meters at once."""

    name: str
    number: int  # in fingerprints, so it never changes; under 126
    label: str
    unit: Unit
    role: Role
    _: KW_ONLY
    at_branch: bool = False  # it is read at one end of a branch, and else at a bus
    limits: tuple[float, float] = -MAX_VALUE, MAX_VALUE
    dc: Equation | None = None
    ac: Equation | None = None
    # Of its pseudo-measurement in AC, where Gauss-Newton would wander without one. None is baseMVA.
    pseudo_std: float | None = None
    keys: Keys | None = None  # if estimates give it
    equipment: Mechanism | None = None  # if it is a state
    at_bank: bool = False  # `circuit` picks one of the bus's shunt banks
    in_amperes: bool = False  # it needs the bus's base voltage, and only noise takes it below 0
    wraps: bool = False  # a whole turn is no change

    def change(self, before: float, after: float) -> float:
        return math.remainder(after - before, 360) if self.wraps else after - before

    @cached_property
    def is_state(self) -> bool:
        return self.role is Role.STATE

    @cached_property
    def is_derived(self) -> bool:
        return self.role is Role.DERIVED

    @property
    def adds_up(self) -> bool:
        """Whether a reading may be the sum of several meters' values."""
        return not self.is_state and self.unit.symbol != DEGREES.symbol


_TABLE = (
    Kind(
        "flow", 0, "flow", MW, Role.FLOW,
        at_branch=True,
        dc=dc.flow,
        ac=ac.active(ac.flow),
        keys=Keys("flow_mw", "std_mw", "observable"),
    ),
    Kind(
        "injection", 1, "injection", MW, Role.INJECTION,
        dc=dc.injection,
        ac=ac.active(ac.injection),
        keys=Keys("injection_mw", "injection_std_mw", "injection_observable"),
    ),
    Kind(
        "angle", 2, "angle", DEGREES, Role.UNKNOWN,
        dc=dc.angle,
        ac=dc.angle,
        pseudo_std=math.degrees(1),
        keys=Keys("angle_deg", "std_deg", "observable"),
    ),
    Kind(
        "q_flow", 3, "Q flow", MVAR, Role.FLOW,
        at_branch=True,
        ac=ac.reactive(ac.flow),
        keys=Keys("flow_mvar", "std_mvar", "q_observable"),
    ),
    Kind(
        "q_injection", 4, "Q injection", MVAR, Role.INJECTION,
        ac=ac.reactive(ac.injection),
        keys=Keys("injection_mvar", "injection_std_mvar", "q_injection_observable"),
    ),
    Kind(
        "voltage", 5, "voltage", PER_UNIT, Role.UNKNOWN,
        limits=(0.0, 3.0),  # more is surely in volts or kV
        ac=ac.voltage,
        pseudo_std=0.1,
        keys=Keys("voltage_pu", "std_pu", "voltage_observable"),
    ),
    Kind(
        "breaker", 6, "breaker", NO_UNIT, Role.STATE,
        at_branch=True,
        limits=(0.0, 1.0),
        equipment=Mechanism(positions.of_breaker, GridState.report),
    ),
    Kind(
        "loss", 7, "loss", MW, Role.DERIVED,
        at_branch=True,
        ac=ac.active(ac.loss),
        keys=Keys("loss_mw", "loss_std_mw", "loss_observable"),
    ),
    Kind(
        "q_loss", 8, "Q loss", MVAR, Role.DERIVED,
        at_branch=True,
        ac=ac.reactive(ac.loss),
        keys=Keys("loss_mvar", "loss_std_mvar", "q_loss_observable"),
    ),
    Kind(
        "current", 9, "current", AMPERES, Role.MEASURED,
        at_branch=True,
        limits=(0.0, MAX_VALUE),
        ac=ac.current,
        in_amperes=True,
    ),
    Kind(
        "current_angle", 10, "current angle", CURRENT_DEGREES, Role.MEASURED,
        at_branch=True,
        ac=ac.current_angle,
        wraps=True,
    ),
    Kind(
        "tap", 11, "tap", NO_UNIT, Role.STATE,
        at_branch=True,
        equipment=Mechanism(positions.of_tap, GridState.move_tap),
    ),
    Kind(
        "shunt", 12, "shunt", NO_UNIT, Role.STATE,
        at_bank=True,
        equipment=Mechanism(positions.of_shunt, GridState.switch_shunt),
    ),
)  # fmt: skip
KINDS = {kind.name: kind for kind in _TABLE}


def readable() -> list[str]:
    """Return the names of the kinds that a reading may have."""
    return [name for name, kind in KINDS.items() if kind.role is not Role.DERIVED]


def metered() -> list[str]:
    """Return the names of the kinds whose readings have a standard deviation."""
    return [name for name in readable() if not KINDS[name].is_state]


def estimated() -> list[tuple[Kind, Keys]]:
    """Return the kinds that estimates give, in the order of every output."""
    in_order = sorted(
        KINDS.values(), key=lambda kind: (kind.role is Role.INJECTION, kind.role.value)
    )
    return [(kind, kind.keys) for kind in in_order if kind.keys]
