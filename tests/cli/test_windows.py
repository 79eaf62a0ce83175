"""Commands and the API with only what Windows has. They must give what they give here."""

import asyncio
import errno
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from edgebp import cli
from edgebp.errors import EdgebpError, InputError
from edgebp.formats.outputs import check_writable, replacing
from edgebp.runtime.broker import free_port
from harness.commands import EDGEBP, PATIENCE_S, background
from harness.needs import ROOT, need, program

PYTHON = [sys.executable, "-X", "warn_default_encoding", "-m", "harness.as_on_windows"]
ON_WINDOWS = [*PYTHON, "edgebp"]
METER = "Łódź σ 🔌"  # Windows-1252 has only the ó


def run(*command, cwd=None, **environment):
    """Return the status and both outputs, which must be UTF-8."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"} | environment
    done = subprocess.run(
        command, capture_output=True, encoding="utf-8", cwd=cwd, env=environment, timeout=PATIENCE_S
    )
    return done.returncode, done.stdout, done.stderr


def inputs(folder, newline):
    shutil.copytree(ROOT / "examples", folder)
    rows = [
        f"0,angle,2,{value},0.01,{name}" for name, value in {"a": -5, "b": -5, METER: 9}.items()
    ]
    text = "\n".join(["time,kind,bus,value,std,meter", *rows, ""])
    (folder / "named.csv").write_bytes(text.encode())
    for path in folder.rglob("*.*"):
        path.write_bytes(path.read_bytes().replace(b"\n", newline))
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


VALLEY = "valley/valley.m valley/day.csv --points valley/points.csv"
QUICK = ["estimate ieee14 named.csv -o out.csv", "plan substation.toml"]
SLOW = [
    f"estimate {VALLEY} --model ac --series -o out.jsonl",
    "advise ieee14 few-meters.csv",
    "convert valley/valley.m -o out.json",
    "emulate --simulate --record out.csv",
    "agent substation.toml --unit",
]


@pytest.mark.slow(command=SLOW)
@pytest.mark.parametrize("command", QUICK + SLOW)
def test_a_command_gives_the_same_text_and_files_from_inputs_with_crlf(command, tmp_path):
    def outcome(edgebp, folder, newline):
        before = inputs(folder, newline)
        said = run(*edgebp, *command.split(), cwd=folder)
        return said, {p.name: p.read_bytes() for p in folder.rglob("*.*") if p not in before}

    (status, out, err), files = expected = outcome(EDGEBP, tmp_path / "here", b"\n")
    assert status == 0, err
    assert ("named" in command) == (METER in out)
    assert ("out." in command) == bool(files)
    assert outcome(ON_WINDOWS, tmp_path / "there", b"\r\n") == expected


@pytest.mark.slow
def test_every_module_loads(tmp_path):
    """But for IEC 104, whose library would look for a DLL."""
    (tmp_path / "load.py").write_text(
        "import importlib, pkgutil, edgebp\n"
        "for _, name, _ in pkgutil.walk_packages(edgebp.__path__, 'edgebp.'):\n"
        "    if not name.startswith(('edgebp.__main__', 'edgebp.sources.iec104.')):\n"
        "        importlib.import_module(name)\n"
        "        print(name)\n"
    )
    status, out, err = run(*PYTHON, "load", cwd=tmp_path)
    assert (status, err) == (0, "")
    assert {f"edgebp.cli.{command}" for command in cli.COMMANDS} <= set(out.split())


def test_json_survives_an_output_that_is_not_unicode(tmp_path):
    inputs(folder := tmp_path / "inputs", b"\n")
    command = "estimate", "ieee14", "named.csv", "--series", "--json"
    _, out, _ = run(*EDGEBP, *command, cwd=folder, PYTHONIOENCODING="cp1252")
    assert {row["meter"] for row in json.loads(out)["readings"]} == {"a", "b", METER}


@pytest.mark.slow
@pytest.mark.parametrize(("filename", "status"), [(None, 0), ("day.csv", 1)])
def test_a_closed_pipe_ends_a_command_quietly(filename, status, tmp_path):
    """Windows reports one as EINVAL. The same error about a file is another matter."""
    (tmp_path / "piped.py").write_text(
        "import errno, sys, edgebp.cli\n"
        f"def write(text): raise OSError(errno.EINVAL, 'Invalid argument', {filename!r})\n"
        "sys.stdout.write = write\n"
        "sys.exit(edgebp.cli.main(['--version']))\n"
    )
    ended, _, err = run(*PYTHON, "piped", cwd=tmp_path)
    assert (ended, bool(err)) == (status, bool(status))


def test_emulate_says_in_one_line_to_use_wsl():
    status, out, err = run(*ON_WINDOWS, "emulate")
    assert (status, out) == (1, "")
    assert re.fullmatch(r"edgebp: .*--simulate.*WSL\n", err)


def test_an_agent_in_a_program_says_which_loop_it_needs(tmp_path):
    (tmp_path / "own.py").write_text(
        "import asyncio, sys, edgebp\n"
        "try:\n"
        "    asyncio.run(edgebp.AgentService(sys.argv[1], broker=sys.argv[2]).run())\n"
        "except edgebp.EdgebpError as error:\n"
        "    print(error)\n"
    )
    _, out, err = run(
        *PYTHON, "own", ROOT / "nodes/bus1.toml", f"127.0.0.1:{free_port()}", cwd=tmp_path
    )
    assert re.fullmatch(r".*WSL.*asyncio\.SelectorEventLoop.*\n", out), err


@pytest.mark.slow
async def test_an_agent_is_heard_by_tap(any_broker):
    broker = "--broker", str(any_broker.address)
    with background(*ON_WINDOWS, "agent", ROOT / "nodes/bus1.toml", *broker, cwd=ROOT):
        tap = "tap", *broker, "--channel", "estimate", "--count", "1", "--json"
        status, out, err = await asyncio.to_thread(run, *ON_WINDOWS, *tap)
    assert (status, err) == (0, "")
    assert json.loads(out)["topic"] == "edgebp/ieee14/estimate/bus1"


@pytest.fixture
def win32(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")


@pytest.fixture
def hold(monkeypatch):
    """Give a function after which a file cannot be written or replaced, as when Excel shows it."""

    def hold(held):
        def refusing(call, position):
            def refuse(*args, **options):
                if Path(args[position]) == held:
                    raise PermissionError(errno.EACCES, "Permission denied")
                return call(*args, **options)

            return refuse

        monkeypatch.setattr(Path, "open", refusing(Path.open, 0))
        monkeypatch.setattr(Path, "replace", refusing(Path.replace, 1))
        monkeypatch.setattr(shutil, "copyfile", refusing(shutil.copyfile, 1))

    return hold


@pytest.mark.parametrize("name", ["12:00.csv", "what?.csv"])
def test_a_name_that_windows_forbids_is_refused(name, win32, tmp_path):
    with pytest.raises(InputError, match="on Windows no name may have"):
        check_writable(tmp_path / name)


def test_a_file_that_is_open_elsewhere_is_refused_before_the_work(win32, hold, tmp_path):
    (path := tmp_path / "day.csv").write_text("old")
    check_writable(path)
    hold(path)
    with pytest.raises(InputError, match="open in another program"):
        check_writable(path)


def test_results_are_kept_if_the_file_is_opened_during_the_work(hold, monkeypatch, tmp_path):
    (path := tmp_path / "day.csv").write_text("old")
    with pytest.raises(EdgebpError) as raised, replacing(path) as target:
        target.write_text("new")
        hold(path)
    monkeypatch.undo()
    kept = Path(str(raised.value).partition("The results are in ")[2])
    assert (path.read_text(), kept.read_text()) == ("old", "new")


def test_a_clone_on_windows_has_the_same_bytes_and_names():
    need((ROOT / ".git").exists(), "a clone")
    git = program("git"), "-C", ROOT, "-c", "core.autocrlf=true"
    for name in ("run", "check", "tests/data/awkward/grid.m"):
        assert b"\r" not in subprocess.check_output([*git, "cat-file", "--filters", f":{name}"])
    names = subprocess.check_output([*git, "ls-files", "-z"], text=True).lower().split("\0")
    assert len(set(names)) == len(names)
    forbidden = re.compile(r'[<>:"|?*\\]|(^|/)(con|prn|aux|nul|com\d|lpt\d)([./]|$)')
    assert not list(filter(forbidden.search, names))
