import logging
import os
import signal
import socket
import subprocess
import sys
import types
from importlib import metadata

import pytest

from edgebp import kernel
from edgebp.cli import COMMANDS, main
from edgebp.errors import EdgebpError, InputError
from harness.needs import program


@pytest.fixture
def command(monkeypatch):
    """Runs a function as a subcommand."""

    def run(function):
        module = types.SimpleNamespace(configure=lambda parser: None, run=lambda args: function())
        monkeypatch.setitem(COMMANDS, "try", "a test")
        monkeypatch.setitem(sys.modules, "edgebp.cli.try", module)
        return main(["try"])

    return run


def in_subprocess(body, **options):
    """Runs a statement as a subcommand, in a new interpreter."""
    code = f"""
import os, sys
from edgebp import kernel
from edgebp.cli import broker, main
def run(args):
    {body}
    return 0
broker.run = run
sys.exit(main(["broker"]))
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.run([sys.executable, "-c", code], text=True, timeout=30, **options)


def test_version(capsys):
    assert main(["--version"]) == 0
    assert (
        capsys.readouterr().out == f"edgebp {metadata.version('edgebp')} (kernel: {kernel.NAME})\n"
    )


def test_help_lists_every_command(capsys):
    assert main(["--help"]) == 0
    assert set(COMMANDS) <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "argv",
    [[], ["nonsense"], ["--nonsense"], ["broker", "--port", "x"], ["broker", "--port", "70000"]],
)
def test_bad_usage_is_one_line(argv, capsys):
    assert main(argv) == 2
    out, err = capsys.readouterr()
    assert (out, err[:8], err.count("\n")) == ("", "edgebp: ", 1)


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (
            InputError("a.csv:1: bad\na.csv:2: bad"),
            2,
            "edgebp: a.csv:1: bad\nedgebp: a.csv:2: bad\n",
        ),
        (EdgebpError("no agreement"), 1, "edgebp: no agreement\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_an_error_sets_the_status(command, capsys, error, status, message):
    def fail():
        raise error

    assert command(fail) == status
    assert capsys.readouterr() == ("", message)


def test_progress_and_warnings_go_to_standard_error_once(command, capsys):
    def talk():
        log = logging.getLogger("edgebp.emulation")
        log.debug("detail")
        log.info("starting")
        log.warning("bus %d is silent", 4)
        return 1

    for _ in range(2):
        assert command(talk) == 1
        assert capsys.readouterr() == ("", "edgebp: starting\nedgebp: warning: bus 4 is silent\n")


def test_other_commands_and_numpy_are_not_loaded():
    loaded = set(in_subprocess("print(*sys.modules)").stdout.split())
    assert {name for name in loaded if name.startswith("edgebp.cli.")} == {"edgebp.cli.broker"}
    assert not loaded & {"numpy", "iotcore", "rich"}


def test_blas_gets_one_thread_unless_the_user_chose():
    env = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    body = "print(os.environ['OPENBLAS_NUM_THREADS'], os.environ['MKL_NUM_THREADS'])"
    assert in_subprocess(body, env={**env, "MKL_NUM_THREADS": "4"}).stdout == "1 4\n"


@pytest.mark.parametrize("size", [1, 10**6])
def test_a_closed_pipe_is_quiet(size):
    reader, writer = os.pipe()
    os.close(reader)
    done = in_subprocess(f"print('x' * {size})", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")


def test_output_survives_an_ascii_locale():
    done = in_subprocess(r"print('5\xb0')", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout) == (0, "5\\xb0\n")


@pytest.mark.parametrize("engine", ["mosquitto", "embedded"])
@pytest.mark.parametrize(("ending", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_the_broker_prints_its_address_and_ends_quietly(engine, ending, status):
    if engine == "mosquitto":
        program("mosquitto")
    argv = [sys.executable, "-m", "edgebp", "broker", "--port=0", f"--engine={engine}"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            url, name = run.stdout.readline().split()
            endpoint = ("127.0.0.1", int(url.removeprefix("mqtt://127.0.0.1:")))
            socket.create_connection(endpoint).close()
            run.send_signal(ending)
            assert run.communicate(timeout=30) == ("", "")
        finally:
            run.kill()
    assert (name, run.returncode) == (f"({engine})", status)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(endpoint)


def test_a_busy_port_fails_the_broker_in_one_line(capsys):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        assert main(["broker", f"--port={port}"]) == 1
    assert capsys.readouterr().err == (
        f"edgebp: cannot listen on mqtt://127.0.0.1:{port}: address already in use\n"
    )
