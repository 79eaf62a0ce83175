"""The result: angles and flows, with their standard deviations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgebp.grid.model import Grid
from edgebp.inference.gaussian import Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """The arrays follow `buses` (their numbers) and `branches` (their positions in the grid),
    which are in file order. A flow is the one that leaves the branch's from end."""

    grid: Grid
    buses: Sequence[int]
    branches: Sequence[int]
    angles_deg: Floats
    angle_stds_deg: Floats
    angles_observable: NDArray[np.bool_]
    flows_mw: Floats
    flow_stds_mw: Floats
    flows_observable: NDArray[np.bool_]
    loopy_stds_deg: Floats | None = None  # what the loopy method takes them to be

    def to_json(self) -> dict[str, Any]:
        """The `buses` and `branches` of the object that `--json` prints."""
        grid = self.grid
        angles = (self.angles_deg, self.angle_stds_deg, self.angles_observable)
        flows = (self.flows_mw, self.flow_stds_mw, self.flows_observable)
        document: dict[str, Any] = {
            "buses": [
                {"bus": bus, "angle_deg": angle, "std_deg": std, "observable": observable}
                for bus, angle, std, observable in zip(
                    self.buses, *(array.tolist() for array in angles), strict=True
                )
            ],
            "branches": [
                {
                    "bus": grid.branches[index].from_bus,
                    "to_bus": grid.branches[index].to_bus,
                    "circuit": grid.circuits[index],
                    "flow_mw": flow,
                    "std_mw": std,
                    "observable": observable,
                }
                for index, flow, std, observable in zip(
                    self.branches, *(array.tolist() for array in flows), strict=True
                )
            ],
        }
        if self.loopy_stds_deg is not None:
            for entry, std in zip(document["buses"], self.loopy_stds_deg.tolist(), strict=True):
                entry["loopy_std_deg"] = std
        return document
