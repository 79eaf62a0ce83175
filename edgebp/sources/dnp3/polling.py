"""Keeping up with an outstation, on one connection.

An integrity poll gives its events before its present values, and all later events come in order.
So the last value of a point in each response is the newest, whatever the time tags say.
"""

from __future__ import annotations

from time import monotonic
from typing import TYPE_CHECKING

from edgebp.sources.dnp3.inputs import GROUPS, Input, Response
from edgebp.sources.held_values import HeldValues
from edgebp.sources.source import Outlet, cancelled

if TYPE_CHECKING:
    from edgebp.sources.dnp3.link import OutstationLink

_HASTE_S = 0.05  # between polls, while the outstation says that it has more
_MOST_DRAINS = 50


class OutstationPoller:
    def __init__(self, inputs: list[Input], outlet: Outlet) -> None:
        self._inputs, self._outlet = inputs, outlet
        self._held = HeldValues(outlet, [each.point for each in inputs if each.on_change])
        self._in_step = False  # whether every event since the last integrity poll has been read
        self._put_by: list[Response] | None = None  # unsolicited ones, during such a poll
        self._restarted: bool | None = None  # its flag, which only a write would clear

    async def run(self, link: OutstationLink, interval_s: float, unsolicited: bool) -> None:
        """A check leaves the outstation's events, and its way of sending them, as they are."""
        integrity_at, trial = monotonic(), self._outlet.trial
        while not cancelled():
            if self._in_step and monotonic() < integrity_at and not trial:
                response = await link.poll_events()
                self._take_events(response)
            else:
                afresh = not self._in_step
                response = await self._poll_everything(link)
                integrity_at = monotonic() + interval_s
                if afresh and unsolicited and not trial:
                    await link.enable_unsolicited()
            if self._in_step and not response.has_events:
                self._held.vouch(monotonic())
            pause_s = min(self._held.period_s, integrity_at - monotonic())
            await link.listen(_HASTE_S if response.has_events else pause_s)

    def overhear(self, response: Response) -> None:
        """An unsolicited one. That with nothing in it is how an outstation says that it is new."""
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
        for each in self._inputs if self._in_step else ():
            if reports := response.reports.get(each.address):
                self._held.report(each.point, each.value(reports[-1]), monotonic())

    async def _poll_everything(self, link: OutstationLink) -> Response:
        self._put_by = put_by = list[Response]()
        present = await self._present_values(link)
        put_by.clear()  # Those so far are older.
        reports, hidden_by = present.reports, present.hidden_by
        missing = {each.address[0] for each in self._inputs if each.address not in reports}
        for group in sorted(missing) if hidden_by else ():
            reports |= (await link.poll_group(GROUPS[group])).reports
        for each in self._inputs:
            if each.address in reports:
                value = each.value(reports[each.address][-1])
            else:
                value = f"the outstation does not report {each}"
                value += f", or it lies behind {hidden_by}, which cannot be read" * bool(hidden_by)
            self._held.report(each.point, value, monotonic())
        self._heed(present)
        self._in_step, self._put_by = True, None
        for response in put_by:
            self.overhear(response)
        return present

    async def _present_values(self, link: OutstationLink) -> Response:
        """With no older event left to come."""
        if not self._outlet.trial:
            response = await link.poll_integrity()
            self._note_events(response, present_values=1)
            if not (response.hidden_by or response.has_events):
                return response
            for _ in range(_MOST_DRAINS):
                if response.has_events:
                    self._note_events(response := await link.poll_events())
        return await link.poll_present()

    def _heed(self, response: Response) -> None:
        if response.restarted and self._restarted is False:
            self._in_step = False
        self._restarted = response.restarted
        if response.complaint:
            self._outlet.trouble(response.complaint)
