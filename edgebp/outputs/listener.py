"""An output that listens on a TCP port, for a limited number of clients from known addresses."""

from __future__ import annotations

import asyncio
import contextlib
from abc import abstractmethod
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import ClassVar

from edgebp.errors import EdgebpError, describe_errno
from edgebp.formats.settings import Section
from edgebp.outputs.output import Complain, Output
from edgebp.outputs.snapshot import Latest
from edgebp.sources.source import Endpoint, whole
from edgebp.transport.address import LOOPBACK, ip_version

LISTENER_KEYS = "listen", "port", "clients", "max_clients"
PACE_S = 0.002  # after each of a client's requests, so that a flood of them leaves time to estimate


class Listener(Output):
    PORT: ClassVar[int]

    endpoint: Endpoint

    def _configure(self, table: Section) -> None:
        if not ip_version(host := table.text("listen", LOOPBACK)):
            table.refuse("listen", "must be an IP address of this computer, or 0.0.0.0 for all")
            host = LOOPBACK
        self.endpoint = Endpoint(host, whole(table, "port", self.PORT, 1, 65535))
        self.where = str(self.endpoint)
        self._most = whole(table, "max_clients", 4, 1, 64)
        self._networks: list[IPv4Network | IPv6Network] = []
        for client in table.items("clients", "addresses in quotes", str):
            try:
                self._networks.append(ip_network(client))
            except ValueError:
                cause = "is no IP address, nor a network such as 10.1.0.0/24"
                table.refuse("clients", f"{client!r:.60} {cause}")
        if "clients" in table and not self._networks:
            table.refuse("clients", "is empty: list them, or leave the key out to admit any")

    @property
    def warning(self) -> str:
        if self._networks or ip_address(self.endpoint.host).is_loopback:
            return ""
        return f"anyone who can reach {self.where} can read the estimate: list them in `clients`"

    async def run(self, latest: Latest, complain: Complain) -> None:
        clients: set[asyncio.Task[None]] = set()

        async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            try:
                with contextlib.suppress(OSError, EOFError):  # as when it leaves, or is too slow
                    await self._attend(reader, writer, latest, complain)
            finally:
                writer.transport.abort()  # A polite close would wait for the client to read.

        def admit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            peer = (writer.get_extra_info("peername") or ("",))[0]
            if not (refusal := self._refusal(peer, len(clients))):
                clients.add(task := asyncio.create_task(attend(reader, writer)))
                task.add_done_callback(clients.discard)
            else:
                complain("client", f"has refused {peer}: {refusal}")
                writer.transport.abort()

        try:
            server = await asyncio.start_server(admit, *self.endpoint, limit=4096)
        except OSError as error:
            raise EdgebpError(cannot_listen(self, error)) from None
        try:
            await asyncio.Future()
        finally:
            server.close()
            for task in clients:
                task.cancel()
            await asyncio.gather(*clients, return_exceptions=True)

    def _refusal(self, peer: str, present: int) -> str:
        if self._networks and not (peer and any(ip_address(peer) in n for n in self._networks)):
            return "it is not among `clients`"
        return f"`max_clients` is {self._most}" if present >= self._most else ""

    @abstractmethod
    async def _attend(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        latest: Latest,
        complain: Complain,
    ) -> None:
        """Serve one client until it leaves."""


def cannot_listen(output: Output, error: OSError) -> str:
    cause = describe_errno(error.errno).lower() if error.errno else error
    return f"cannot listen on {output.where}: {cause}"
