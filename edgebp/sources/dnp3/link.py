"""One association with an outstation, on the layers of dnp3py, which this imports.

The library's own runner answers none of an outstation's link frames, such as its keep-alives.
These methods are all the requests that can be sent.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Collection, Iterable
from typing import Any

from dnp3.application import builder as requests
from dnp3.application.fragment import ObjectBlock, RequestFragment
from dnp3.application.qualifiers import ObjectHeader
from dnp3.core.enums import FunctionCode, LinkFunctionCode
from dnp3.core.flags import IIN
from dnp3.datalink import builder as frames
from dnp3.datalink.frame import DataLinkFrame
from dnp3.datalink.parser import FrameParser
from dnp3.master.handler import ResponseInfo
from dnp3.master.master import Master
from dnp3.transport.reassembler import Reassembler, ReassemblyError
from dnp3.transport.segment import TransportSegment
from dnp3.transport.segmenter import Segmenter

from edgebp.errors import EdgebpError, ProtocolError
from edgebp.sources.dnp3.inputs import GROUPS, LONGEST_HOLD_S, Address, Flagged, Response

_MOST_BYTES, _MOST_FRAGMENTS = 65536, 512  # of a fragment, and in a response
_HEADER_BYTES, _UNSOLICITED, _SEQUENCE = 4, 0x10, 0x0F
_EVENTS = IIN.CLASS_1_EVENTS | IIN.CLASS_2_EVENTS | IIN.CLASS_3_EVENTS
# Events come first in a fragment, though perhaps behind their common time, which is group 51.
_EVENT_GROUPS = frozenset((2, 4, 11, 13, 22, 23, 32, 33, 42, 43, 51, 88, 111, 113, 115, 122))
_RESTART_IS_0 = ObjectBlock(ObjectHeader(80, 1, 0), bytes([7, 7, 0]))  # from bit 7 to bit 7
_HOLDING = "the outstation holds its answers back while its unsolicited events go unconfirmed"
_COMPLAINTS = {
    IIN.DEVICE_TROUBLE: "the outstation reports trouble",
    IIN.CONFIG_CORRUPT: "the outstation reports that its configuration is corrupt",
}


class _Collector:
    """The handler that dnp3py calls with a response's values, to gather them in `response`."""

    def __init__(self) -> None:
        self.response = Response()

    def _add(self, group: str, values: Iterable[Any], field: str = "value") -> None:
        for each in values:
            report = Flagged(float(getattr(each, field)), each.quality)
            self.response.reports.setdefault((group, each.index), []).append(report)

    def on_analog_input(self, values: list[Any], info: ResponseInfo) -> None:
        self._add("analog", values)

    def on_binary_input(self, values: list[Any], info: ResponseInfo) -> None:
        self._add("binary", values)

    def on_double_bit_input(self, values: list[Any], info: ResponseInfo) -> None:
        self._add("double_bit", values, "state")

    def _ignore(self, values: list[Any], info: ResponseInfo) -> None:
        pass

    on_binary_output = on_analog_output = on_counter = on_frozen_counter = _ignore


class OutstationLink:
    """The master's end of a DNP3 connection to one outstation.

    A confirmation deletes events from the outstation, so none are confirmed until `take_events` is
    called. Until then, `trouble` is told whenever that holds an answer up.
    """

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        master: int,
        outstation: int,
        timeout_s: float,
        trouble: Callable[[str], object],
    ) -> None:
        self._reader, self._writer, self._timeout_s = reader, writer, timeout_s
        self._outward, self._trouble = (outstation, master, True), trouble
        self._overhear: Callable[[Response], object] | None = None
        self._unconfirmed = False  # whether unsolicited events have come since the last answer
        self._collector = _Collector()
        self._master = Master(handler=self._collector)
        self._parser, self._segmenter = FrameParser(), Segmenter()
        self._reassembler = Reassembler(_MOST_BYTES)
        self._frames: deque[DataLinkFrame] = deque()
        self._last_confirmed: DataLinkFrame | None = None  # kept, with the next, to spot repeats
        self._last_unsolicited = b""

    def take_events(self, overhear: Callable[[Response], object]) -> None:
        """Confirm events from now on, and give each unsolicited response to `overhear`."""
        self._overhear = overhear

    async def poll_integrity(self) -> Response:
        """Read the outstation's events and then its present values, in one request."""
        events, present = requests.build_class_poll(), requests.build_integrity_poll()
        blocks = dict.fromkeys([*events.objects, *present.objects])
        return await self._ask(lambda seq: requests.build_read_request(tuple(blocks), seq))

    async def poll_events(self) -> Response:
        return await self._ask(lambda seq: requests.build_class_poll(seq=seq))

    async def poll_present(self) -> Response:
        return await self.poll_group(60, 1)  # class 0

    async def poll_group(self, group: int, variation: int = 0) -> Response:
        build = requests.build_all_objects_request
        return await self._ask(lambda seq: build(FunctionCode.READ, group, variation, seq))

    async def poll_inputs(self, addresses: Collection[Address], variation: int = 0) -> Response:
        """Read the present values from the lowest to the highest of these inputs in each group."""
        blocks: list[ObjectBlock] = []
        for name, group in GROUPS.items():
            if indices := [index for each, index in addresses if each == name]:
                blocks += requests.build_range_request(
                    FunctionCode.READ, group, variation, min(indices), max(indices)
                ).objects
        return await self._ask(lambda seq: requests.build_read_request(tuple(blocks), seq))

    async def clear_restart(self) -> bool:
        """Clear the outstation's restart flag, and return whether it let that be done."""
        with contextlib.suppress(TimeoutError):
            answer = await self._ask(
                lambda seq: requests.build_write_request((_RESTART_IS_0,), seq)
            )
            return not answer.restarted
        return False

    async def enable_unsolicited(self) -> None:
        """Ask for unsolicited responses. An outstation that refuses is polled all the same."""
        await self._ask(lambda seq: requests.build_enable_unsolicited_request(seq=seq))

    async def listen(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not until():
                    await self._solicited()

    async def _ask(self, build: Callable[[int], RequestFragment]) -> Response:
        sequence, response = self._master.next_request_sequence(), Response()
        self._send(build(sequence))
        for count in range(_MOST_FRAGMENTS):
            fragment = await self._answer((sequence + count) % 16)
            info = self._take(fragment, response)
            if info.fin:
                return response
            if not self._may_confirm(fragment):  # So the rest will not come.
                return Response(hidden_by="events", is_empty=False)
        raise ProtocolError("oversized", "the outstation's response does not end")

    async def _answer(self, sequence: int) -> bytes:
        """Wait for the fragment with that sequence number, and for longer while events are
        unconfirmed: an outstation answers no read until it has given up on a confirmation."""
        deadline = asyncio.get_running_loop().time() + self._timeout_s
        try:
            async with asyncio.timeout_at(deadline) as limit:
                while True:
                    if self._unconfirmed:
                        self._trouble(_HOLDING)
                        limit.reschedule(deadline + LONGEST_HOLD_S)
                    fragment = await self._solicited()
                    if fragment and fragment[0] & _SEQUENCE == sequence:
                        self._unconfirmed = False
                        return fragment
        except TimeoutError:
            if self._unconfirmed:
                raise EdgebpError(f"{_HOLDING}, and only a dedicated agent confirms them") from None
            raise

    async def _solicited(self) -> bytes | None:
        """Return the next fragment, or None if that was unsolicited and has been dealt with."""
        if not (fragment := await self._fragment())[0] & _UNSOLICITED:
            return fragment
        self._take(fragment, response := Response())
        self._unconfirmed = not self._may_confirm(fragment)
        if self._overhear and fragment != self._last_unsolicited:
            self._last_unsolicited = fragment
            self._overhear(response)
        return None

    def _may_confirm(self, fragment: bytes) -> bool:
        if self._overhear or len(fragment) == _HEADER_BYTES:
            return True
        return not (fragment[0] & _UNSOLICITED or fragment[_HEADER_BYTES] in _EVENT_GROUPS)

    def _take(self, fragment: bytes, response: Response) -> ResponseInfo:
        self._collector.response = response
        if (info := self._master.process_response(fragment)) is None:
            raise ProtocolError("malformed", "the outstation has sent what is no response")
        if info.con and self._may_confirm(fragment):
            self._send(self._master.build_confirm(info.sequence, uns=info.is_unsolicited))
        if (cut := info.truncation) and not response.hidden_by:
            named = f"group {cut.group} variation {cut.variation}"
            response.hidden_by = "stray bytes" if cut.group is None else named
        response.is_empty &= len(fragment) == _HEADER_BYTES
        response.has_events = bool(info.iin & _EVENTS)
        response.overflowed |= IIN.EVENT_BUFFER_OVERFLOW in info.iin
        response.restarted = IIN.DEVICE_RESTART in info.iin
        response.complaint = "; ".join(text for bit, text in _COMPLAINTS.items() if bit in info.iin)
        return info

    def _send(self, request: RequestFragment) -> None:
        for segment in self._segmenter.segment(request.to_bytes()):
            self._write(frames.build_unconfirmed_user_data(*self._outward, segment.to_bytes()))

    def _write(self, frame: DataLinkFrame) -> None:
        self._writer.write(frame.to_bytes())

    async def _fragment(self) -> bytes:
        while True:
            while self._frames:
                if data := self._user_data(self._frames.popleft()):
                    try:
                        fragment = self._reassembler.add(TransportSegment.from_bytes(data))
                    except ReassemblyError as error:
                        raise ProtocolError("malformed", f"a response is torn: {error}") from None
                    if fragment and len(fragment.data) >= _HEADER_BYTES:
                        return fragment.data
            await self._writer.drain()
            await asyncio.sleep(0)
            if not (received := await self._reader.read(4096)):
                raise ConnectionError
            self._frames += self._parser.feed(received)

    def _user_data(self, frame: DataLinkFrame) -> bytes:
        header, code = frame.header, frame.header.control.function_code
        if (header.source, header.destination) != self._outward[:2] or not header.control.prm:
            return b""
        if code == LinkFunctionCode.PRI_UNCONFIRMED_USER_DATA:
            return frame.user_data
        if code == LinkFunctionCode.PRI_REQUEST_LINK_STATUS:
            self._write(frames.build_link_status(*self._outward))
            return b""
        self._write(frames.build_ack(*self._outward))
        repeated, self._last_confirmed = frame == self._last_confirmed, frame
        return frame.user_data * (code == LinkFunctionCode.PRI_CONFIRMED_USER_DATA and not repeated)
