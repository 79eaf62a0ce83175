"""A whole grid's conflicts. Each is local, so they are looked into a window at a time."""

from __future__ import annotations

from collections.abc import Iterable, Set
from dataclasses import replace
from itertools import islice

import numpy as np

from edgebp.inference.diagnosis.causes import Explanation
from edgebp.inference.diagnosis.evidence import WINDOW_BUSES, Evidence, nearest
from edgebp.inference.diagnosis.search import Conflict, Search
from edgebp.inference.diagnosis.window import Window
from edgebp.measurement.meters import MeterKey

MOST_WINDOWS = 8
WIDER = 3
IN_VIEW = 0.7  # the share of a conflict that a window must hold, or else a wider one is tried

Scored = Iterable[tuple[float, int]]  # normalized residuals, and their buses


class Inquest:
    """Each question says where readings conflict. Its answer includes all that was found before."""

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        self._evidence, self._threshold = evidence, threshold
        self._covered: set[int] = set()
        self._conflicts: list[Conflict] = []

    def _look(self, scored: Scored) -> None:
        fresh = (each for each in sorted(scored, reverse=True) if each[1] not in self._covered)
        for count, (score, bus) in enumerate(islice(fresh, MOST_WINDOWS)):
            # What has been explained must not be found again from afar.
            explained = {key for conflict in self._conflicts for key in conflict.readings}
            for size in (WINDOW_BUSES, WIDER * WINDOW_BUSES):
                around = nearest(self._evidence.prior.grid, bus, size)
                # Near its edge a window lacks some of the evidence.
                core = set(around if len(around) < size else around[: size // 2])
                found = examine(self._evidence, around, self._threshold, explained)
                found = [each for each in found if _within(each, core)]
                in_view = sum(each.gain for each in found) > IN_VIEW * score**2
                if count or in_view or len(around) < size or any(f.widespread for f in found):
                    break
            said = any(conflict.widespread for conflict in self._conflicts)
            self._conflicts += (each for each in found if not (said and each.widespread))
            self._covered |= core
            if found and found[0].widespread:
                return  # nothing smaller would stand out either

    def plainly_wrong(self, scored: Scored) -> list[MeterKey]:
        """The meters that may be rejected."""
        self._look(scored)
        return [conflict.readings[0] for conflict in self._conflicts if conflict.plain]

    def diagnosis(self, scored: Scored) -> list[Explanation]:
        """That of the largest conflict first."""
        self._look(scored)
        ranked = sorted(self._conflicts, key=lambda conflict: -conflict.gain)
        return [
            replace(each, fault=number)
            for number, conflict in enumerate(ranked, 1)
            for each in conflict.explanations
        ]


def examine(
    evidence: Evidence, buses: list[int], threshold: float, explained: Set[MeterKey] = frozenset()
) -> list[Conflict]:
    """The conflicts among the readings at these buses, each with what would explain it."""
    window = Window(evidence, buses)
    dropped = frozenset(row for row, each in enumerate(window.testable) if each.key in explained)
    with np.errstate(all="ignore"):
        try:
            fit = window.fit(evidence.state, dropped)
            if explained and fit.worst <= threshold:  # what was seen here had spread from there
                return []
            return Search(window, threshold).conflicts(fit)
        except np.linalg.LinAlgError:
            return []


def _within(conflict: Conflict, buses: set[int]) -> bool:
    return conflict.explanations[0].bus in buses or conflict.explanations[0].to_bus in buses
