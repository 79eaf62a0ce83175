"""systemd's end of the notification protocol."""

import contextlib
import select
import socket
import tempfile
from pathlib import Path

from harness.commands import PATIENCE_S


class Manager(contextlib.ExitStack):
    WATCHDOG_S = 0.2

    def __init__(self, abstract=False):
        super().__init__()
        # Not under tmp_path, which can be too long for a socket's address.
        path = Path(self.enter_context(tempfile.TemporaryDirectory()), "notify")
        self._socket = self.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._socket.bind(f"\0{path}" if abstract else str(path))
        self._socket.settimeout(PATIENCE_S)
        self.environment = {
            "NOTIFY_SOCKET": f"@{path}" if abstract else str(path),
            "WATCHDOG_USEC": str(round(self.WATCHDOG_S * 1e6)),
        }

    def next(self):
        return self._socket.recv(4096).decode()

    def heard(self):
        """What has come and has not been read."""
        states = []
        while select.select([self._socket], [], [], 0)[0]:
            states.append(self.next())
        return states
