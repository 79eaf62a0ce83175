"""Every error that edgebp raises on purpose. The message is meant for the user as it stands."""

import os
import sys
from collections.abc import Iterable, Sequence

MAX_FAULTS = 20  # that one error lists
_FIRST_WINSOCK_ERROR = 10000


class EdgebpError(Exception):
    """A failure to do the work, though the input was sound. Commands exit with status 1."""


class InputError(EdgebpError, ValueError):
    """A fault in a file, an option or a reading. Commands exit with status 2.

    The message has a line for each fault, which names its place and its cause.
    """


class ProtocolError(EdgebpError):
    """An unusable message from a peer. That is the peer's fault: count it, drop it and go on."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason  # one of a few words, under which it is counted


class Breakdown(ArithmeticError):
    """An overflow or a cancellation in combining numbers that were each in range."""


def raise_faults(source: str, causes: Iterable[str]) -> None:
    """Raise one InputError for all these faults of `source`, if there are any."""
    raise_by_line(source, [(0, cause) for cause in causes])


def raise_by_line(source: str, faults: Sequence[tuple[int, str]]) -> None:
    """Raise one InputError for any (line, cause) faults, in line order. Line 0 is unknown."""
    lines = [
        f"{source}:{line}: {cause}" if line else f"{source}: {cause}"
        for line, cause in sorted(faults, key=lambda fault: fault[0])[:MAX_FAULTS]
    ]
    if len(faults) > MAX_FAULTS:
        lines.append(f"{source}: and {len(faults) - MAX_FAULTS} more")
    if lines:
        raise InputError("\n".join(lines))


def describe_errno(number: int) -> str:
    """Return the system's words for an error. `os.strerror` has none for Windows's sockets."""
    if sys.platform == "win32" and number >= _FIRST_WINSOCK_ERROR:
        import ctypes

        return ctypes.FormatError(number).rstrip(".")
    return os.strerror(number)
