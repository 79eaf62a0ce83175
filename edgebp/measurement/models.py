"""The two measurement models. All that the estimator knows of either is here."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from edgebp.errors import InputError
from edgebp.grid.ac_flow import AcPowerFlow
from edgebp.grid.dc_flow import PowerFlow
from edgebp.grid.network import Grid
from edgebp.measurement import ac, dc
from edgebp.measurement.reading import Quantity

Flow = PowerFlow | AcPowerFlow


@dataclass(frozen=True)
class Model:
    name: str
    state: tuple[str, ...]  # the kinds that are each bus's unknowns
    injections: tuple[str, ...]
    flows: tuple[str, ...]
    derived: tuple[str, ...]  # estimated for each branch, but never measured
    equations: type[dc.Equations | ac.Equations]
    power_flow: type[Flow]

    @property
    def linear(self) -> bool:
        return self.equations is dc.Equations

    def variables(self, buses: Iterable[int]) -> list[int]:
        """Numbers for their unknowns, which sort by bus."""
        width = len(self.state)
        return [width * bus + offset for bus in buses for offset in range(width)]

    def reported(self, grid: Grid, buses: Sequence[int], branches: Sequence[int]) -> list[Quantity]:
        """What an estimate gives, kind by kind."""
        return [Quantity(kind, bus) for kind in self.state for bus in buses] + [
            Quantity(kind, grid.branches[index].from_bus, index)
            for kind in self.flows + self.derived
            for index in branches
        ]

    def measures(self, kind: str) -> bool:
        return kind in self.state or kind in self.injections or kind in self.flows

    def check(self, kind: str) -> None:
        if kind != "breaker" and not self.measures(kind):
            raise InputError(f'a {kind} reading needs the AC model (--model ac, or model = "ac")')


DC = Model("dc", ("angle",), ("injection",), ("flow",), (), dc.Equations, PowerFlow)
AC = Model(
    "ac",
    ac.STATE_KINDS,
    ("injection", "q_injection"),
    ("flow", "q_flow"),
    ("loss", "q_loss"),
    ac.Equations,
    AcPowerFlow,
)
MODELS = {model.name: model for model in (DC, AC)}


def ac_pseudo_std(kind: str, base_mva: float) -> float:
    """Finite, since Gauss-Newton would wander where the readings leave it free."""
    return {"angle": math.degrees(1), "voltage": 0.1}.get(kind, base_mva)
