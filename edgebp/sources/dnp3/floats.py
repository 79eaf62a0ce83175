"""The fractions of analog inputs, which an outstation drops if its default variation is an integer.

Some outstations scale their integers and not their floats, and a meter's `scale` is for the default
variation. So a float is used only where it lies within one count of that integer.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from edgebp.sources.dnp3.inputs import GROUPS, Address, Flagged

if TYPE_CHECKING:
    from edgebp.sources.dnp3.link import OutstationLink

_DEFAULT, _SINGLE, _DOUBLE = 0, 5, 6  # variations of an analog input


class Floats:
    """A reader of analog inputs as floats, by the first request that the outstation answers."""

    def __init__(self, link: OutstationLink) -> None:
        self._link = link
        # Each is a variation, and whether to ask for a range of inputs and not for all.
        self._requests = [(_SINGLE, True), (_SINGLE, False), (_DOUBLE, False)]
        self._found = False

    async def refine(self, integers: Mapping[Address, Flagged]) -> dict[Address, Flagged]:
        """Return each integer report, or its float where that is to be had and agrees with it."""
        floats = await self._floats(integers)
        apart = {at: f for at, f in floats.items() if abs(f.value - integers[at].value) > 1}
        # An input has either moved since its report, or has a float on another scale.
        for at, again in (await self._read(_DEFAULT, apart) if apart else {}).items():
            if abs(apart.pop(at).value - again.value) > 1:
                floats[at] = again
        return {**integers, **{at: each for at, each in floats.items() if at not in apart}}

    async def _floats(self, wanted: Collection[Address]) -> dict[Address, Flagged]:
        while self._requests:
            try:
                floats = await self._read(self._requests[0][0], wanted)
            except TimeoutError:
                if self._found:
                    raise
                self._requests.clear()  # It ignores what it does not know.
                break
            self._found |= bool(floats)
            if self._found:
                return floats
            del self._requests[0]
        return {}

    async def _read(self, variation: int, wanted: Collection[Address]) -> dict[Address, Flagged]:
        if self._requests[0][1]:
            response = await self._link.poll_inputs(wanted, variation)
        else:
            response = await self._link.poll_group(GROUPS["analog"], variation)
        return {at: response.reports[at][-1] for at in wanted if at in response.reports}
