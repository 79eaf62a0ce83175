"""One association with an outstation, on the layers of dnp3py, which this imports.

The library's own runner answers none of an outstation's link frames, such as its keep-alives.
These methods are all the requests that can be sent.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from dnp3.application import builder as requests
from dnp3.application.fragment import RequestFragment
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

from edgebp.errors import ProtocolError
from edgebp.sources.dnp3.inputs import Flagged, Response

_MOST_BYTES, _MOST_FRAGMENTS = 65536, 512  # of a fragment, and in a response
_HEADER_BYTES, _UNSOLICITED, _SEQUENCE = 4, 0x10, 0x0F
_EVENTS = IIN.CLASS_1_EVENTS | IIN.CLASS_2_EVENTS | IIN.CLASS_3_EVENTS
_COMPLAINTS = {
    IIN.DEVICE_TROUBLE: "the outstation reports trouble",
    IIN.CONFIG_CORRUPT: "the outstation reports that its configuration is corrupt",
}


class _Collector:
    """The library's handler."""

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
    """`overhear` is given each unsolicited response, in its turn."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        master: int,
        outstation: int,
        timeout_s: float,
        overhear: Callable[[Response], object],
    ) -> None:
        self._reader, self._writer, self._timeout_s = reader, writer, timeout_s
        self._outward, self._overhear = (outstation, master, True), overhear
        self._collector = _Collector()
        self._master = Master(handler=self._collector)
        self._parser, self._segmenter = FrameParser(), Segmenter()
        self._reassembler = Reassembler(_MOST_BYTES)
        self._frames: deque[DataLinkFrame] = deque()
        self._last_confirmed: DataLinkFrame | None = None  # these two may come again
        self._last_unsolicited = b""

    async def poll_integrity(self) -> Response:
        """Events, and then present values."""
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

    async def enable_unsolicited(self) -> None:
        """An outstation that refuses is polled all the same."""
        await self._ask(lambda seq: requests.build_enable_unsolicited_request(seq=seq))

    async def listen(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    await self._solicited()

    async def _ask(self, build: Callable[[int], RequestFragment]) -> Response:
        sequence, response = self._master.next_request_sequence(), Response()
        self._send(build(sequence))
        for count in range(_MOST_FRAGMENTS):
            async with asyncio.timeout(self._timeout_s):
                while (fragment := await self._solicited())[0] & _SEQUENCE != (
                    sequence + count
                ) % 16:
                    pass
            if self._take(fragment, response).fin:
                return response
        raise ProtocolError("oversized", "the outstation's response does not end")

    async def _solicited(self) -> bytes:
        while (fragment := await self._fragment())[0] & _UNSOLICITED:
            self._take(fragment, response := Response())
            if fragment != self._last_unsolicited:
                self._last_unsolicited = fragment
                self._overhear(response)
        return fragment

    def _take(self, fragment: bytes, response: Response) -> ResponseInfo:
        self._collector.response = response
        if (info := self._master.process_response(fragment)) is None:
            raise ProtocolError("malformed", "the outstation has sent what is no response")
        if info.con:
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
