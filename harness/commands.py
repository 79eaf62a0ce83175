"""The edgebp command: `edgebp` runs it as a user does, and `call` runs it in this process.

Both check its exit status. Use `call` for most tests. Use `edgebp` for signals, pipes, encodings,
the environment, what is imported, servers, real fleets and the manual's commands. `call` replaces
the whole process's streams while it runs, so do not use it from a second thread. To change its
folder, use `monkeypatch.chdir`.
"""

import asyncio
import contextlib
import csv
import io
import json
import logging
import os
import re
import subprocess
import sys
import time
import warnings
from unittest import mock

import psutil

from edgebp.cli import main
from edgebp.transport.mqtt import Address, connect

EDGEBP = [sys.executable, "-m", "edgebp"]
PATIENCE_S = 90


def run(*command, status=0, **environment):
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=3 * PATIENCE_S,
        env=os.environ | environment,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def edgebp(*args, **options):
    return run(*EDGEBP, *args, **options)


def edgebp_json(*args, **options):
    return json.loads(edgebp(*args, "--json", **options).stdout)


def call(*args, status=0):
    """Run the command's `main` in this process, which saves starting Python and its libraries."""
    words = list(map(str, args))
    with (
        contextlib.redirect_stdout(io.StringIO()) as stdout,
        contextlib.redirect_stderr(io.StringIO()) as stderr,
        _as_in_a_new_process(),
    ):
        returned = main(words)
    done = subprocess.CompletedProcess(words, returned, stdout.getvalue(), stderr.getvalue())
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def call_json(*args, **options):
    return json.loads(call(*args, "--json", **options).stdout)


@contextlib.contextmanager
def _as_in_a_new_process():
    """Let warnings and libraries' logs reach standard error, and then undo what `main` set up."""

    def show(message, category, filename, line, *_):
        sys.stderr.write(warnings.formatwarning(message, category, filename, line))

    with (
        mock.patch.dict(os.environ),
        mock.patch.object(logging.root, "handlers", []),
        unconfigured_log(),
        warnings.catch_warnings(action="default"),
    ):
        for hidden in DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning:
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def unconfigured_log():
    """Give edgebp's logger no level, handler or filter until the block is left."""
    log = logging.getLogger("edgebp")
    level = log.level
    log.setLevel(logging.NOTSET)
    try:
        with mock.patch.multiple(log, handlers=[], filters=[]):
            yield
    finally:
        log.setLevel(level)


@contextlib.contextmanager
def background(*command, **options):
    """A process that is ended, if it has not ended, when the block is left."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), **pipes | options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(20)
            finally:
                process.kill()


def line_matching(stream, pattern):
    for line in stream:
        if match := re.search(pattern, line):
            return match
    raise AssertionError(f"the output ended with no line like {pattern!r}")


@contextlib.contextmanager
def emulation(*args, **options):
    """A running `edgebp emulate` whose agents are all online, and its broker's address."""
    with background(*EDGEBP, "emulate", *args, **options) as process:
        address = Address.parse(line_matching(process.stderr, r"mqtt://\S+")[0])
        line_matching(process.stderr if "--json" in args else process.stdout, "agents online")
        yield process, address


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.02)
    return found


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (found := condition()):
            await asyncio.sleep(0.01)
    return found


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.asynccontextmanager
async def listening(address):
    """A client, and the latest live JSON document on each topic, by channel and agent."""
    latest = {"status": {}, "estimate": {}, "breaker": {}}

    def hear(topic, payload, retained):
        _, _, channel, agent = topic.split("/")
        if payload and not retained:
            latest[channel][agent] = json.loads(payload)

    async with connect(Address.parse(str(address)), on_message=hear, keepalive_s=600) as client:
        await client.subscribe([(f"edgebp/+/{channel}/+", 0) for channel in latest])
        yield client, latest


def _assert_close(entry, row, key, absolute=0, relative=0):
    expected = float(row[key])
    assert abs(entry[key] - expected) <= absolute + relative * abs(expected), (key, entry, row)


def assert_matches_case(result, folder):
    """To the tolerances that the reference cases state."""
    with (folder / "expected.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert [entry["bus"] for entry in result["buses"]] == [int(row["bus"]) for row in expected]
    for entry, row in zip(result["buses"], expected, strict=True):
        _assert_close(entry, row, "angle_deg", absolute=1e-6)
        _assert_close(entry, row, "std_deg", relative=1e-6)
        assert entry["observable"] == (float(row["std_deg"]) < 1e6)
    with (folder / "expected_flows.csv").open() as file:
        closed = {(r["bus"], r["to_bus"], r["circuit"]): r for r in csv.DictReader(file)}
    for entry in result["branches"]:
        key = tuple(str(entry[name]) for name in ("bus", "to_bus", "circuit"))
        row = closed.pop(key, {"flow_mw": 0, "std_mw": 0})
        _assert_close(entry, row, "flow_mw", absolute=1e-4)
        _assert_close(entry, row, "std_mw", relative=1e-6)
    assert not closed


def on_a_terminal(*words):
    """Run the command with a terminal as its standard error, and return what that was sent."""
    screen, terminal = os.openpty()
    command, environment = [*EDGEBP, *map(str, words)], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment):
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # as a terminal ends
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    return shown
