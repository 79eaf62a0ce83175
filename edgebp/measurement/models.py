"""The two measurement models, each of which is the kinds that have an equation in it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from edgebp.errors import InputError
from edgebp.grid.ac import is_charged
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.equations import AcEquations, DcEquations
from edgebp.measurement.kinds import KINDS, Keys, Kind, Role, estimated
from edgebp.measurement.reading import Quantity


@dataclass(frozen=True)
class Model:
    name: str
    equations: type[DcEquations | AcEquations]

    @cached_property
    def linear(self) -> bool:
        return self.equations is DcEquations

    def has(self, kind: Kind) -> bool:
        return (kind.dc if self.linear else kind.ac) is not None

    def _kinds(self, role: Role) -> tuple[str, ...]:
        return tuple(name for name, kind in KINDS.items() if kind.role is role and self.has(kind))

    @cached_property
    def state(self) -> tuple[str, ...]:
        """The kinds that are each bus's unknowns."""
        return self._kinds(Role.UNKNOWN)

    @cached_property
    def injections(self) -> tuple[str, ...]:
        return self._kinds(Role.INJECTION)

    @cached_property
    def flows(self) -> tuple[str, ...]:
        return self._kinds(Role.FLOW)

    @cached_property
    def derived(self) -> tuple[str, ...]:
        return self._kinds(Role.DERIVED)

    @cached_property
    def estimated(self) -> list[tuple[Kind, Keys]]:
        return [(kind, keys) for kind, keys in estimated() if self.has(kind)]

    def variables(self, buses: Iterable[int]) -> list[int]:
        """Numbers for their unknowns, which sort by bus."""
        width = len(self.state)
        return [width * bus + offset for bus in buses for offset in range(width)]

    def reported(self, grid: Grid, buses: Sequence[int], branches: Sequence[int]) -> list[Quantity]:
        """What an estimate gives, kind by kind."""
        at_buses = [(bus, -1) for bus in buses]
        at_branches = [(grid.branches[index].from_bus, index) for index in branches]
        return [
            Quantity(kind.name, *place)
            for kind, _ in self.estimated
            for place in (at_branches if kind.at_branch else at_buses)
        ]

    def carries(self, state: GridState, bus: int, branch: int) -> bool:
        """Whether anything can flow at that end. DC knows no charging."""
        live = state.branches[branch]
        return live.in_service or (
            not self.linear and live.energised_from == bus and is_charged(live)
        )

    def measures(self, kind: str) -> bool:
        return self.has(KINDS[kind]) and KINDS[kind].role is not Role.DERIVED

    def check(self, kind: str) -> None:
        """Raises InputError unless this model can take a reading of that kind."""
        if KINDS[kind].is_state or self.measures(kind):
            return
        other = next((name for name, model in MODELS.items() if model.measures(kind)), None)
        if other is None:
            raise InputError(f"a {kind} reading has no equation in any model")
        raise InputError(
            f"a {kind} reading needs the {other.upper()} model "
            f'(--model {other}, or model = "{other}")'
        )


DC, AC = Model("dc", DcEquations), Model("ac", AcEquations)
MODELS = {model.name: model for model in (DC, AC)}
