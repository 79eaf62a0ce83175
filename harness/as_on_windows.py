"""Python with what Windows lacks taken away: `python -m harness.as_on_windows MODULE ARGS...`.

This is no Windows: files, sockets and paths are still this system's. It shows that edgebp does not
reach for what CPython's manual marks "Availability: Unix", nor for a default encoding.
"""

import asyncio
import functools
import os
import runpy
import select
import selectors
import signal
import socket
import sys
import time
import warnings

MODULES = "fcntl grp posix pty pwd resource syslog termios tty"
ATTRIBUTES = {
    os: "chown fchmod fchown fdatasync fork getegid geteuid getgid getpgrp getuid killpg lockf "
    "mkfifo sched_getaffinity setsid statvfs sync sysconf uname O_CLOEXEC O_DIRECTORY O_NOFOLLOW "
    "O_NONBLOCK",
    signal: "alarm pthread_sigmask setitimer SIGALRM SIGCHLD SIGCONT SIGHUP SIGKILL SIGPIPE "
    "SIGSTOP SIGUSR1",
    select: "epoll poll",
    socket: "AF_UNIX SO_REUSEPORT TCP_CORK",
    time: "clock_gettime tzset CLOCK_BOOTTIME",
}


def _lacking(*args, **options):
    raise NotImplementedError


class SelectorEventLoop(asyncio.selector_events.BaseSelectorEventLoop):
    """As on Windows, it has no signal handlers and no subprocesses."""

    def __init__(self):
        super().__init__(selectors.SelectSelector())


class ProactorEventLoop(SelectorEventLoop):
    """The default on Windows, which cannot watch a socket for its caller."""

    add_reader = add_writer = remove_reader = remove_writer = _lacking


def pretend():
    # These ask what system they are on as they load, and must get the true answer.
    import ctypes  # noqa: F401
    import shutil  # noqa: F401
    import ssl

    import numpy.random  # noqa: F401
    import paho.mqtt.client  # noqa: F401

    sys.platform = "win32"
    ssl.enum_certificates = lambda store: []
    socket.socketpair = functools.partial(socket.socketpair, socket.AF_UNIX)  # asyncio needs one
    sys.modules.update(dict.fromkeys(MODULES.split()))
    for module, names in ATTRIBUTES.items():
        for name in names.split():
            vars(module).pop(name, None)
    asyncio.SelectorEventLoop, asyncio.ProactorEventLoop = SelectorEventLoop, ProactorEventLoop
    asyncio.new_event_loop = asyncio.events.new_event_loop = ProactorEventLoop
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="cp1252", newline="\r\n")
    assert sys.flags.warn_default_encoding, "give -X warn_default_encoding"
    warnings.filterwarnings("error", category=EncodingWarning, module="edgebp")


if __name__ == "__main__":
    pretend()
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__")
