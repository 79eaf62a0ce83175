"""An MQTT client set up for small, frequent messages."""

import asyncio
import contextlib
import logging
import os
import re
import socket
import ssl
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from typing import Any, Self, TypeVar

import aiomqtt

from edgebp.errors import EdgebpError
from edgebp.protocol.wire.topics import Publication
from edgebp.transport.address import DEFAULT_PORT as DEFAULT_PORT
from edgebp.transport.address import Address as Address
from edgebp.transport.credentials import explain_tls_failure
from edgebp.transport.socket_watcher import Reader, SocketWatcher

MAX_PAYLOAD_BYTES = 16 * 2**20
DRAIN_S = 0.05  # of processor time
_REFUSED = 0x80  # in a SUBACK

T = TypeVar("T")
Receiver = Callable[[str, bytes, bool], object]  # topic, payload, and whether it was retained

# Whatever the library would log that matters also reaches the caller as an exception.
_SILENT = logging.Logger("mqtt", logging.CRITICAL + 1)


def new_loop() -> asyncio.AbstractEventLoop:
    """Return an event loop that can watch a client's socket, as the default on Windows cannot."""
    return asyncio.SelectorEventLoop() if sys.platform == "win32" else asyncio.new_event_loop()


def check_loop() -> None:
    """Raise EdgebpError if the running event loop cannot watch a client's socket."""
    if sys.platform == "win32" and isinstance(
        asyncio.get_running_loop(), asyncio.ProactorEventLoop
    ):
        raise EdgebpError(
            "MQTT cannot run on Windows's default event loop: use WSL, "
            "or run this in asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)"
        )


@contextlib.asynccontextmanager
async def connect(address: Address, **options: Any) -> AsyncIterator["Client"]:
    """Give a connected client, and turn any failure of the broker into a one-line EdgebpError."""
    failure = "cannot connect to"
    try:
        async with Client(address, **options) as connected:
            failure = "lost the connection to"
            yield connected
    except (aiomqtt.MqttError, ExceptionGroup) as error:
        # Tasks that share the client fail together, and a task group wraps their errors.
        if ExceptionGroup("", [error]).split(aiomqtt.MqttError)[1]:
            raise
        raise EdgebpError(f"{failure} the broker at {address}: {_cause(error)}") from error


async def until_lost(connected: aiomqtt.Client) -> None:
    """Wait until a client with `on_message` loses its connection, and raise aiomqtt.MqttError."""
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


def _unwelcome(topic: str) -> str:
    """Return a likely reason for a broker to refuse the topic, to end a message with, or ""."""
    return ". On NATS no name may hold a dot or a space" if {*topic} & {*". "} else ""


class Client(aiomqtt.Client):
    """aiomqtt's client, made to fail cleanly: an agent may reconnect for years.

    As it comes, a handshake or a goodbye that times out leaves its socket open, and a lost
    connection can make asyncio print a traceback. A broker that refuses a certificate looks like
    a time-out, a cancellation can be lost, and there is no way to send without waiting.

    All that is mended through paho's public interface, and four private attributes of aiomqtt's,
    for which pyproject.toml bounds its version: `_client` to reach paho, `_connected` to end a
    handshake with its cause, `_disconnected` to end a connection with one, and `_wait_for`.
    """

    def __init__(
        self,
        address: Address,
        *,
        identifier: str | None = None,
        will: aiomqtt.Will | None = None,
        keepalive_s: int = 5,
        timeout_s: float = 3,
        on_message: Receiver | None = None,
    ) -> None:
        """Make a client for one connection, not yet entered. Each attempt needs a new one.

        `timeout_s` bounds each step: the TCP connect, the handshake and every later call.
        `on_message` gets each message as it is read from the socket, in place of `messages`.
        Nothing then queues in this process: a receiver that is slow holds back the broker instead.
        """
        check_loop()
        super().__init__(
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
        self._paho = self._client
        self._handshake, self._ending = self._connected, self._disconnected
        self._watcher = SocketWatcher(self._paho, on_error=self._fail, on_close=self._last_words)
        self._received = 0
        self._refusal, self._hint = "", ": if this port is for TLS, write mqtts://"
        self._about_will = _unwelcome(will.topic) if will else ""
        self._paho.connect_timeout = self.timeout
        self._tell_aiomqtt = self._paho.on_disconnect
        self._paho.on_disconnect = self._lost
        if on_message:
            self._receiver, self._paho.on_message = on_message, self._receive
        # Seen, so asyncio does not log it where nobody was waiting.
        self._ending.add_done_callback(lambda ending: ending.cancelled() or ending.exception())

    def drain(self) -> int | None:
        """Deliver the messages that have arrived. Return how many, or None if time ran out."""
        first, before, until = self._received, -1, time.thread_time() + DRAIN_S
        while self._received != before or self._watcher.buffered():
            if time.thread_time() > until:
                self._watcher.remind_reader()
                return None
            before = self._received
            self._paho.loop_read()
        return before - first

    def when_readable(self, callback: Reader | None) -> None:
        """Leave reading to `drain`, and call `callback` whenever there is something to read."""
        self._watcher.read_with(callback)

    def send(self, publications: Collection[Publication]) -> None:
        """Publish at QoS 0, straight onto the socket. `until_lost` tells if that has failed.

        Not for use inside `on_message`, where paho holds a lock that writing may need.
        """
        if publications:
            self._watcher.send(publications)

    async def listen(self, topics: Sequence[str], *, any_will_do: bool = False) -> None:
        """Subscribe, and raise EdgebpError if the broker refuses."""
        codes = await self.subscribe([(topic, 0) for topic in topics])
        refused = [t for t, code in zip(topics, codes, strict=False) if code == _REFUSED]
        if refused and not (any_will_do and len(refused) < len(topics)):
            cause = _unwelcome(refused[0])
            raise EdgebpError(f"the broker refuses a subscription to {refused[0]}{cause}")

    def resubscribe(self, old: frozenset[str], new: frozenset[str]) -> None:
        """Change from the `old` topics to the `new`, ahead of anything that is sent later."""
        if new - old:
            self._paho.subscribe([(topic, 0) for topic in sorted(new - old)])
        for topic in sorted(old - new):
            self._paho.unsubscribe(topic)

    async def __aenter__(self) -> Self:
        self._paho.on_log = self._note_refusal
        try:
            await super().__aenter__()
            if not self._paho.socket():  # aiomqtt forgets a loss that follows the CONNACK at once.
                raise aiomqtt.MqttError("it let this client in, and hung up")
        except BaseException:
            self._hang_up()
            raise
        finally:
            self._paho.on_log = None
        return self

    async def __aexit__(self, *error: Any) -> None:
        try:
            # A goodbye that goes unheard must not hide the reason for leaving.
            with contextlib.suppress(aiomqtt.MqttError):
                await super().__aexit__(*error)
        finally:
            self._hang_up()

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        """Await with a time limit, but lose no cancellation, as `asyncio.wait_for` may on 3.11."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def _hang_up(self) -> None:
        self._handshake.cancel()
        self._watcher.hang_up()

    def _receive(self, paho: Any, userdata: Any, message: Any) -> None:
        self._received += 1
        self._receiver(message.topic, message.payload, bool(message.retain))

    def _fail(self, error: Exception) -> None:
        if not self._ending.done():
            self._ending.set_exception(error)

    def _note_refusal(self, paho: Any, userdata: Any, level: int, text: str) -> None:
        # In TLS 1.3 the verdict on our certificate follows the handshake, and paho only logs it.
        if "alert" in text and explain_tls_failure(text):
            self._refusal = text

    def _last_words(self, sock: socket.socket) -> None:
        if isinstance(sock, ssl.SSLSocket) and not self._handshake.done():
            self._hint = ""
            try:
                sock.recv(1)  # If it was a write that failed, the verdict is still unread.
            except OSError as error:
                self._note_refusal(self._paho, None, 0, str(error))

    def _lost(self, *details: Any) -> None:
        if not self._handshake.done():
            cause = self._refusal or f"it hung up without a word{self._hint}{self._about_will}"
            self._handshake.set_exception(aiomqtt.MqttError(cause))
        elif self._tell_aiomqtt and not self._handshake.cancelled():
            self._tell_aiomqtt(*details)
