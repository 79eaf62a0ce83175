"""Modbus units that misbehave as real ones do, and a serial line."""

import asyncio
import contextlib
import os
import struct
import tty


def crc16(data):
    total = 0xFFFF
    for byte in data:
        total ^= byte
        for _ in range(8):
            total = total >> 1 ^ 0xA001 * (total & 1)
    return total.to_bytes(2, "little")


class Units:
    """Each of `units` has its own address in each register, but for those in `words`.

    A request that touches an address in `faults` gets that exception, or for None no answer.
    One that touches an address in `slow_s` is answered that late.
    """

    def __init__(self, *, units=(1,), rtu=False, hangs_up=False):
        self.units, self.rtu, self.hangs_up = set(units), rtu, hangs_up
        self.words, self.faults, self.slow_s, self.requests = {}, {}, {}, []

    async def _answer(self, reader, write):
        request = await reader.readexactly(8 if self.rtu else 12)
        unit, function, start, count = struct.unpack_from(">2B2H", request, 0 if self.rtu else 6)
        assert not self.rtu or crc16(request[:6]) == request[6:]
        self.requests.append(addresses := range(start, start + count))
        faults = [self.faults[at] for at in addresses if at in self.faults]
        if unit not in self.units or None in faults:
            return
        await asyncio.sleep(max(self.slow_s.get(at, 0) for at in addresses))
        data = b"".join(self.words.get(at, at).to_bytes(2) for at in addresses)
        reply = bytes([unit, function | 0x80, faults[0]] if faults else [unit, function, len(data)])
        reply += data * (not faults)
        write(reply + crc16(reply) if self.rtu else request[:4] + len(reply).to_bytes(2) + reply)

    @contextlib.asynccontextmanager
    async def over_tcp(self):
        """Gives the keys of a source."""

        async def serve(reader, writer):
            with (
                contextlib.suppress(OSError, EOFError, asyncio.CancelledError),
                contextlib.closing(writer),
            ):
                await self._answer(reader, writer.write)
                while not self.hangs_up:
                    await self._answer(reader, writer.write)

        with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
            host, port = server.sockets[0].getsockname()
            yield {"host": host, "port": port, "framing": "rtu" if self.rtu else "tcp"}

    @contextlib.asynccontextmanager
    async def over_serial(self):
        async def serve():
            while True:
                await self._answer(reader, lambda data: os.write(end, data))

        reader = asyncio.StreamReader()
        with pseudo_terminal(reader.feed_data) as (end, path):
            serving = asyncio.create_task(serve())
            try:
                yield {"serial": path, "parity": "none"}  # A pseudo-terminal has no parity.
            finally:
                serving.cancel()


@contextlib.contextmanager
def pseudo_terminal(take):
    """Its far end, whose bytes go to `take`, and the path of its near end."""
    (far, near), loop = os.openpty(), asyncio.get_running_loop()
    tty.setraw(near)
    loop.add_reader(far, lambda: take(os.read(far, 4096)))
    try:
        yield far, os.ttyname(near)
    finally:
        loop.remove_reader(far)
        os.close(far)
        os.close(near)
