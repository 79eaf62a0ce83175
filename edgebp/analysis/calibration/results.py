"""What a calibration has found."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from edgebp.formats.readings import FilePath
from edgebp.formats.readings.corrections import Correction, write_corrected
from edgebp.grid.network import Grid


@dataclass(frozen=True)
class CalibratedFigure:
    """One figure of a branch, in p.u., as the grid file has it and as the readings show it."""

    bus: int
    to_bus: int
    circuit: int
    figure: str
    filed: float
    found: float
    std: float
    prior_std: float  # before the readings
    off: bool  # whether a finding names it


@dataclass(frozen=True)
class CalibratedMeter:
    """A meter, which reads `gain` times the truth, plus `offset`, with `noise` as its standard
    deviation. Those are in the unit of its kind. A pair of P and Q meters shares `phase_deg`."""

    kind: str
    bus: int
    to_bus: int | None
    circuit: int | None
    meter: str
    gain: float
    gain_std: float
    offset: float
    offset_std: float
    phase_deg: float | None
    phase_std_deg: float | None
    noise: float
    noise_std: float
    stated_std: float  # the root mean square of its readings' own
    samples: int  # that were used,
    left_out: int  # and that were bad or stuck
    off: bool  # whether a finding names it


@dataclass(frozen=True)
class Finding:
    """Something that is off, in words, with how many standard deviations the readings show it by.

    `cause` is a figure's name, `gain`, `offset`, `phase`, `noise`, `samples`, `tap` or `breaker`.
    """

    cause: str
    kind: str | None  # of its meter, if it is of one
    bus: int
    to_bus: int | None
    circuit: int | None
    meter: str | None
    sigmas: float | None
    text: str


@dataclass(frozen=True)
class Calibration:
    """The figures and meters, each worst first, and the `grid` with its figures corrected."""

    branches: list[CalibratedFigure]
    meters: list[CalibratedMeter]
    findings: list[Finding]
    smaller: list[str]  # sentences on the errors that are certain, but of the expected size,
    inseparable: list[str]  # and on what the readings cannot tell apart
    scans: int  # that were used,
    scans_left_out: list[str]  # and the times of those that could not be fitted
    converged: bool
    grid: Grid = field(repr=False)
    _corrections: dict[str, Correction] = field(repr=False)  # by tag

    def save_points(self, points: FilePath, path: FilePath) -> None:
        """Write a copy of the point list `points`, with the meters' corrections, to `path`."""
        write_corrected(points, self.grid, self._corrections, Path(path))

    def to_json(self) -> dict[str, Any]:
        listed = {
            key: [*map(asdict, getattr(self, key))] for key in ("branches", "meters", "findings")
        }
        others = "smaller", "inseparable", "scans", "scans_left_out", "converged"
        return listed | {key: getattr(self, key) for key in others}
