"""Where a broker is, and a client set up for small, frequent messages."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import re
import socket
import ssl
import sys
import time
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import dataclass, field
from typing import Any, Self

import aiomqtt

from edgebp.errors import EdgebpError, InputError
from edgebp.protocol.wire.topics import Publication
from edgebp.transport.credentials import Credentials, explain_tls_failure

DEFAULT_PORT, DEFAULT_TLS_PORT = 1883, 8883
MAX_PAYLOAD_BYTES = 16 * 2**20
DRAIN_S = 0.05  # of processor time

Receiver = Callable[[str, bytes, bool], object]  # topic, payload, and whether it was retained

_URL = re.compile(
    r"""(?:mqtt(?P<tls>s)?://)?
        (?: \[(?P<ipv6>[^\]]+)\] | (?P<name>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?) )
        (?: :(?P<port>[0-9]{1,5}) )? /?""",
    re.VERBOSE | re.IGNORECASE,
)

# Whatever the library would log that matters also reaches the caller as an exception.
_SILENT = logging.Logger("mqtt", logging.CRITICAL + 1)


@dataclass(frozen=True)
class Address:
    """A broker's host and port, and how to get in. As a string, its URL."""

    host: str
    port: int = DEFAULT_PORT
    tls: bool = False
    credentials: Credentials = field(default_factory=Credentials, repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `mqtt[s]://HOST[:PORT]` or `HOST[:PORT]`, with an IPv6 host in brackets."""
        # No message quotes the URL: a password can sit anywhere in a malformed one.
        if "@" in url:
            raise InputError(
                "a broker address cannot hold a user name or password: "
                "give `username` and `password_file` instead"
            )
        match = _URL.fullmatch(url.strip())
        if not match or (match["ipv6"] and not _is_ipv6(match["ipv6"])):
            raise InputError("a broker address is mqtt[s]://HOST[:PORT], with IPv6 in brackets")
        tls = bool(match["tls"])
        port = int(match["port"] or (DEFAULT_TLS_PORT if tls else DEFAULT_PORT))
        if not 0 < port < 2**16:
            raise InputError("a broker's port is a number from 1 to 65535")
        return cls(match["ipv6"] or match["name"], port, tls)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def client(
    address: Address,
    *,
    identifier: str | None = None,
    will: aiomqtt.Will | None = None,
    keepalive_s: int = 5,
    timeout_s: float = 3,
    on_message: Receiver | None = None,
) -> "Client":
    """A client for one connection, not yet entered. Make a new one for each attempt.

    `timeout_s` bounds each step: the TCP connect, the handshake and every later call.
    `on_message` gets each message as it is read from the socket, in place of `client.messages`.
    Nothing then queues in this process: a receiver that is slow holds back the broker instead.
    """
    made = Client(
        address.host,
        address.port,
        identifier=identifier or f"edgebp-{os.urandom(8).hex()}",
        username=address.credentials.username,
        password=address.credentials.password(),
        tls_context=address.credentials.tls_context() if address.tls else None,
        will=will,
        protocol=aiomqtt.ProtocolVersion.V311,
        keepalive=keepalive_s,
        timeout=timeout_s,
        logger=_SILENT,
        # Nagle's algorithm and delayed ACKs together stall an exchange for 40 ms or more.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    made.receiver = on_message
    return made


@contextlib.asynccontextmanager
async def connect(address: Address, **options: Any) -> AsyncIterator["Client"]:
    """A connected client, for a command that should fail in one line if the broker does."""
    failure = "cannot connect to"
    try:
        async with client(address, **options) as connected:
            failure = "lost the connection to"
            yield connected
    except (aiomqtt.MqttError, ExceptionGroup) as error:
        # Tasks that share the client fail together, and a task group wraps their errors.
        if ExceptionGroup("", [error]).split(aiomqtt.MqttError)[1]:
            raise
        raise EdgebpError(f"{failure} the broker at {address}: {_cause(error)}") from error


async def until_lost(connected: aiomqtt.Client) -> None:
    """Raises aiomqtt.MqttError when a client that has `on_message` loses its connection."""
    await anext(connected.messages)


def _cause(error: Exception) -> str:
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    text = re.sub(r"\[(Errno |WinError |code:)-?\d+\] ", "", str(error)).rstrip(".")
    if text == "Disconnected during message iteration":
        return "it hung up or stopped answering"
    if text in ("Not authorized", "Bad user name or password"):
        return "it does not let this client in: check `username` and `password_file`"
    return explain_tls_failure(text) or text[:1].lower() + text[1:]


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True


class Client(aiomqtt.Client):
    """aiomqtt's client, made to fail cleanly: an agent may reconnect for years.

    As it comes, a handshake or a goodbye that times out leaves its socket open, and a lost
    connection can make asyncio print a traceback. A broker that refuses a certificate looks like
    a time-out. There are no public hooks for these, nor for sending without waiting.
    """

    _abandoned = _sending = False
    _refusal = ""
    _received = 0
    _reader: object = NotImplemented  # aiomqtt's own
    receiver: Receiver | None = None

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        if self.receiver:
            self._received += 1
            self.receiver(message.topic, message.payload, bool(message.retain))
        else:
            super()._on_message(client, userdata, message)

    def drain(self) -> int | None:
        """Pass on what has arrived. Returns how many, or None if there was no time for all."""
        first, before, until = self._received, -1, time.thread_time() + DRAIN_S
        while self._received != before:
            if time.thread_time() > until:
                return None
            before = self._received
            self._client.loop_read()
        return before - first

    def when_readable(self, callback: Callable[[], object] | None) -> None:
        """Leave reading to `drain`, and call this when there is something to read."""
        if callback != self._reader and (sock := self._client.socket()):
            self._reader = callback
            if callback:
                self._loop.add_reader(sock.fileno(), callback)
            else:
                self._loop.remove_reader(sock.fileno())

    def send(self, publications: Collection[Publication]) -> None:
        """Publish at QoS 0, straight onto the socket. `until_lost` tells if that has failed."""
        if not publications:
            return
        paho, confirm = self._client, self._client.on_publish
        # A confirmation costs more than the publication, and nobody is waiting for one.
        self._sending, paho.on_publish = True, None
        try:
            for topic, payload, retain in publications:
                paho.publish(topic, payload, retain=retain)
            self._cork(len(publications) > 1, True)
            paho.loop_write()
            self._cork(len(publications) > 1, False)
        finally:
            self._sending, paho.on_publish = False, confirm
        if paho.want_write() and paho.socket():
            self._on_socket_register_write(paho, None, paho.socket())

    def _cork(self, worthwhile: bool, corked: bool) -> None:
        """Several publications in one packet wake the broker once."""
        if sys.platform == "linux" and worthwhile and (sock := self._client.socket()):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)  # type: ignore[attr-defined]

    def resubscribe(self, old: frozenset[str], new: frozenset[str]) -> None:
        """The broker acts on this before anything that is sent later."""
        if new - old:
            self._client.subscribe([(topic, 0) for topic in sorted(new - old)])
        for topic in sorted(old - new):
            self._client.unsubscribe(topic)

    async def __aenter__(self) -> Self:
        self._abandoned = False
        self._client.connect_timeout = self.timeout
        self._client.on_log = self._note_refusal
        try:
            return await super().__aenter__()
        except BaseException:
            self._abandoned = True
            self._hang_up_if_abandoned()
            raise
        finally:
            self._client.on_log = None

    async def __aexit__(self, *error: Any) -> None:
        try:
            # A goodbye that goes unheard must not hide the reason for leaving.
            with contextlib.suppress(aiomqtt.MqttError):
                await super().__aexit__(*error)
        finally:
            self._abandoned = True
            self._hang_up_if_abandoned()

    def _client_connect(self) -> None:
        # This runs in a thread, which goes on to connect even if its task was cancelled.
        super()._client_connect()
        self._loop.call_soon_threadsafe(self._hang_up_if_abandoned)

    def _hang_up_if_abandoned(self) -> None:
        if self._abandoned:
            self._client._sock_close()
            if self._disconnected.done() and not self._disconnected.cancelled():
                self._disconnected.exception()  # Seen, so asyncio does not log it.

    def _note_refusal(self, client: Any, userdata: Any, level: int, text: str) -> None:
        # In TLS 1.3 the verdict on our certificate follows the handshake, and paho only logs it.
        if "alert" in text and explain_tls_failure(text):
            self._refusal = text

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        if isinstance(sock, ssl.SSLSocket) and not (self._connected.done() or self._abandoned):
            try:
                sock.recv(1)  # If it was a write that failed, the verdict is still unread.
            except OSError as error:
                self._note_refusal(client, userdata, 0, str(error))
        super()._on_socket_close(client, userdata, sock)

    def _on_disconnect(self, client: Any, *details: Any, **more: Any) -> None:
        if not (self._connected.done() or self._abandoned):
            hint = "" if client._ssl else ": if this port is for TLS, write mqtts://"
            cause = self._refusal or f"it hung up without a word{hint}"
            self._connected.set_exception(aiomqtt.MqttError(cause))
        super()._on_disconnect(client, *details, **more)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                with contextlib.suppress(asyncio.InvalidStateError):
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:  # The broker may have hung up since this was scheduled.
                self._loop.add_writer(sock.fileno(), write)

        if not self._sending:
            self._loop.call_soon_threadsafe(watch)
