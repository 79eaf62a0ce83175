"""A series of estimates as plain text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from edgebp.analysis.energy import LostEnergy
from edgebp.analysis.series import Series, Step
from edgebp.analysis.violations import Violation
from edgebp.grid.ratings import DEAD_PU
from edgebp.measurement.reading import Z95
from edgebp.measurement.scale import Notation, Scale
from edgebp.monitor import text
from edgebp.monitor.wording import PERCENT, chance
from edgebp.protocol.wire.typed import printable
from edgebp.quality.limits import WATCHED
from edgebp.quality.verdict import VERDICTS, Verdict, verdict_of
from edgebp.solver.basis import Basis
from edgebp.solver.losses import Losses

MOST_ROWS, MOST_REASONS, MOST_CAUSES = 30, 8, 1000
MOST_TAPS = 3  # on the line of one time
MOST_VIOLATIONS = 100  # of each kind
MOST_POSSIBLE = 10

_VAGUE = "the flows are too uncertain"


def line(step: Step) -> str:
    estimate, audit = step.estimate, step.audit
    parts = [
        step.label,
        f"{audit.verdict if audit.verdict == 'good' else audit.verdict.upper():8}",
        f"{step.observable} of {len(estimate.buses)} buses observable",
        f"chi-square {audit.chi_square:7.1f} ({audit.degrees_of_freedom})",
    ]
    if forecast := np.count_nonzero(estimate.bus_basis == "forecast"):
        parts[2] = f"{len(estimate.buses)} buses: " + ", ".join(
            f"{count} from {what}"
            for what, count in (
                ("readings", step.observable),
                ("forecasts", forecast),
            )
        )
    if (loading := highest_loading(step)) is not None:
        margin = Z95 * estimate.loading_stds_percent[loading[0]]
        parts.append(f"highest loading {loading[1]:5.1f}%" + f" ± {margin:.0f}" * int(margin >= 5))
    if estimate.taps:
        tapped = ((text.numbered(e), text.tap_cell(e)) for e in estimate.to_json()["branches"])
        parts.append(text.first_few((f"tap {at} at {tap}" for at, tap in tapped if tap), MOST_TAPS))
    if bad := audit.bad_data:
        parts.append(
            f"bad: {text.place(bad[0].to_json())}" + f" and {len(bad) - 1} more" * (len(bad) > 1)
        )
    return "  ".join(parts + [printable(each.text) for each in audit.diagnosis[:1]])


def highest_loading(step: Step) -> tuple[int, float] | None:
    """Return the position and loading of the branch that is most surely loaded highly: of those
    that readings or forecasts determine, the one whose band has the highest lower end."""
    loadings = step.estimate.loadings_percent
    known = ~np.isnan(loadings) & (step.estimate.basis("loading") != "none")
    if not known.any():
        return None
    least = loadings - Z95 * step.estimate.loading_stds_percent
    at = int(np.where(known, least, -np.inf).argmax())
    return at, float(loadings[at])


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

    @property
    def worst_verdict(self) -> Verdict:
        return verdict_of((), *self._verdicts)

    def describe(self, series: Series) -> str:
        if not self._last:
            return "no estimates: the file has no readings"
        counts = ", ".join(f"{self._verdicts[v]:,} {v}" for v in VERDICTS if self._verdicts[v])
        buses, fewest, mean, most = series.observable.values()
        span = f"{fewest:,} to {most:,} of {buses:,} buses, and {mean:,.1f} on average"
        span = span if fewest < most else f"{most:,} of {buses:,} buses at every time"
        lines = [
            f"observable: {span}",
            f"{len(series):,} estimates, from {self._span} to {self._last.label}: {counts}",
        ]
        lines += [f"  {_times(n)}, first at {at}: {why}" for why, (at, n) in self._reasons.items()]
        paragraphs = (
            _violations(series, scale := Scale.of(series.grid)),
            _possible_violations(series, scale),
            _energy(series.lost_energy, series, scale),
            _bad_data(series, scale, self._last),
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


def _violations(series: Series, scale: Scale) -> str:
    if not (found := series.violations):
        return ""
    kinds = ([each for each in found if each.kind == kind] for kind in WATCHED)
    lines = [
        _violation(each, series, scale) for listed in kinds for each in listed[:MOST_VIOLATIONS]
    ]
    more = series.violation_count - len(lines)
    return "\n".join(
        lines + [f"and {more:,} slighter ones: --summary FILE lists them"] * (more > 0)
    )


def _possible_violations(series: Series, scale: Scale) -> str:
    """Return a line for each close call, lest a summary with no alarm be taken for all clear."""
    found = series.possible_violations
    lines = [
        "possible " + _violation(each, series, scale).replace("\n ", ":", 1)
        for each in found[:MOST_POSSIBLE]
    ]
    return _cut(lines, len(found))


def _violation(found: Violation, series: Series, scale: Scale) -> str:
    """Return two lines: where and when it was, and then how far and how surely."""
    start, end, worst = map(series.label, (found.start, found.end, found.worst_time))
    notation = PERCENT if found.kind == "overload" else scale.at("voltage", found.bus)
    dead = found.kind == "low_voltage" and found.value < DEAD_PU
    title = "NO VOLTAGE" if dead else found.kind.upper().replace("_", " ")
    value = notation.band(found.value, Z95 * found.std)
    side = "under" if found.kind == "low_voltage" else "over"
    how = (
        f"{value}, {chance(found.probability)} likely {side} {notation.significant(found.limit, 6)}"
    )
    when = f"at {start}"
    if found.times > 1:
        when = f"from {start} to {end}, {_times(found.times)}"
        how = f"worst at {worst}: {how}"
    how += ", on forecasts" * (found.basis == "forecast")
    if found.verdict != "good":
        how += f"; seen only under a verdict that is not good ({found.verdict.upper()})"
    elif found.doubted_times:
        how += f"; {_times(found.doubted_times)} under a verdict that is not good"
    return f"{title}: {text.called(found.to_json())} {when}\n  {how}"


def losses(total: Losses, scale: Scale) -> str:
    """Return a paragraph on one estimate's total losses."""
    power, count = scale.common("flow"), total.unknown_branches
    if total.mw is None:
        why = f"those of {count:,} branch{'es' * (count > 1)} are unknown" if count else _VAGUE
        return _undetermined(why, total.least_mw, power)
    figures = total.mw, total.std_mw, total.lines_mw, total.lines_std_mw
    return "\n  ".join(_totals(figures, total.basis, power))


def _energy(lost: LostEnergy | None, series: Series, scale: Scale) -> str:
    if not (lost and lost.hours + lost.unknown_hours):
        return ""
    power = scale.common("flow")
    energy = power._replace(symbol=f"{power.symbol}h")
    lacking = "some branch's losses are unknown, or the verdict is not good"
    if lost.mwh is None:
        return _undetermined(_VAGUE if lost.hours else lacking, lost.least_mwh, energy)
    lines = _totals(
        (lost.mwh, lost.std_mwh, lost.lines_mwh, lost.lines_std_mwh), lost.basis, energy
    )
    lines.append(f"{power.significant(lost.mwh / lost.hours)} on average over {_span(lost.hours)}")
    if lost.highest_mw is not None and lost.highest_time is not None:
        highest = power.significant(lost.highest_mw)
        lines[-1] += f", and up to {highest} at {series.label(lost.highest_time)}"
    if lost.unknown_hours:
        lines.append(f"not counted: {_span(lost.unknown_hours)} in which {lacking}")
    return "\n  ".join(lines)


def _totals(figures: Iterable[float | None], basis: Basis, notation: Notation) -> list[str]:
    """Return a line for all branches, and one for the lines alone unless that is the same."""
    total, std, lines, lines_std = (each or 0.0 for each in figures)
    whole, part = _banded(total, Z95 * std, notation), _banded(lines, Z95 * lines_std, notation)
    first = f"losses: {whole}" + ", on forecasts" * (basis == "forecast")
    return [first, *[f"without the transformers: {part}"] * (part != whole)]


def _banded(value: float, margin: float, notation: Notation) -> str:
    words, rough = notation.significant, float(f"{margin + value * (margin > value):.2g}")
    return (
        f"about {words(value)}, at most {words(rough)}"
        if margin > value
        else f"{words(value)} ± {words(rough)}"
    )


def _undetermined(why: str, least: float, notation: Notation) -> str:
    at_least = f"\n  they are at least {notation.significant(least, 2)}" * (least > 0)
    return f"losses: not determined, since {why}{at_least}"


def _span(hours: float) -> str:
    return f"{round(hours, 2):,g} h" if hours >= 0.1 else f"{3600 * hours:.3g} s"


def _bad_data(series: Series, scale: Scale, last: Step) -> str:
    if not (episodes := series.bad_data):
        untested = [each.normalized is None for each in last.audit.residuals]
        but = f", though {sum(untested)} of the last {len(untested)} readings cannot be tested"
        return "no bad data at any time" + but * any(untested)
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
                text.reading_value(worst.to_json(), scale),
                text.number(worst.normalized, ".1f"),
                note or ("yes" if episode.led else "no"),
            ]
        )
    return _cut(text.aligned(rows).splitlines(), 1 + series.episodes)


def _cut(lines: list[str], total: int) -> str:
    return "\n".join(lines + [f"and {total - len(lines):,} more"] * (total > len(lines)))


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"
