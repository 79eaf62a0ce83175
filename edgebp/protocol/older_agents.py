"""All that is done for the sake of agents of commit fb43608, which share fleets with later ones.

Such an agent passes on no events or doubts, answers no questions, follows no tap, and gives no
verdict. Its messages show what it is by having no `news`. docs/upgrading.md lists the effects.

Agents of commit fbb39b8 need nothing here. They pass events on for 13 branches at most, drop their
details and never answer them. A monitor lists their reasons as they are, since they give no causes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from edgebp.grid.state import GridState
from edgebp.measurement.drift import UNKNOWN_PERIOD_S
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.estimate import EstimateDocument
from edgebp.protocol.wire.messages import BeliefMessage, Provenance
from edgebp.protocol.wire.status import Heartbeat
from edgebp.quality.residuals import ResidualSummary
from edgebp.quality.tuning import CLEAR_LEAD, SIGNIFICANCE
from edgebp.quality.verdict import Cause, Reason, Verdict


def sent(message: BeliefMessage) -> bool:
    """Whether an older agent has sent the message."""
    return message.news is None


def is_deaf(plan: Plan, area_id: int, status: Heartbeat) -> bool:
    """Whether an agent that does not say so is deaf, as it shows by hosting all the others."""
    if status.deaf is not None or not status.hosts:
        return False
    part = next(part for part in plan.parts if area_id in part)
    return {plan.name[other] for other in part if other != area_id} == set(status.hosts)


def least_wait_s(basis: Provenance) -> float:
    """Return how long an event must be waited out: their readings are replaced, but not widened."""
    return UNKNOWN_PERIOD_S if basis.older else 0.0


def may_hide_a_doubt(basis: Provenance, total: ResidualSummary, threshold: float) -> bool:
    """Whether the tree has found a fault whose doubt may have stopped at an older agent."""
    return bool(basis.older) and (total.worst > threshold or total.failed)


def forbid_presuming(basis: Provenance) -> bool:
    """Whether no branch may be presumed open: an older agent would disagree about it for ever."""
    return bool(basis.older)


def plainly_wrong_unanswered(total: ResidualSummary) -> bool:
    """Whether to reject the worst reading with no diagnosis, since all is well without it."""
    rest = total._replace(chi_square=total.chi_square - total.worst**2, freedom=total.freedom - 1)
    return rest.p_value() >= SIGNIFICANCE / 10 and total.worst - total.runner_up >= CLEAR_LEAD / 2


def reasons(
    plan: Plan, basis: Provenance, state: GridState, tripped: Sequence[int]
) -> Iterator[Reason]:
    """Yield what a verdict must say of them, given the branches that may have `tripped`."""
    for area in sorted(basis.older):
        yield Reason(Cause.OLDER_RELEASE, (plan.name[area],))
    for branch in (plan.grid.branches[index] for index in tripped if basis.older):
        yield Reason(Cause.SUSPECTED_TRIP, (f"{branch.from_bus}-{branch.to_bus}",))
    if basis.older and basis.balance and any(map(state.tapped, state.altered)):
        yield Reason(Cause.TAP_NOT_FOLLOWED)


def verdict_for(estimate: EstimateDocument) -> Verdict:
    """Return the verdict that a monitor reads from the tables of an estimate that has none."""
    if estimate.error or any(not row.rejected for row in estimate.bad_data):
        return "suspect"
    return "good" if estimate.current else "settling"
