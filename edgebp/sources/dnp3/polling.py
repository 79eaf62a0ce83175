"""Keeping up with an outstation on one connection, by its present values alone or by its events."""

from __future__ import annotations

import contextlib
from time import monotonic
from typing import TYPE_CHECKING

from edgebp.sources.dnp3.floats import Floats
from edgebp.sources.dnp3.inputs import GROUPS, Flagged, Input, Response
from edgebp.sources.held_values import HeldValues
from edgebp.sources.source import Outlet, cancelled

if TYPE_CHECKING:
    from edgebp.sources.dnp3.link import OutstationLink

_HASTE_S = 0.05  # between polls, while the outstation has more to say
_MOST_DRAINS = 50


class _Poller:
    """The part of polling that turns an outstation's reports into meters' values."""

    def __init__(self, inputs: list[Input], outlet: Outlet, link: OutstationLink) -> None:
        self._inputs, self._outlet, self._link = inputs, outlet, link
        self._held = HeldValues(outlet, [each.point for each in inputs if each.on_change])
        self._floats = Floats(link)
        self._rounded: dict[Input, Flagged] = {}  # reports that wait for their fractions
        self._overtaken: set[Input] = set()  # reported again since their fractions were asked for

    async def _report_all(self, present: Response) -> None:
        """Report every input from a poll of class 0, and ask by group for any that it hides."""
        reports, hidden_by = present.reports, present.hidden_by
        missing = {each.address[0] for each in self._inputs if each.address not in reports}
        for group in sorted(missing) if hidden_by else ():
            reports |= (await self._link.poll_group(GROUPS[group])).reports
        self._rounded.clear()
        self._report(present)
        for each in self._inputs:
            if each.address not in reports:
                why = f"the outstation does not report {each}"
                why += f", or it lies behind {hidden_by}, which cannot be read" * bool(hidden_by)
                self._held.report(each.point, why, monotonic())

    def _report(self, response: Response) -> None:
        for each in self._inputs:
            if not (reports := response.reports.get(each.address)):
                continue
            if each.may_be_rounded(reports[-1]):
                self._rounded[each] = reports[-1]
                self._overtaken.add(each)
            else:
                self._rounded.pop(each, None)
                self._held.report(each.point, each.value(reports[-1]), monotonic())

    async def _refine(self) -> None:
        """Fetch and report the floats of inputs that came as integers. Events may overtake them."""
        if not (asked := dict(self._rounded)):
            return
        self._overtaken.clear()
        refined = await self._floats.refine({each.address: asked[each] for each in asked})
        for each in [each for each in asked if each in self._rounded]:
            self._held.report(each.point, each.value(refined[each.address]), monotonic())
            if each in self._overtaken:
                self._held.expect(each.point, on_change=True)
            else:
                del self._rounded[each]

    def _heed(self, response: Response) -> None:
        if response.complaint:
            self._outlet.trouble(response.complaint)


class StaticPoller(_Poller):
    """A poller of present values only, which leaves the outstation as a control centre needs it."""

    async def run(self, interval_s: float) -> None:
        by_range = True  # until the outstation shows that it cannot be asked so
        while not cancelled():
            response, until = await self._link.poll_present(), monotonic() + interval_s
            await self._report_all(response)
            known = {each.address for each in self._inputs} & response.reports.keys()
            await self._rest(response, until)
            while by_range and known and monotonic() < until and not cancelled():
                response = Response()
                with contextlib.suppress(TimeoutError):
                    response = await self._link.poll_inputs(known)
                if by_range := known <= response.reports.keys():
                    self._report(response)
                    await self._rest(response, until)

    async def _rest(self, response: Response, until: float) -> None:
        self._heed(response)
        await self._refine()
        await self._link.listen(min(self._held.period_s, until - monotonic()))


class EventPoller(_Poller):
    """A poller that follows events, on an association that is the agent's own.

    An integrity poll gives its events before its present values, and all later events come in
    order. So the last value of a point in each response is the newest, whatever the time tags say.
    """

    def __init__(self, inputs: list[Input], outlet: Outlet, link: OutstationLink) -> None:
        super().__init__(inputs, outlet, link)
        self._in_step = False  # whether every event since the last integrity poll has been read
        self._put_by: list[Response] | None = None  # unsolicited responses held during that poll
        self._restarted: bool | None = None  # the outstation's restart flag, as last seen
        self._may_clear = True  # that flag, until the outstation refuses
        link.take_events(self._overhear)

    async def run(self, interval_s: float, unsolicited: bool) -> None:
        link, integrity_at = self._link, monotonic()
        while not cancelled():
            if self._restarted and self._may_clear:
                # The poll comes after this, so that no restart can fall unseen between the two.
                self._may_clear = await link.clear_restart()
                self._restarted, self._in_step = not self._may_clear, False
            if self._in_step and monotonic() < integrity_at:
                response = await link.poll_events()
                self._take_events(response)
            else:
                afresh = not self._in_step
                response = await self._poll_everything()
                integrity_at = monotonic() + interval_s
                if afresh and unsolicited:
                    await link.enable_unsolicited()
            await self._refine()
            if self._in_step and not response.has_events:
                self._held.vouch(monotonic(), but={each.point for each in self._rounded})
            pause_s = min(self._held.period_s, integrity_at - monotonic())
            await link.listen(_HASTE_S)
            if self._in_step and not response.has_events:
                await link.listen(pause_s - _HASTE_S, until=lambda: self._rounded)

    def _overhear(self, response: Response) -> None:
        """Take an unsolicited response. An empty one is how an outstation says that it is new."""
        if self._put_by is not None:
            self._put_by.append(response)
            self._note_events(response)
        else:
            self._take_events(response)
            self._in_step &= not response.is_empty

    def _note_events(self, response: Response, *, present_values: int = 0) -> None:
        for each in self._inputs:
            if len(response.reports.get(each.address, ())) > present_values:
                self._held.expect(each.point, on_change=True)

    def _take_events(self, response: Response) -> None:
        self._heed(response)
        self._note_events(response)
        if response.hidden_by or response.overflowed:
            self._in_step = False
        if self._in_step:
            self._report(response)

    async def _poll_everything(self) -> Response:
        self._put_by = put_by = list[Response]()
        present = await self._present_values()
        put_by.clear()  # The responses held so far are older than these values.
        await self._report_all(present)
        self._in_step, self._put_by = True, None
        self._heed(present)
        for response in put_by:
            self._overhear(response)
        return present

    async def _present_values(self) -> Response:
        """Poll the present values, with no older event left to come."""
        response = await self._link.poll_integrity()
        self._note_events(response, present_values=1)
        if not (response.hidden_by or response.has_events):
            return response
        for _ in range(_MOST_DRAINS):
            if response.has_events:
                self._note_events(response := await self._link.poll_events())
        return await self._link.poll_present()

    def _heed(self, response: Response) -> None:
        super()._heed(response)
        if response.restarted and self._restarted is False:
            self._in_step = False
            self._outlet.trouble("the outstation has restarted")
        self._restarted = response.restarted
