"""A series of estimates as plain text."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from edgebp.analysis.series import Series, Step
from edgebp.monitor import text
from edgebp.protocol.wire.typed import printable
from edgebp.quality.verdict import VERDICTS, Verdict, verdict_of

MOST_ROWS, MOST_REASONS, MOST_CAUSES = 30, 8, 1000
MOST_TAPS = 3  # on the line of one time


def line(step: Step) -> str:
    estimate, audit = step.estimate, step.audit
    parts = [
        step.label,
        f"{audit.verdict if audit.verdict == 'good' else audit.verdict.upper():8}",
        f"{np.count_nonzero(estimate.angles_observable)} of {len(estimate.buses)} buses observable",
        f"chi-square {audit.chi_square:7.1f} ({audit.degrees_of_freedom})",
    ]
    if (loading := highest_loading(step)) is not None:
        parts.append(f"highest loading {loading[1]:5.1f}%")
    if estimate.taps:
        tapped = ((text.numbered(e), text.tap_cell(e)) for e in estimate.to_json()["branches"])
        parts.append(text.first_few((f"tap {at} at {tap}" for at, tap in tapped if tap), MOST_TAPS))
    if bad := audit.bad_data:
        parts.append(
            f"bad: {text.place(bad[0].to_json())}" + f" and {len(bad) - 1} more" * (len(bad) > 1)
        )
    return "  ".join(parts + [printable(each.text) for each in audit.diagnosis[:1]])


def highest_loading(step: Step) -> tuple[int, float] | None:
    """Return the position and loading of the most loaded branch, among the observable ones."""
    loadings = step.estimate.loadings_percent
    known = np.where(step.estimate.loadings_observable, loadings, np.nan)
    if np.isnan(known).all():
        return None
    return int(np.nanargmax(known)), float(np.nanmax(known))


@dataclass
class _Recurring:
    words: list[str]  # as at its first time
    first: str
    last: str = ""
    times: int = 0


class SeriesSummary:
    def __init__(self) -> None:
        self._verdicts: Counter[Verdict] = Counter()
        self._reasons: dict[str, tuple[str, int]] = {}  # each with its first time, and how often
        self._overloads: dict[int, tuple[float, str, int]] = {}  # the worst, when, and how often
        self._causes: dict[object, _Recurring] = {}
        self._span = ""
        self._last: Step | None = None
        self.unconverged = 0

    def add(self, step: Step) -> None:
        self._span, self._last = self._span or step.label, step
        self._verdicts[step.audit.verdict] += 1
        self.unconverged += not step.estimate.converged
        for reason in step.audit.reasons if step.audit.verdict == "suspect" else ():
            if reason in self._reasons or len(self._reasons) < MOST_REASONS:
                first, count = self._reasons.get(reason, (step.label, 0))
                self._reasons[reason] = first, count + 1
        for _, alternatives in groupby(step.audit.diagnosis, lambda each: each.fault):
            listed = list(alternatives)
            key = frozenset(replace(each, text="", fault=0) for each in listed)
            if key in self._causes or len(self._causes) < MOST_CAUSES:
                words = [printable(each.text) for each in listed]
                seen = self._causes.setdefault(key, _Recurring(words, step.label))
                seen.last, seen.times = step.label, seen.times + 1
        if step.audit.verdict == "good":
            loadings = step.estimate.loadings_percent
            for at in np.flatnonzero(step.estimate.loadings_observable & (loadings > 100)).tolist():
                worst, when, count = self._overloads.get(at, (0.0, "", 0))
                self._overloads[at] = *max((worst, when), (loadings[at], step.label)), count + 1

    @property
    def worst_verdict(self) -> Verdict:
        return verdict_of((), *self._verdicts)

    def describe(self, series: Series) -> str:
        if not self._last:
            return "no estimates: the file has no readings"
        counts = ", ".join(f"{self._verdicts[v]:,} {v}" for v in VERDICTS if self._verdicts[v])
        lines = [f"{len(series):,} estimates, from {self._span} to {self._last.label}: {counts}"]
        lines += [f"  {_times(n)}, first at {at}: {why}" for why, (at, n) in self._reasons.items()]
        paragraphs = (
            self._overloaded(self._last),
            _bad_data(series),
            self._diagnosis(),
            "\n".join(lines),
        )
        return "\n\n".join(filter(None, paragraphs))

    def _diagnosis(self) -> str:
        commonest = sorted(self._causes.values(), key=lambda each: -each.times)
        lines = [
            f"  - {_times(each.times)}, {when}: " + "\n    or: ".join(each.words)
            for each in commonest[:MOST_ROWS]
            for when in [
                f"from {each.first} to {each.last}" if each.times > 1 else f"at {each.first}"
            ]
        ]
        return _cut(["diagnosis:", *lines], 1 + len(commonest)) if lines else ""

    def _overloaded(self, step: Step) -> str:
        rows = step.estimate.to_json()["branches"]
        worst_first = sorted(self._overloads.items(), key=lambda item: -item[1][0])
        lines = [
            f"OVERLOAD: {text.called(rows[at])} {_times(count)}, up to {worst:.1f}% at {when}"
            for at, (worst, when, count) in worst_first
        ]
        return _cut(lines[:MOST_ROWS], len(lines))


def _bad_data(series: Series) -> str:
    if not (episodes := series.bad_data):
        return "no bad data at any time"
    rows = [
        ["bad reading", "from", "to", "times", "value", "normalized residual", "worst of its time"]
    ]
    for episode in episodes[:MOST_ROWS]:
        worst = episode.worst
        note = "unconfirmed" if worst.unconfirmed else "rejected" if worst.rejected else None
        rows.append(
            [
                text.place(worst.to_json()),
                *map(series.label, (episode.start, episode.end)),
                str(episode.times),
                f"{worst.reading.value:.6g}",
                text.number(worst.normalized, ".1f"),
                note or ("yes" if episode.led else "no"),
            ]
        )
    return _cut(text.aligned(rows).splitlines(), 1 + series.episodes)


def _cut(lines: list[str], total: int) -> str:
    return "\n".join(lines + [f"and {total - len(lines):,} more"] * (total > len(lines)))


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"
