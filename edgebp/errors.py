"""Every error that edgebp raises on purpose. The message is meant for the user as it stands."""

import os
import sys

_FIRST_WINSOCK_ERROR = 10000


class EdgebpError(Exception):
    """The work could not be done, though the input was sound. Commands exit with status 1."""


class InputError(EdgebpError, ValueError):
    """A file, option or reading is faulty. Commands exit with status 2.

    The message has a line for each fault, which names its place and its cause.
    """


class ProtocolError(EdgebpError):
    """A peer sent something unusable. That is the peer's fault: count it, drop it and go on."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason  # one of a few words, under which it is counted


class Breakdown(ArithmeticError):
    """Numbers that were each in range have overflowed, or cancelled, when combined."""


def describe_errno(number: int) -> str:
    """Return the system's words for an error. `os.strerror` has none for Windows's sockets."""
    if sys.platform == "win32" and number >= _FIRST_WINSOCK_ERROR:
        import ctypes

        return ctypes.FormatError(number).rstrip(".")
    return os.strerror(number)
