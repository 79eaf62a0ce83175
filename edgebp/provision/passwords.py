"""User names and passwords, for a broker that has its own certificate, or none."""

from __future__ import annotations

import base64
import hashlib
import secrets
from pathlib import Path

from edgebp.errors import InputError
from edgebp.provision import devices
from edgebp.provision.devices import Device
from edgebp.provision.output import File, Files, Output
from edgebp.transport.credentials import Credentials, read_password

_ROUNDS = 1000  # Mosquitto hashes in its only thread, and these passwords cannot be guessed.


class Passwords:
    """The issuer of a password for each device, and of a file of their hashes for Mosquitto."""

    kind = "passwords"

    def __init__(self, output: Output, ca: Path | None = None) -> None:
        """Have devices trust `ca` for the broker, or without it the system's authorities."""
        self._output, self._register = output, output.register
        if ca:
            Credentials(ca).tls_context()
            if b"PRIVATE KEY" in ca.read_bytes():
                raise InputError(f"{ca}: it holds a private key, which every device would get")
        self._trust = {"ca.crt": File(ca.read_bytes())} if ca else {}

    def settings(self, device: Device) -> dict[str, str]:
        trust = {"ca": "ca.crt"} if self._trust else {}
        return trust | {"username": device.identity, "password_file": "password"}

    def issue(self, device: Device, *, renew: bool = False) -> Files:
        path = self._output.folder / device.folder / "password"
        password = read_password(path) if path.exists() and not renew else secrets.token_urlsafe(24)
        old = self._register.issued.get(device.identity)
        salt = base64.b64decode(old[0].split("$")[3]) if old else secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
        encoded = (base64.b64encode(part).decode() for part in (salt, digest))
        self._register.issued[device.identity] = ["$".join(["$7", str(_ROUNDS), *encoded])]
        return self._bundle(device, password)

    def conclude(self) -> Files:
        register = self._register
        admitted = (identity for identity in register.members if identity not in register.barred)
        lines = "".join(f"{identity}:{register.issued[identity][0]}\n" for identity in admitted)
        return {f"{devices.broker(0).folder}/passwords": File(lines.encode(), True)}

    def _bundle(self, device: Device, password: str) -> Files:
        files = self._trust | {"password": File(f"{password}\n".encode(), True)}
        return {f"{device.folder}/{name}": file for name, file in files.items()}


class SharedPassword(Passwords):
    """One account for the whole fleet, which whoever runs the broker has made."""

    kind = "one password"

    def __init__(self, output: Output, ca: Path | None, username: str, password_file: Path) -> None:
        super().__init__(output, ca)
        self._username, self._password = username, read_password(password_file)

    def settings(self, device: Device) -> dict[str, str]:
        return super().settings(device) | {"username": self._username}

    def issue(self, device: Device, *, renew: bool = False) -> Files:
        return self._bundle(device, self._password)

    def conclude(self) -> Files:
        return {}
