"""The one way into the diagnosis. Conflicts are local, so it looks at a window at a time."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Set
from dataclasses import replace
from itertools import islice

import numpy as np

from edgebp.measurement.meters import MeterKey
from edgebp.quality.diagnosis.evidence import Evidence, EvidenceNeededError, nearest
from edgebp.quality.diagnosis.explanations import Explanation
from edgebp.quality.diagnosis.search import Conflict, Search
from edgebp.quality.diagnosis.small_errors import explained_by_small_errors
from edgebp.quality.diagnosis.window import Window
from edgebp.quality.tuning import (
    GROSS,
    IN_VIEW,
    MOST_WINDOWS,
    WIDE_WINDOW_BUSES,
    WINDOW_BUSES,
    Penalties,
)

Scored = Iterable[tuple[float, int]]  # normalized residuals, and their buses


class Identification:
    """The causes of conflicts, as far as they have been looked for.

    Each question says where readings conflict, and its answer includes all that was found before.
    It raises EvidenceNeededError if it must look at buses whose readings it was not given.
    """

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        self._evidence, self._threshold = evidence, threshold
        self._covered: set[int] = set()
        self._conflicts: list[Conflict] = []

    def _look(self, scored: Scored) -> None:
        fresh = (each for each in sorted(scored, reverse=True) if each[1] not in self._covered)
        for count, (score, bus) in enumerate(islice(fresh, MOST_WINDOWS)):
            # What has been explained must not be found again from afar.
            explained = {key for conflict in self._conflicts for key in conflict.readings}
            for size in (WINDOW_BUSES, WIDE_WINDOW_BUSES):
                around = nearest(self._evidence.prior.grid, bus, size)
                # Near its edge a window lacks some of the evidence.
                core = set(around if len(around) < size else around[: size // 2])
                found = self._conflicts_among(around, explained)
                found = [each for each in found if _within(each, core)]
                in_view = sum(each.gain for each in found) > IN_VIEW * score**2
                if count or in_view or len(around) < size or any(f.widespread for f in found):
                    break
            if found and found[0].gain == math.inf:
                # It is small errors everywhere, from which no slight fault can be told.
                least = (GROSS * self._threshold) ** 2
                gross = (c for c in self._conflicts if c.readings and c.gain > least)
                self._conflicts = [each._replace(plain=False) for each in gross]
            said = any(conflict.widespread for conflict in self._conflicts)
            self._conflicts += (each for each in found if not (said and each.widespread))
            self._covered |= core
            if found and found[0].widespread:
                return  # nothing smaller would stand out either

    def plainly_wrong(self, scored: Scored) -> list[MeterKey]:
        """Return the meters that may be rejected."""
        self._look(scored)
        return [key for conflict in self._conflicts if conflict.plain for key in conflict.readings]

    def diagnosis(self, scored: Scored) -> list[Explanation]:
        """Return what would explain each conflict, starting with the largest."""
        self._look(scored)
        ranked = sorted(self._conflicts, key=lambda conflict: -conflict.gain)
        return [
            replace(each, fault=number)
            for number, conflict in enumerate(ranked, 1)
            for each in conflict.explanations
        ]

    def _conflicts_among(self, buses: list[int], explained: Set[MeterKey]) -> list[Conflict]:
        known = self._evidence.known
        if known is not None and (lacking := {bus for bus in buses if bus not in known}):
            raise EvidenceNeededError(lacking)
        window = Window(self._evidence, buses, Penalties(self._threshold))
        dropped = frozenset(
            row for row, each in enumerate(window.testable) if each.key in explained
        )
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            fit = window.fit(self._evidence.state, dropped)
            # Otherwise what was seen here had spread from what is explained.
            if not (explained and fit.worst <= self._threshold):
                found = (search := Search(window)).conflicts(fit)
                if self._evidence.prior.model_error:
                    return found
                return explained_by_small_errors(window, fit, found, search.cost) or found
        return []


def _within(conflict: Conflict, buses: set[int]) -> bool:
    return conflict.explanations[0].bus in buses or conflict.explanations[0].to_bus in buses
