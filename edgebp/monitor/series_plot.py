"""A series of estimates as a figure: some buses, the highest loading and the worst residual."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from edgebp.analysis.series import Step
from edgebp.grid.network import Grid
from edgebp.monitor.plot import Thinned, chosen_buses, new_figure, saving
from edgebp.monitor.series_text import highest_loading

_TITLES = {"angle": "angle (deg)", "voltage": "voltage (p.u.)", "injection": "injection (MW)"}
MOST_MARKS = 2000


@contextlib.contextmanager
def plotting(
    path: Path, grid: Grid, buses: Sequence[int], model: str
) -> Iterator[Callable[[Step], None]]:
    """Give a function that plots each step. Faults show at once, and any ending saves the plot."""
    buses = chosen_buses(path, grid, buses)
    kinds = [kind for kind in _TITLES if kind != "voltage" or model == "ac"]
    rated = any(b.rating_mva or b.from_rating_a or b.to_rating_a for b in grid.branches)
    figure, axes = new_figure(len(kinds) + rated + 1, width=10)
    samples = _Samples(kinds, [grid.position[bus] for bus in buses])

    def draw() -> bool:
        if samples.points.kept:
            names = [f"bus {bus} {grid.bus(bus).name or ''}".replace("$", r"\$") for bus in buses]
            samples.draw(list(axes), names, rated=rated)
            handles = axes[0].get_legend_handles_labels()
            figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
            figure.suptitle(grid.name, parse_math=False)
        return bool(samples.points.kept)

    with saving(figure, path, draw):
        yield samples.take


class _Samples:
    """The points of a series' plot. A long one drops every second point, but no suspect mark."""

    def __init__(self, kinds: list[str], positions: list[int]) -> None:
        self._kinds, self._positions = kinds, positions
        self.points = Thinned(self._point)
        self._marks: list[tuple[Any, float, bool]] = []  # a residual, and whether it is suspect

    def take(self, step: Step) -> None:
        if (bad := step.audit.bad_data) or step.audit.verdict == "suspect":
            worst = (bad[0].normalized or 0.0) if bad else 0.0
            self._marks.append((_moment(step), worst, step.audit.verdict == "suspect"))
            if len(self._marks) > 2 * MOST_MARKS:
                self._marks = sorted(self._marks, key=lambda mark: -mark[1])[:MOST_MARKS]
        self.points.take(step)

    def _point(self, step: Step) -> tuple[datetime | float, list[Any], float]:
        """Return a step's time, its bands by kind, value or std, and bus, and its top loading."""
        columns = (np.array(step.estimate._of_kind(k))[:, self._positions] for k in self._kinds)
        bands = [np.where(each[2], each[:2], math.nan) for each in columns]
        return _moment(step), bands, (highest_loading(step) or (0, math.nan))[1]

    def draw(self, panels: list[Any], names: list[str], *, rated: bool) -> None:
        times, bands, loadings = zip(*self.points.kept, strict=True)
        style = {"linewidth": 1.3, "marker": "." if len(times) < 50 else None}
        by_kind = np.array(bands).transpose(1, 3, 2, 0)
        for panel, kind, by_bus in zip(panels, self._kinds, by_kind, strict=False):
            for name, (value, std) in zip(names, by_bus, strict=True):
                (drawn,) = panel.plot(times, value, label=name, **style)
                band = value - 1.96 * std, value + 1.96 * std
                panel.fill_between(times, *band, color=drawn.get_color(), alpha=0.2, lw=0)
            panel.set_ylabel(_TITLES[kind])
        if rated:
            panels[-2].plot(times, loadings, color="tab:gray", **style)
            panels[-2].axhline(100, color="tab:red", linewidth=0.8, linestyle="--")
            panels[-2].set_ylabel("highest loading (%)")
        for number, when in enumerate(when for when, _, suspect in self._marks if suspect):
            label = None if number else "suspect"
            panels[0].axvline(when, color="tab:red", alpha=0.3, label=label)
        panels[-1].plot([mark[0] for mark in self._marks], [m[1] for m in self._marks], "rx")
        panels[-1].set_ylim(bottom=0)
        panels[-1].set_ylabel("worst bad reading (σ)")
        if isinstance(times[0], datetime):
            from matplotlib.dates import ConciseDateFormatter

            axis = panels[-1].xaxis
            formatter: Any = ConciseDateFormatter
            axis.set_major_formatter(formatter(axis.get_major_locator()))
        else:
            panels[-1].set_xlabel("time (s)")


def _moment(step: Step) -> datetime | float:
    is_date = ":" in step.label
    return datetime.fromisoformat(step.label).replace(tzinfo=None) if is_date else step.time
