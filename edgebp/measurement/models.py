"""The two measurement models, each of which is the kinds that have an equation in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from edgebp.arrays import Indices
from edgebp.errors import InputError
from edgebp.grid import ac, dc
from edgebp.grid.equations import Term
from edgebp.grid.network import Branch
from edgebp.grid.state import GridState
from edgebp.measurement.codes import by_kind
from edgebp.measurement.kinds import KINDS, Keys, Kind, Role, estimated


@dataclass(frozen=True)
class Model:
    name: str
    linear: bool
    carries: Callable[[Branch, int], bool]  # whether anything can flow at its end at that bus

    def equation(self, kind: Kind) -> ac.Equation | None:
        return kind.dc if self.linear else kind.ac

    def has(self, kind: Kind) -> bool:
        return self.equation(kind) is not None

    def terms(self, state: GridState, codes: Indices) -> Iterator[Term]:
        """Yield the terms of a row for each of those quantities."""
        for kind, rows, places in by_kind(codes):
            equation = self.equation(kind)
            assert equation, f"{kind.name} has no {self.name} equation"
            yield from equation(state, rows, places)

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

    def measures(self, kind: str) -> bool:
        return self.has(KINDS[kind]) and KINDS[kind].role is not Role.DERIVED

    @cached_property
    def _taken(self) -> frozenset[str]:
        return frozenset(filter(self.measures, KINDS))

    def check(self, kind: str) -> None:
        """Raise InputError unless this model can take a reading of that kind."""
        if kind in self._taken or KINDS[kind].is_state or self.measures(kind):
            return
        other = next((name for name, model in MODELS.items() if model.measures(kind)), None)
        if other is None:
            raise InputError(f"a {kind} reading has no equation in any model")
        raise InputError(
            f"a {kind} reading needs the {other.upper()} model "
            f'(--model {other}, or model = "{other}")'
        )


DC, AC = Model("dc", True, dc.carries), Model("ac", False, ac.carries)
MODELS = {model.name: model for model in (DC, AC)}
