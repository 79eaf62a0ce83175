"""Runs paho's socket on asyncio's loop, through paho's public hooks for an outside loop.

aiomqtt does this too, but it adds a reader or a writer a turn after paho asks, and removes one at
once. Whatever writes or closes in between leaves it there for good: the loop spins, and the next
socket to get that number is never watched. Here paho's hooks only note what is wanted, and
`_update` makes the loop agree with the latest note.
"""

import asyncio
import contextlib
import socket
import ssl
import sys
from collections.abc import Callable, Collection
from typing import Any

from paho.mqtt.client import Client as Paho

from edgebp.protocol.wire.topics import Publication

KEEPALIVE_CHECK_S = 1.0

Reader = Callable[[], object]


class SocketWatcher:
    """The link between one connection's socket and the event loop. `on_error` gets whatever paho or
    its callbacks raise on the loop, and `on_close` a last look at the socket."""

    def __init__(
        self,
        paho: Paho,
        *,
        on_error: Callable[[Exception], object],
        on_close: Callable[[socket.socket], object],
    ) -> None:
        self._paho, self._on_error, self._on_close = paho, on_error, on_close
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._reader: Reader | None = self._read
        self._wants_write = self._sending = self._hung_up = False
        self._reading = self._writing = False  # what the loop has been told
        self._keepalive: asyncio.Handle | None = None
        self._reminder: asyncio.Handle | None = None
        paho.on_socket_open = self._opened_in_thread
        paho.on_socket_close = self._closing
        paho.on_socket_register_write = self._write_wanted
        paho.on_socket_unregister_write = self._write_done

    def read_with(self, reader: Reader | None) -> None:
        """Have `reader` called for as long as there is something to read. None leaves it unread."""
        if reader != self._reader:
            self._reader = reader
            self._update()
            self.remind_reader()

    def buffered(self) -> bool:
        """Whether TLS holds the rest of a decrypted record, which the event loop cannot see."""
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

    def remind_reader(self) -> None:
        """Call the reader again soon if TLS holds data. Whoever stops reading early calls this."""
        if self._reader and not self._reminder and self.buffered():
            self._reminder = self._loop.call_soon(self._remind)

    def send(self, publications: Collection[Publication]) -> None:
        """Write publications now, and leave to the loop only what the socket has no room for."""
        paho, confirm = self._paho, self._paho.on_publish
        # A confirmation costs more than its publication, but one that is queued may be awaited.
        if not paho.want_write():
            paho.on_publish = None
        self._sending = True
        try:
            for topic, payload, retain in publications:
                paho.publish(topic, payload, retain=retain)
            self._cork(len(publications) > 1, True)
            paho.loop_write()
            self._cork(len(publications) > 1, False)
        finally:
            self._sending, paho.on_publish = False, confirm
            self._update()

    def hang_up(self) -> None:
        """Close the socket without a goodbye: now, or when a connect in progress has made it."""
        self._hung_up = True
        if isinstance(sock := self._paho.socket(), socket.socket):
            # paho has no call that only closes, but it lets go of a socket that fails a write.
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            self._paho.disconnect()
            self._paho.loop_write()

    def _cork(self, worthwhile: bool, corked: bool) -> None:
        """Hold writes back or release them, so that several publications wake the broker once."""
        if sys.platform == "linux" and worthwhile and self._socket:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)

    def _update(self) -> None:
        if not self._socket:
            return
        if self._reading != (self._reader is not None):
            self._reading = not self._reading
            if self._reading:
                self._loop.add_reader(self._socket.fileno(), self._readable)
            else:
                self._loop.remove_reader(self._socket.fileno())
        if self._writing != self._wants_write:
            self._writing = not self._writing
            if self._writing:
                self._loop.add_writer(self._socket.fileno(), self._guarded, self._paho.loop_write)
            else:
                self._loop.remove_writer(self._socket.fileno())

    def _opened_in_thread(self, paho: Paho, userdata: Any, sock: Any) -> None:
        self._loop.call_soon_threadsafe(self._opened, sock)

    def _opened(self, sock: socket.socket) -> None:
        if self._hung_up:  # The thread goes on to connect even if its task was cancelled.
            self.hang_up()
        else:
            self._socket = sock
            self._update()
            self._keep_alive()

    def _closing(self, paho: Paho, userdata: Any, sock: Any) -> None:
        self._reader, self._wants_write = None, False
        self._update()
        self._socket = None
        if self._keepalive:
            self._keepalive.cancel()
        self._on_close(sock)

    def _write_wanted(self, paho: Paho, userdata: Any, sock: Any) -> None:
        self._wants_write = True
        if not self._sending:
            self._loop.call_soon_threadsafe(self._update)  # CONNECT comes from the thread.

    def _write_done(self, paho: Paho, userdata: Any, sock: Any) -> None:
        self._wants_write = False
        self._update()

    def _keep_alive(self) -> None:
        self._keepalive = self._loop.call_later(KEEPALIVE_CHECK_S, self._keep_alive)
        self._guarded(self._paho.loop_misc)

    def _remind(self) -> None:
        self._reminder = None
        self._readable()

    def _readable(self) -> None:
        if self._reader:
            self._reader()
            self.remind_reader()

    def _read(self) -> None:
        while self._guarded(self._paho.loop_read) and self.buffered():
            pass

    def _guarded(self, step: Callable[[], object]) -> bool:
        try:
            step()
        except Exception as error:
            self._on_error(error)
            return False
        return True
