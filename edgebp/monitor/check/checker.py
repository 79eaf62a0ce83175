"""Rounds of checks on a fleet, and what they have found."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from edgebp.errors import Breakdown, ProtocolError
from edgebp.monitor.check import readings
from edgebp.monitor.check.account import FleetAccount
from edgebp.monitor.check.plans import PlanFinder
from edgebp.monitor.check.replica import Replica
from edgebp.monitor.check.traffic import Traffic, Transcript
from edgebp.monitor.view import FleetView
from edgebp.protocol.membership.liveness import timeout_s
from edgebp.protocol.wire.topics import Topic
from edgebp.quality.diagnosis.explanations import Explanation

# A check can fail by chance while news of a breaker is on its way. So a finding must last.
LEAST_CHECKS, LEAST_S = 4, 2.5
CHECKED_FOR_S = 30.0  # after which an agent counts as unchecked again


class CheckResult(NamedTuple):
    diagnosis: tuple[Explanation, ...] = ()
    agents: dict[str, bool] | None = None  # whether each passes, of those that have been checked
    problem: str | None = None  # why there can be no diagnosis
    remote: tuple[str, ...] = ()  # the agents that cannot be checked from this broker


@dataclass
class _Record:
    """Whether one agent passes one check, which changes only after a run of contrary results."""

    passes: bool = True
    checked_at: float = -math.inf
    against: int = 0  # how many checks in a row have contradicted `passes`
    since: float = 0.0  # when the first of those was made

    def add(self, passed: bool, now: float) -> None:
        self.against = 0 if passed == self.passes else self.against + 1
        self.since = now if self.against == 1 else self.since
        if self.against >= LEAST_CHECKS and now - self.since >= LEAST_S:
            self.passes, self.against = passed, 0
        if not self.against:
            self.checked_at = now


class FleetChecker:
    """A diagnosis of a fleet's readings and, with `messages`, a check of each agent's work. Those
    not in `only` are on other brokers, whose messages come seldom and out of order."""

    def __init__(
        self, view: FleetView, *, messages: bool = True, only: Container[str] | None = None
    ) -> None:
        self._view, self._messages, self._only = view, messages, only
        self._plans, self._traffic = PlanFinder(view), Traffic()
        self._records: dict[tuple[str, int], tuple[_Record, _Record]] = {}  # by agent and boot
        self._digests: dict[str, tuple[str | None, float]] = {}  # each agent's, and since when

    def subscriptions(self) -> frozenset[str]:
        view = self._view
        return frozenset([f"edgebp/{view.name}/bp/+/+"] if self._messages and view.grid else ())

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool = False) -> None:
        where = Topic.parse(topic)
        if where and where.to and where.grid == self._view.name and not retained:
            self._traffic.hear(where.agent, where.to, payload, now)

    def in_conflict(self, now: float) -> bool:
        """Whether any readings call for a diagnosis."""
        return bool(readings.conflicts(each.estimate for each in self._view.full(now).values()))

    def round(
        self, now: float, wanted: Callable[[], bool] = lambda: True
    ) -> Callable[[], CheckResult]:
        """Return one round of checks as a function, for a thread to run while the view listens.

        It gives up the diagnosis of conflicts once that is no longer `wanted`.
        """
        if (plan := self._plans.plan(now)) is None:
            self._traffic = Traffic()
            problem = self._plans.problem if self._view.online(now) else None
            return partial(CheckResult, problem=problem)
        since = now - 2 * timeout_s(plan.rules.heartbeat_s)
        account = FleetAccount.of(self._view, plan, now)
        return partial(self._work, account, self._traffic.transcript(plan, since), now, wanted)

    def _work(
        self, account: FleetAccount, transcript: Transcript, now: float, wanted: Callable[[], bool]
    ) -> CheckResult:
        plan = account.plan
        for source, target in ((a, b) for a in plan.tree for b in plan.tree[a]):
            # The breakers of an agent that has died may be known only to its neighbours.
            if heard := next(transcript.on(source, target), None):
                with contextlib.suppress(ProtocolError):
                    account.equipment.hear(heard.message.positions)
        local = plan.area_named if self._only is None else self._only
        remote = [name for name in plan.area_named if name not in local]
        runs = [(name, each.boot) for name, each in account.estimates.items() if name in local]
        self._records = {run: self._records.get(run) or (_Record(), _Record()) for run in runs}
        for (name, _), records in self._records.items() if self._messages else ():
            for record, passed in zip(records, self._check(account, transcript, name), strict=True):
                if passed is not None:
                    record.add(passed, now)
        faulty = list(self._faulty(account))
        agents = {
            name: all(record.passes for record in records)
            for (name, _), records in self._records.items()
            if now - records[0].checked_at < CHECKED_FOR_S or not all(r.passes for r in records)
        }
        diagnosis = readings.diagnose(account, wanted)
        others = (replace(each, fault=each.fault + len(faulty)) for each in diagnosis)
        return CheckResult((*faulty, *others), agents, remote=tuple(remote))

    def _check(
        self, account: FleetAccount, transcript: Transcript, name: str
    ) -> tuple[bool | None, bool | None]:
        digest, sent_at = account.estimates[name].digest, account.sent_at[name]
        if name not in self._digests or self._digests[name][0] != digest:
            self._digests[name] = digest, sent_at
        steady = sent_at - self._digests[name][1] >= timeout_s(account.plan.rules.heartbeat_s)
        try:
            with np.errstate(all="ignore"):
                return Replica(account, transcript, name).faithful(steady=steady)
        except Breakdown:
            return None, None

    def _faulty(self, account: FleetAccount) -> Iterator[Explanation]:
        failed = (
            (name, "estimate does" if messages.passes else "messages do")
            for (name, _), (messages, estimate) in self._records.items()
            if not (messages.passes and estimate.passes)
        )
        for number, (name, what) in enumerate(failed, 1):
            text = (
                f"Agent {name}'s {what} not follow from its readings and what its neighbours "
                "sent it: stop it, and check its device."
            )
            bus = account.plan.area_named[name]
            yield Explanation("agent", bus, None, None, text, fault=number, agent=name)
