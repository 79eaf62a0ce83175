"""The `edgebp` command.

Each subcommand is a module here with `configure(parser)` and `run(args) -> int`. Only the chosen
one is imported, so an agent does not carry the libraries of the others.
"""

import argparse
import errno
import importlib
import io
import logging
import os
import stat
import sys
from collections.abc import Sequence
from typing import NoReturn

from edgebp.errors import EdgebpError, InputError
from edgebp.runtime.children import ONE_BLAS_THREAD, follow_parent

COMMANDS = {
    "emulate": "run a whole grid's agents on this computer",
    "estimate": "estimate a grid's state from a file of readings, with no network",
    "advise": "say where meters are lacking, and which ones nothing can check",
    "calibrate": "find the errors in a grid file and its meters, from readings of many times",
    "convert": "write any grid as edgebp's own file, which needs no importer",
    "provision": "write a secured bundle for each device of a fleet, and for its broker",
    "agent": "run one substation's agent",
    "broker": "run an MQTT broker",
    "watch": "show a running fleet in a browser, or on the terminal",
    "export": "write the estimates, readings or events of a watcher's store as a table",
    "tap": "print the messages that agents exchange",
    "paper": "draw the three experiments of the paper that edgebp builds on",
    "plan": "print the areas, tree and fingerprint that an agent's file leads to",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 done, 2 bad input, 1 any other failure.

    With `--strict`, 3 is the verdict `settling`, and 4 `suspect`.
    """
    args = argparse.Namespace(strict=False)
    try:
        follow_parent()
        for name, value in ONE_BLAS_THREAD.items():  # BLAS reads these once, as numpy loads.
            os.environ.setdefault(name, value)
        _set_up_output()
        status = _dispatch(sys.argv[1:] if argv is None else argv, args)
        print(end="", flush=True)  # Meet a closed pipe here, rather than as Python exits.
    except EdgebpError as error:
        for line in str(error).splitlines():
            print(f"edgebp: {line}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except ModuleNotFoundError as error:
        lacking = (error.name or "").partition(".")[0]
        print(f"edgebp: this needs {lacking}, which is not installed here", file=sys.stderr)
        return 1
    except (MemoryError, ImportError, OSError) as error:
        if _reader_has_gone(error):
            # Discard what Python will yet flush to the closed pipe, as in `edgebp tap | head`.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1 if args.strict else 0  # 0 would vouch for a verdict that was never reached.
        if not _out_of_memory(error):
            raise
        os.write(2, b"edgebp: out of memory: a long file takes least if it is CSV, in time order\n")
        return 1
    except KeyboardInterrupt:
        return 130
    return status


def _reader_has_gone(error: BaseException) -> bool:
    """Whether the error is a write to a closed pipe, which Windows calls an invalid argument."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return not error.filename and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def _out_of_memory(error: BaseException) -> bool:
    """Whether the error shows a lack of memory, as when a library fails to load under a cap."""
    unmapped = isinstance(error, ImportError) and "failed to map segment" in str(error)
    return isinstance(error, MemoryError) or unmapped or getattr(error, "errno", 0) == errno.ENOMEM


def _dispatch(argv: Sequence[str], args: argparse.Namespace) -> int:
    parser = _Parser(
        prog="edgebp", description="Real-time power-grid state estimation with no control centre."
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    chosen = next((word for word in argv if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.configure(subparser)
    try:
        parser.parse_args(argv, args)
    except SystemExit:  # --help has been printed.
        return 0
    if args.version:
        from edgebp import kernel

        print(f"edgebp {_version()} (kernel: {kernel.NAME})")
        return 0
    if not args.command:
        parser.error(f"choose a command: {', '.join(COMMANDS)}")
    status: int = module.run(args)
    return status


def _version() -> str:
    from importlib import metadata  # Slow to import, and seldom needed.

    try:
        return metadata.version("edgebp")
    except metadata.PackageNotFoundError:
        return "(not installed)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Log(logging.Handler):
    """A log handler that looks up standard error each time, since a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        try:
            sys.stderr.write(f"edgebp: {level}{self.format(record)}\n")  # One write: it is shared.
        except Exception:
            self.handleError(record)


def _set_up_output() -> None:
    # A Windows console takes any character, but a file or a pipe would get a legacy code page.
    encoding = "utf-8" if sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ else None
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Not every locale has a degree sign.
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    log = logging.getLogger("edgebp")
    log.setLevel(logging.INFO)
    if not any(isinstance(handler, _Log) for handler in log.handlers):
        log.addHandler(_Log())
