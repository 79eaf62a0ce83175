"""The sockets of one C37.118 stream. Commands go by TCP if it is used; frames come by either."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import socket
from typing import Any

from edgebp.errors import EdgebpError
from edgebp.sources.c37118.frames import Frame, Splitter
from edgebp.sources.source import Endpoint

Received = tuple[list[Frame], bool]  # the frames, and whether any data were damaged


class Sockets:
    def __init__(self, device: Endpoint) -> None:
        self._device = device
        self._writer: asyncio.StreamWriter | None = None
        self._udp: socket.socket | None = None
        self._address: tuple[Any, ...] = ()  # the device's, for datagrams
        self._readers: list[asyncio.Task[None]] = []
        # Short, so that a backlog stays with the device, and out of this process's memory.
        self._received: asyncio.Queue[Received | Exception] = asyncio.Queue(1)

    async def open(self, transport: str, local_port: int) -> None:
        if "udp" in transport:
            await self._bind(local_port)
        if "tcp" in transport:
            reader, self._writer = await asyncio.open_connection(*self._device)
            self._readers.append(asyncio.create_task(self._read_tcp(reader)))

    def send(self, data: bytes) -> None:
        if self._writer:
            self._writer.write(data)
        elif self._udp:
            with contextlib.suppress(OSError):  # as good as lost, and silence will tell
                self._udp.sendto(data, self._address)

    async def receive(self, wait_s: float) -> Received:
        try:
            async with asyncio.timeout(wait_s):
                received = await self._received.get()
        except TimeoutError:
            return [], False
        if isinstance(received, Exception):
            raise received
        return received

    def close(self) -> None:
        for reader in self._readers:
            reader.cancel()
        if self._writer:
            self._writer.close()
        if self._udp:
            asyncio.get_running_loop().remove_reader(self._udp)
            self._udp.close()

    async def _bind(self, port: int) -> None:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(*self._device, type=socket.SOCK_DGRAM)
        family, *_, self._address = found[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(self._address)  # sends nothing, but finds the interface that faces it
            here, _, *scope = probe.getsockname()
        # Not connected, as some devices send from another port than they listen on.
        self._udp = socket.socket(family, socket.SOCK_DGRAM)
        self._udp.setblocking(False)
        try:
            self._udp.bind((here, port, *scope))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise EdgebpError(
                    f"UDP port {port} is in use, perhaps by a running agent"
                ) from None
            raise
        self._readers.append(asyncio.create_task(self._read_udp(self._udp)))

    async def _read_tcp(self, reader: asyncio.StreamReader) -> None:
        splitter = Splitter()
        try:
            while data := await reader.read(4096):
                await self._pass_on(splitter, data)
            raise ConnectionError
        except Exception as error:
            await self._received.put(error)

    async def _read_udp(self, sock: socket.socket) -> None:
        try:
            while True:
                data, sender = await asyncio.get_running_loop().sock_recvfrom(sock, 65535)
                # A frame never spans datagrams, so damage must not either.
                await self._pass_on(Splitter(), data if sender[0] == self._address[0] else b"")
        except Exception as error:
            await self._received.put(error)

    async def _pass_on(self, splitter: Splitter, data: bytes) -> None:
        before = splitter.damaged
        await self._received.put((splitter.feed(data), splitter.damaged > before))
