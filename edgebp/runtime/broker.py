"""An MQTT broker with nothing to configure: Mosquitto if it is installed, else an embedded one."""

import asyncio
import contextlib
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from edgebp.errors import EdgebpError, InputError
from edgebp.runtime.children import Child, death_signal, describe_exit
from edgebp.transport.address import LOOPBACK
from edgebp.transport.mqtt import MAX_PAYLOAD_BYTES, Address, connect

ENGINES = ("auto", "mosquitto", "embedded")

_START_TIMEOUT_S = 30
_NOBODY = 65534
_MAX_PACKET_BYTES = MAX_PAYLOAD_BYTES + 2**17  # Room for the longest topic, and the header.

# broker/local.conf has the same settings, and the reasons for them.
MOSQUITTO_SETTINGS = f"""\
allow_anonymous true
persistence false
set_tcp_nodelay true
max_packet_size {_MAX_PACKET_BYTES}
max_queued_messages 100000
connection_messages false
log_dest stderr
"""

_EMBEDDED_SETTINGS = f"""\
id = 0
[router]
max_connections = 10000
max_outgoing_packet_count = 100000  # Also caps the retained messages sent to a new subscriber.
max_segment_size = 131072           # Each subscription's log fills all of its segments.
max_segment_count = 3
[v4.main.connections]
connection_timeout_ms = 60000
max_payload_size = {_MAX_PACKET_BYTES}
max_inflight_count = 100
dynamic_filters = true
[v4.main]
name = "edgebp"
next_connection_delay_ms = 0
"""


def serve(host: str, port: int, engine: str, on_ready: Callable[[Address, str], object]) -> None:
    """Run a broker until SIGTERM, or SIGINT, which raises KeyboardInterrupt as usual.

    `on_ready` gets the address and the engine once it listens. Port 0 means any free one.
    The embedded engine cannot be stopped, so the process should end when this returns.
    """
    engine = resolve_engine(engine)
    address = _available(host, port)
    run = _run_mosquitto if engine == "mosquitto" else _run_embedded
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    # A shell script starts its background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with contextlib.suppress(SystemExit):
            run(address, lambda: on_ready(address, engine))
    finally:
        signal.signal(signal.SIGTERM, previous)


def resolve_engine(engine: str) -> str:
    """Return "mosquitto" or "embedded", whichever a choice of engine means on this computer."""
    source = "the broker engine"
    if engine == "auto":
        source, engine = "EDGEBP_BROKER", os.environ.get("EDGEBP_BROKER") or "auto"
    if engine not in ENGINES:
        raise InputError(f"{source} must be auto, mosquitto or embedded, not {engine!r}")
    if engine == "auto":
        return "mosquitto" if _find_mosquitto() else "embedded"
    if engine == "mosquitto" and not _find_mosquitto():
        raise EdgebpError("Mosquitto is not installed: install it, or use the embedded broker")
    return engine


def free_port() -> int:
    """Return a loopback port that was free a moment ago."""
    return _available(LOOPBACK, 0).port


class LocalBroker:
    """A broker on loopback, in a child process."""

    _child: Child

    def __init__(self, address: Address, engine: str) -> None:
        self.address = address
        self.engine = engine

    @classmethod
    async def start(cls, engine: str = "auto", port: int | None = None) -> Self:
        """Start a broker, on a free port unless one is given, and wait until it speaks MQTT."""
        engine = resolve_engine(engine)
        retries = 0 if port else 4
        while True:
            broker = cls(Address(LOOPBACK, port or free_port()), engine)
            try:
                await broker._launch()
            except EdgebpError:
                # Another program can take the port while the child starts.
                if not retries or _is_free(broker.address):
                    raise
                retries -= 1
            else:
                return broker

    @property
    def pid(self) -> int:
        """The id of the `edgebp broker` process, whose process group includes any Mosquitto."""
        return self._child.pid

    async def kill(self) -> None:
        """End the broker without a word to its clients."""
        self._child.kill()
        await self._child.wait()
        for _ in range(200):  # Mosquitto is a grandchild, and can take a moment longer to go.
            if _is_free(self.address):
                break
            await asyncio.sleep(0.01)

    async def restart(self) -> None:
        """Replace the broker, dead or alive, by one on the same port with nothing retained."""
        await self.kill()
        await self._launch()

    async def stop(self) -> None:
        await self._child.stop()

    async def _launch(self) -> None:
        _available(LOOPBACK, self.address.port)  # One line from here, not another from the child.
        options = ("--port", str(self.address.port), "--engine", self.engine)
        self._child = await Child.start("broker", *options)
        try:
            await self._child.ready()
            async with connect(self.address, timeout_s=_START_TIMEOUT_S):
                pass
        except BaseException:
            await self._child.stop()
            raise


def _available(host: str, port: int) -> Address:
    """Return the numeric address to listen on, once tried: the engines report faults poorly."""
    if not 0 <= port < 2**16:
        raise InputError(f"a port is a number from 0 to 65535, not {port}")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"cannot listen on {host!r}: no such host") from None
    family, _, _, _, endpoint = min(found)  # IPv4 if the name has both.
    try:
        with socket.socket(family) as probe:
            if sys.platform != "win32":  # There it would allow a port that is in use.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(endpoint)
            return Address(*probe.getsockname()[:2])
    except OSError as error:
        cause = str(error.strerror).lower()
        raise EdgebpError(f"cannot listen on {Address(host, port)}: {cause}") from error


def _is_free(address: Address) -> bool:
    try:
        _available(address.host, address.port)
    except EdgebpError:
        return False
    return True


def _find_mosquitto() -> str | None:
    # Packages put it in an sbin folder, which an ordinary user's PATH often lacks.
    folders = [*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


@contextlib.contextmanager
def _config_file(text: str, name: str | None = None) -> Iterator[tuple[str, list[int]]]:
    """Give the path of a temporary file of `text`, and the descriptors that a child needs."""
    if name or sys.platform == "win32":
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name or "broker.conf")
            path.write_text(text, encoding="utf-8")
            yield str(path), []
    else:
        with tempfile.TemporaryFile() as file:  # Nameless, so not even SIGKILL strands it.
            file.write(text.encode())
            file.seek(0)
            os.fchmod(file.fileno(), 0o644)
            yield f"/dev/fd/{file.fileno()}", [file.fileno()]


def _run_mosquitto(address: Address, ready: Callable[[], object]) -> None:
    options: dict[str, Any] = {"stderr": subprocess.PIPE, "encoding": "utf-8", "errors": "replace"}
    if sys.platform == "linux" and os.geteuid() == 0:
        # Mosquitto would give up root itself, which cancels the death signal. So do that first.
        options |= {"user": _NOBODY, "group": _NOBODY, "extra_groups": []}
    settings = f"listener {address.port} {address.host}\n{MOSQUITTO_SETTINGS}"
    with _config_file(settings) as (path, descriptors):
        command = [str(_find_mosquitto()), "-c", path]
        try:
            process = subprocess.Popen(
                command, pass_fds=descriptors, preexec_fn=death_signal(), **options
            )
        except OSError as error:
            raise EdgebpError(f"cannot run {command[0]}: {error.strerror}") from error
        with process:
            try:
                cause = ""
                for entry in process.stderr or ():
                    line = entry.strip().lstrip("0123456789: ")  # Without its timestamp.
                    if line.startswith("mosquitto version") and line.endswith("running"):
                        ready()
                    elif line.startswith("Error"):
                        cause = cause or f" ({line})"
                if status := process.wait():
                    raise EdgebpError(f"Mosquitto {describe_exit(status)}{cause}")
            finally:
                process.kill()  # It has nothing to save.


def _run_embedded(address: Address, ready: Callable[[], object]) -> None:
    for name in ("rumqttd", "tracing", "iotcore"):  # It logs every packet as an error.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    settings = f'{_EMBEDDED_SETTINGS}listen = "{str(address).removeprefix("mqtt://")}"\n'
    try:
        from iotcore import IotCoreBroker

        with _config_file(settings, "broker.toml") as (path, _):  # It goes by the suffix.
            broker = IotCoreBroker(config_path=path)
        broker.start()
    except (ImportError, OSError, ValueError) as error:
        raise EdgebpError(f"cannot start the embedded broker on {address}: {error}") from error
    deadline = time.monotonic() + _START_TIMEOUT_S
    while not _adopt_listener(address):
        if time.monotonic() > deadline:
            raise EdgebpError(f"the embedded broker did not start listening on {address}")
        time.sleep(0.01)
    ready()
    while True:
        time.sleep(1)  # Not for ever: a signal that lands on one of its threads wakes nobody.


def _adopt_listener(address: Address) -> bool:
    """Set TCP_NODELAY on this process's socket at `address`, if there is one yet.

    iotcore has no such option, but accepted connections inherit it from the listener.
    """
    if sys.platform == "win32":  # Sockets cannot be listed there.
        return not _is_free(address)
    found = False
    for entry in Path("/dev/fd").iterdir():
        with contextlib.suppress(OSError):  # Not a socket, or closed since the listing.
            borrowed = socket.socket(fileno=int(entry.name))
            try:
                if borrowed.getsockname()[:2] == (address.host, address.port):
                    borrowed.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    found = True
            finally:
                borrowed.detach()
    return found
