"""One agent's work, done again from its published readings and the messages that it was sent.

If every agent's messages and estimate follow from what it was given, the fleet holds the estimate
of the published readings. Checking one agent at a time also says who is to blame if it does not.

Readings and messages are published at different moments. But a message's tag is the sum of its
inputs' tags and its sender's own share, which the sender gives with its readings. Where those add
up, the very same sums can be done, and the check is *strict*. Otherwise it is *loose*.

A busy agent may read a message seconds after the monitor has. So the time of arrival says little
about what lies behind an estimate, and digests are used to narrow that down. A loose check counts
against the agent only if all that it may have been given comes to the same.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, islice, pairwise, product

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.monitor.check.account import FleetAccount
from edgebp.monitor.check.traffic import END, Moment, Overheard, Transcript
from edgebp.monitor.known_grid import key_of
from edgebp.protocol.membership.liveness import timeout_s
from edgebp.protocol.wire.digest import MODULUS
from edgebp.protocol.wire.messages import TAG_MODULUS
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.reweighting import iteration
from edgebp.solver.gauss_newton.tuning import DEAD, SHORT
from edgebp.solver.messages.gaussian import Gaussian
from edgebp.solver.messages.propagation import Propagation
from edgebp.solver.unknowns import Layout

STRICT, LOOSE = 1e-3, 8.0  # in standard deviations
ROUNDING = 1e-7  # in degrees or p.u.
MOST_MESSAGES, MOST_INPUTS, MOST_SUMS = 60, 3, 100  # tried in matching one link's tags
MOST_PAIRED = 24  # unknowns, beyond which only neighbours' differences are looked at

Link = tuple[int, int]  # an area of the agent's, and one of another's


class Replica:
    """A recomputation of one agent's area, with the adjoining areas that it stands in for."""

    def __init__(self, account: FleetAccount, transcript: Transcript, name: str) -> None:
        self._account, self._transcript, self._name = account, transcript, name
        plan, self._estimate = account.plan, account.estimates[name]
        hosted = {plan.area_named.get(other) for other in account.hosts.get(name, ())}
        self._areas = [plan.area_named[name]]
        for near in self._areas:
            self._areas += (a for a in plan.tree[near] if a in hosted and a not in self._areas)
        self._links = [(a, b) for a in self._areas for b in plan.tree[a] if b not in self._areas]
        self._readings = list(account.readings(name))
        self._forecasts = account.forecasts(name)
        self._published: Moment = account.arrived_at[name], math.inf

    def faithful(self, *, steady: bool) -> tuple[bool | None, bool | None]:
        """Return whether the agent's messages, and its estimate, follow from its inputs (None if
        unsure). `steady` says that its digest has stood so long that it lists the readings in use.
        """
        if self._hides_forecasts():
            return None, None
        area = self._as_shown()
        strict = list(self._strict_checks(area)) if area else []
        messages = all(strict) if strict else None
        possible = {link[1]: self._possible_inputs(link) for link in self._links}
        if not (all(possible.values()) and self._settled()):
            return messages, None
        inputs = {other: heard[0] for other, heard in possible.items()}
        shown, area = area is not None, area or self._area()
        if not self._receive(area, inputs) or not (shown or self._converges(area)):
            return messages, None
        loose = [] if len(strict) == len(self._links) else list(self._loose_checks(area, inputs))
        follows = self._estimate_follows(area)
        if not (all(loose) and follows):
            listed = steady or self._lists_the_readings_in_use()
            if not (listed and self._come_to_the_same(area, possible)):
                return messages, None
        return (all(strict + loose) if strict + loose else None), follows

    def _hides_forecasts(self) -> bool:
        """Whether the agent may be using forecasts that it does not list. It lists none before its
        first audit, and perhaps none for an area that it has only just begun to stand in for."""
        plan = self._account.plan
        if not self._estimate.working:
            return bool(plan.prior.forecast)
        listed = {plan.area_of[part.quantity.bus] for part in self._forecasts}
        planned = {plan.area_of[bus] for bus in plan.prior.forecast_buses}
        return not listed >= planned.intersection(self._areas[1:])

    def _area(self) -> Area:
        plan, cap = self._account.plan, self._estimate.working and self._estimate.working.cap
        prior = plan.prior.capped(cap) if cap and cap > 0 else plan.prior
        buses = [bus for area in self._areas for bus in plan.buses[area]]
        separators = {other: plan.tree[own][other] for own, other in self._links}
        area = Area(prior, self._account.equipment.grid_state, buses, separators)
        for reading, quantity, rejected in self._readings:
            area.meters.set_rejected(area.meters.put(quantity, reading), rejected)
        area.meters.expect(self._forecasts)
        return area

    def _sent(self, link: Link, until: Moment = END) -> Iterator[Overheard]:
        return (h for h in self._transcript.on(*link, until) if h.publisher == self._name)

    def _receive(self, area: Area, inputs: Mapping[int, Overheard]) -> bool:
        for other, heard in inputs.items():
            if (layers := self._transcript.layers(heard)) is None:
                return False
            area.receive(other, layers)
        return True

    # The strict check.

    def _as_shown(self) -> Area | None:
        """Return the agent's area just as when it listed its readings, if it publishes enough."""
        working = self._estimate.working
        # An ammeter's rows depend on the steps that led to the point, which nobody publishes.
        ammeters = any(each.quantity.kind == "current" for each in self._readings)
        if not working or self._areas[1:] or ammeters:
            return None
        area = self._area()
        if not area.prior.model.linear:
            if len(working.point) != len((linear := area.linearisation()).point):
                return None
            linear.linearise(np.array(working.point))
        elif area.prior.errors:
            if len(working.flows) != len(area.branches):
                return None
            area.linearisation().assume(np.array(working.flows))
        return area

    def _strict_checks(self, area: Area) -> Iterator[bool]:
        assert self._estimate.working
        for link in self._links:
            for sent, inputs in islice(self._matches(link, self._estimate.working.share), 1):
                if (layers := self._transcript.layers(sent)) and self._receive(area, inputs):
                    yield _strictly_alike(layers[0], area.message(link[1])[0][0], self._kinds(link))

    def _matches(
        self, link: Link, share: int, until: Moment = END
    ) -> Iterator[tuple[Overheard, dict[int, Overheard]]]:
        """Yield messages sent on the link, each with the inputs that its tag shows it came from."""
        others = [(own, other) for own, other in self._links if other != link[1]]
        for sent in islice(self._sent(link, until), MOST_MESSAGES):
            recent = (islice(self._transcript.on(b, a, sent.at), MOST_INPUTS) for a, b in others)
            for inputs in islice(product(*recent), MOST_SUMS):
                tags = share + sum(each.message.provenance.tag for each in inputs)
                if tags % TAG_MODULUS == sent.message.provenance.tag:
                    yield sent, {each.message.envelope.source: each for each in inputs}

    def _kinds(self, link: Link) -> Indices:
        """Return the kind of each unknown that the link carries."""
        plan = self._account.plan
        return Layout(plan.prior, plan.tree[link[0]][link[1]]).kinds

    # The loose check.

    def _settled(self) -> bool:
        estimate = self._estimate
        stepping = isinstance(estimate.step, float) and estimate.step > SHORT
        return estimate.current and not (
            estimate.verdict == "settling" or estimate.error or stepping
        )

    def _converges(self, area: Area) -> bool:
        """Search from where the agent has linearised, and return whether that ends at a minimum.

        Which way a current flows is the agent's choice. The readings that it lists have the
        standard deviations to which it has widened its ammeters.
        """
        plan, working = self._account.plan, self._estimate.working
        if working and working.point and not plan.prior.model.linear:
            own, linear = self._areas[0], area.linearisation()
            layout = linear.layout
            if self._areas[1:]:
                layout = Area(
                    plan.prior, area.grid_state, plan.buses[own], plan.tree[own]
                ).tree.layout
            if len(working.point) == layout.width:
                if any(0 < working.point[at] < DEAD for at in layout.of_kind("voltage")):
                    return False  # An older agent has other equations for a dead bus.
                given = dict(zip(layout.codes.tolist(), working.point, strict=True))
                point = map(given.get, linear.layout.codes.tolist(), linear.point.tolist())
                linear.linearise(np.array(list(point)))
        if steps := iteration(area, most_steps=10, turning=False):
            steps.converge()
        return not (steps and steps.failed)

    def _last_sent(self, link: Link) -> Overheard | None:
        return next(self._sent(link, self._published), None)

    def _possible_inputs(self, link: Link) -> list[Overheard]:
        """Return the messages on the link that may lie behind the estimate, the newest first.

        An agent that is a whole timeout behind does not call its estimate current. An estimate's
        digest is the sum of those of the two messages that cross any link.
        """
        account = self._account
        since = account.sent_at[self._name] - timeout_s(account.plan.rules.heartbeat_s)
        recent = []
        for heard in self._transcript.on(link[1], link[0], self._published):
            recent.append(heard)
            if heard.at[0] < since:
                break
        with contextlib.suppress(ValueError):
            if sent := self._last_sent(link):
                due = (int(self._estimate.digest or "", 16) - _digest(sent)) % MODULUS
                return [heard for heard in recent if _digest(heard) == due] or recent
        return recent

    def _come_to_the_same(self, area: Area, possible: Mapping[int, Sequence[Overheard]]) -> bool:
        """Whether no other possible input would move the area's estimate by its standard deviation.
        The area must have been given the newest on each link."""
        layer = area.linearisation().layer
        fitted, allowed = layer.fitted(), np.sqrt(layer.variances()) + 100 * ROUNDING
        for other, heard in possible.items():
            distinct = {each.message.provenance.tag: each for each in heard}
            for each in (*distinct.values(), heard[0]):
                if not self._receive(area, {other: each}):
                    return False
                if (np.abs(layer.fitted() - fitted) > allowed).any():
                    return False
        return True

    def _lists_the_readings_in_use(self) -> bool:
        """Whether the agent's last messages were made from the readings that it lists. Those are of
        its last audit, which may be older than its estimate."""
        if not (working := self._estimate.working):
            return False
        if self._estimate.audited or working.in_use:
            return True
        return any(
            last and sent.at == last.at
            for link in self._links
            for last in [self._last_sent(link)]
            for sent, _ in islice(self._matches(link, working.share, self._published), 1)
        )

    def _loose_checks(self, area: Area, inputs: Mapping[int, Overheard]) -> Iterator[bool]:
        """Yield whether each message sent leaves its receiver with the belief that is due."""
        for link in self._links:
            sent = self._last_sent(link)
            layers = sent and self._transcript.layers(sent)
            if layers and (back := self._transcript.layers(inputs[link[1]])):
                due = area.message(link[1])[0][0]
                yield _loosely_alike([layers[0], back[0]], [due, back[0]], self._kinds(link))

    def _estimate_follows(self, area: Area) -> bool:
        due = area.estimate().to_json()
        for kind, keys in area.prior.model.estimated:
            table = "branches" if kind.at_branch else "buses"
            given = {key_of(row): row for row in getattr(self._estimate, table)}
            for row in due[table]:
                found = given.get(key_of(row), {})
                if found.get(keys.observable) and (value := found.get(keys.value)) is not None:
                    error, size = abs(value - row[keys.value]), 1 + abs(row[keys.value])
                    if error > LOOSE * row[keys.std] + 1e-3 * size:
                        return False
        # Or it could bend its equations at will, by where it claims to have linearised them.
        # A verdict of suspect does not say whether steps that matter are still to come.
        said = self._estimate
        final = said.audited and (said.converged is True or said.verdict != "suspect")
        return not (final and (steps := iteration(area, turning=False))) or steps.error() < LOOSE


def _digest(heard: Overheard) -> int:
    return heard.message.provenance.digest


def _loosely_alike(sent: Sequence[Gaussian], due: Sequence[Gaussian], kinds: Indices) -> bool:
    (found, _), (values, stds) = _probed(sent, kinds), _probed(due, kinds)
    return bool((np.abs(found - values) <= LOOSE * stds + 100 * ROUNDING).all())


def _strictly_alike(sent: Gaussian, due: Gaussian, kinds: Indices) -> bool:
    (found, found_stds), (values, stds) = _probed([sent], kinds), _probed([due], kinds)
    said = stds < 1e35  # of the rest neither message says anything
    allowed = STRICT * np.minimum(stds, 1.0) + ROUNDING * (1 + np.abs(values))
    off = (np.abs(found - values) > allowed) & said
    return not (off | (np.abs(found_stds - stds) > STRICT * stds + ROUNDING)).any()


def _probed(parts: Sequence[Gaussian], kinds: Indices) -> tuple[Floats, Floats]:
    """Return the means and stds that the parts' product gives each unknown, and each difference of
    two of a kind. Rows cannot be compared: equal messages may be written in different ones."""
    unit = np.eye(width := len(kinds))
    paired = partial(combinations, r=2) if width <= MOST_PAIRED else pairwise
    alike = (np.flatnonzero(kinds == kind).tolist() for kind in np.unique(kinds))
    pairs = [unit[i] - unit[j] for columns in alike for i, j in paired(columns)]
    precision = np.r_[np.full(width, 1e-80), np.zeros(len(pairs))]  # far looser than any prior
    probe = Propagation(((width, None, (), ()),), ((0, tuple(range(width))),) * len(parts), False)
    probe.set_rows(np.array([len(precision)]), np.concatenate([unit, *pairs], axis=None))
    probe.set_precisions(precision)
    probe.set_means(0.0 * precision)
    for link, part in enumerate(parts):
        probe.receive(link, *part)
    return probe.fitted(), np.sqrt(probe.variances())
