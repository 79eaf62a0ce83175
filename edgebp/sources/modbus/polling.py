"""Which registers to ask for together, so that what fails takes nothing else with it.

Neighbours share a request until that fails, and are then asked for singly. A request that gets no
answer holds the line up, so it goes last in a round, and ever more seldom. A unit that is silent
altogether gets one request a round.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass
from time import monotonic

from edgebp.sources.modbus.line import ModbusLine, RequestFailed
from edgebp.sources.modbus.registers import MeterRegisters
from edgebp.sources.source import Outlet

MOST_SILENCES = 3  # in a row, after which it is the unit that is silent and not an address
LONGEST_REST_S = 60.0
REGROUP_S = 300.0

_MOST_IN_A_REQUEST = 125
_NO_ANSWER = 11  # through a gateway
_OF_THE_WHOLE = (1, 6, 10)  # exceptions that would be the same for each register
_EXCEPTIONS = {
    1: "illegal function: check `table`",
    2: "illegal address: check `table`, and count from 0 (40001 is holding 0)",
    3: "illegal value: check `format`",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to it: check `unit`",
    _NO_ANSWER: "the gateway got no answer from it: check `unit`",
}


@dataclass(eq=False)
class _Request:
    registers: list[MeterRegisters]
    apart: bool = False  # its one register is read apart from its scale factor
    sound: bool = False  # it was answered last time
    silences: int = 0  # in a row
    asked_at: float = -math.inf

    @property
    def unit(self) -> int:
        return self.registers[0].unit

    @property
    def extent(self) -> range:
        extents = [register.extent for register in self.registers]
        return range(min(each.start for each in extents), max(each.stop for each in extents))

    def resting(self, now: float) -> bool:
        rest_s = min(2.0 ** min(self.silences, 10), LONGEST_REST_S)
        return self.silences > 1 and now < self.asked_at + rest_s

    def parts(self) -> list[_Request]:
        """Return smaller requests for the same registers, or none if it cannot be divided."""
        first, *others = self.registers
        if others:
            return [_single(register) for register in self.registers]
        return [_Request([first], True)] * (first.scale_address is not None and not self.apart)


class Poller:
    """The requests for one source's registers. What it learns outlasts a connection."""

    def __init__(self, registers: list[MeterRegisters]) -> None:
        self._registers, self._requests = registers, _grouped(registers)
        self._silences: Counter[int] = Counter()  # by unit, in a row
        self._grouped_at = monotonic()

    async def round(self, line: ModbusLine, outlet: Outlet) -> int | None:
        """Poll every register that is due. If all units are silent, return the lowest of them."""
        self._regroup()
        queue = deque(sorted(self._requests, key=lambda r: (r.silences > 0, r.asked_at)))
        asked, answered = set[int](), set[int]()
        while queue:
            request = queue.popleft()
            unit = request.unit
            silent = unit not in answered and self._is_silent(unit)
            if (silent and unit in asked) or (not silent and request.resting(monotonic())):
                continue
            asked.add(unit)
            queue += await self._poll(request, line, outlet)
            if not self._silences[unit]:
                answered.add(unit)
        silent_units = set(filter(self._is_silent, asked - answered))
        if silent_units == {register.unit for register in self._registers}:
            return min(silent_units)
        for register in self._registers:
            if register.unit in silent_units:
                outlet.bad(register.point, f"no answer from unit {register.unit}: check `unit`")
        return None

    def _is_silent(self, unit: int) -> bool:
        own = (request for request in self._requests if request.unit == unit)
        silences = self._silences[unit]
        return silences >= MOST_SILENCES or bool(silences and all(r.silences for r in own))

    async def _poll(self, request: _Request, line: ModbusLine, outlet: Outlet) -> list[_Request]:
        """Send one request and report its values, or else return smaller ones in its place."""
        unit, was_silent = request.unit, self._is_silent(request.unit)
        request.asked_at, code = monotonic(), None
        try:
            words = await _read(request, line)
        except RequestFailed as failure:
            words, code = None, failure.code
        silence = words is None and code in (None, _NO_ANSWER)
        self._silences[unit] = self._silences[unit] + 1 if silence else 0
        request.silences = request.silences + 1 if silence else 0
        request.sound = words is not None
        if was_silent and not silence:  # It is back, and its silence was no address's fault.
            for other in (other for other in self._requests if other.unit == unit):
                other.silences = min(other.silences, 1)
        if words is None and code not in _OF_THE_WHOLE and (parts := request.parts()):
            self._requests.remove(request)
            self._requests += parts
            return parts
        for register in request.registers:
            why = "no answer" if code is None else _EXCEPTIONS.get(code, f"error {code}")
            value = f"{register}: {why}" if words is None else register.value(words)
            if isinstance(value, str):
                outlet.bad(register.point, value)
            else:
                outlet.value(register.point, value)
        return []

    def _regroup(self) -> None:
        if monotonic() - self._grouped_at > REGROUP_S:
            self._grouped_at = monotonic()
            sound = (
                each for request in self._requests if request.sound for each in request.registers
            )
            self._requests = _grouped(sound) + [r for r in self._requests if not r.sound]


async def _read(request: _Request, line: ModbusLine) -> dict[int, int]:
    first = request.registers[0]

    async def read(addresses: range) -> dict[int, int]:
        words = await line.read(first.unit, first.table, addresses)
        return dict(zip(addresses, words, strict=True))

    if not request.apart:
        return await read(request.extent)
    assert first.scale_address is not None
    scale = range(first.scale_address, first.scale_address + 1)
    before = await read(scale)
    for _ in range(3):
        words, after = await read(first.addresses), await read(scale)
        if after == before:
            return words | after
        before = after
    raise RequestFailed(6)  # as good as busy


def _single(register: MeterRegisters) -> _Request:
    return _Request([register], len(register.extent) > _MOST_IN_A_REQUEST)


def _grouped(registers: Iterable[MeterRegisters]) -> list[_Request]:
    """Join neighbouring registers into requests. Many devices refuse to read gaps, so those are
    read only on the way to a scale factor."""
    requests: list[_Request] = []
    for register in sorted(registers, key=lambda r: (r.unit, r.table, r.extent.start)):
        last = requests[-1] if requests else None
        if (
            last
            and not last.apart
            and (register.unit, register.table) == (last.unit, last.registers[0].table)
            and register.extent.start <= last.extent.stop
            and register.extent.stop - last.extent.start <= _MOST_IN_A_REQUEST
        ):
            last.registers.append(register)
        else:
            requests.append(_single(register))
    return requests
