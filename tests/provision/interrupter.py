"""Runs `edgebp` in a new process for each line of input, and interrupts it at a chosen step.

A step is a call that renames, removes or creates something under a folder named `fleet`.
The processes are forked, which spares each one its imports. A line is a JSON object with the
arguments of `interrupted`.
"""

import errno
import gc
import importlib.resources.readers  # noqa: F401
import json
import os
import resource
import signal
import sys
import tempfile
from pathlib import Path

import cryptography.hazmat.backends.openssl  # noqa: F401

import edgebp.cli.provision
import edgebp.provision.authority  # noqa: F401
from edgebp.cli import main

STEPS = {"os.rename": 2, "os.remove": 1, "os.rmdir": 1, "os.mkdir": 1}  # and their numbers of paths


def path_of(descriptor):
    return Path(f"/proc/self/fd/{descriptor}").resolve()


def interrupted(trace, cwd, words, step=None, how="SIGKILL", largest_file=None):
    """Each step and each flush is written to `trace`, as its name and its paths."""
    taken, fsync = 0, os.fsync

    def before(event, arguments):
        nonlocal taken
        paths = list(map(str, arguments[: STEPS.get(event, 0)]))
        if event in ("os.remove", "os.rmdir") and arguments[1] not in (None, -1):
            paths = [str(path_of(arguments[1]) / paths[0])]
        if not paths or "fleet" not in Path(paths[0]).parts:
            return
        taken += 1
        if taken - 1 == step:
            if how == "full disk":
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), paths[0])
            signal.raise_signal(getattr(signal, how))
        record(event, *paths)

    def flushing(descriptor):
        fsync(descriptor)
        record("flush", str(path_of(descriptor)))

    def record(*fields):
        if not largest_file:
            os.write(trace, json.dumps(fields).encode() + b"\n")

    os.chdir(cwd)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.fsync = flushing
    sys.addaudithook(before)
    return main(words)


gc.freeze()  # Or each child's collector would touch, and so copy, all that was imported.
for line in sys.stdin:
    with (
        tempfile.TemporaryFile("a+") as out,
        tempfile.TemporaryFile("a+") as errors,
        tempfile.TemporaryFile("a+") as trace,
    ):
        if not (child := os.fork()):
            os.dup2(out.fileno(), 1)
            os.dup2(errors.fileno(), 2)
            try:
                os._exit(interrupted(trace.fileno(), **json.loads(line)))
            finally:
                sys.excepthook(*sys.exc_info())
                os._exit(99)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        for file in out, errors, trace:
            file.seek(0)
        ended = {"status": status, "out": out.read(), "errors": errors.read()}
        print(json.dumps(ended | {"trace": list(map(json.loads, trace))}), flush=True)
