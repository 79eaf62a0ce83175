"""What proves a client to its broker, and the broker to the client.

Only the names of files are held. They are read for each connection, so no secret can reach a
repr or a log, and a renewed certificate comes into use without a restart.
"""

from __future__ import annotations

import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from edgebp.errors import InputError
from edgebp.formats.text import read_text

_MAX_PASSWORD_BYTES = 2**16 - 1

# By OpenSSL's words for each. An alert is the broker's verdict on us; the rest are ours on it.
_CAUSES = {
    "alert certificate required": "it requires a certificate: set `certificate` and `key`",
    "alert certificate revoked": "it says that this certificate is revoked: renew it",
    "alert certificate expired": (
        "it says that this certificate has expired: renew it, or set the broker's clock"
    ),
    "alert unknown ca": "it does not trust the authority that issued this certificate",
    "alert decrypt error": "it does not trust the authority that issued this certificate",
    "alert unsupported certificate": "it says that this certificate is not one for a client",
    "alert bad certificate": "it refuses this certificate, which may not be valid yet by its clock",
    "alert handshake failure": "it refuses the TLS handshake: it may require a certificate",
    "mismatch, certificate is not valid for": (
        "its certificate is for another host name: use that one, or provision with this one"
    ),
    "certificate has expired": "its certificate has expired: renew it, or set this device's clock",
    "certificate is not yet valid": "its certificate is not valid yet: set this device's clock",
    "certificate purpose": "its certificate is not one for a server",
    "certificate verify failed": "its certificate is not from the authority that `ca` names",
    "wrong version number": "it does not speak TLS on this port",
    "eof occurred in violation": "it hung up in the TLS handshake: is this its TLS port?",
    "connection reset": "it hung up in the TLS handshake: is this its TLS port?",
    "handshake operation timed out": "it does not answer the TLS handshake",
}


@dataclass(frozen=True)
class Credentials:
    ca: Path | None = None  # None trusts the system's authorities
    certificate: Path | None = None
    key: Path | None = None
    username: str | None = None
    password_file: Path | None = None

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # verifies the chain and the host name
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.hostname_checks_common_name = False  # that field holds a device's name
        for path in filter(None, (self.ca, self.certificate, self.key)):
            _check_readable(path)
        try:
            context.load_verify_locations(self.ca) if self.ca else context.load_default_certs()
        except OSError:
            raise InputError(f"{self.ca}: not a certificate in PEM form") from None
        if self.certificate:
            try:
                context.load_cert_chain(self.certificate, self.key, self._refuse_passphrase)
            except OSError as error:
                pair = f"{self.certificate} and {self.key}"
                if "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error):
                    raise InputError(f"{pair} do not match: copy both from one bundle") from None
                raise InputError(f"{pair} are not a certificate and a key in PEM form") from None
        return context

    def password(self) -> str | None:
        return read_password(self.password_file) if self.password_file else None

    def _refuse_passphrase(self) -> NoReturn:
        # OpenSSL would ask for it on the terminal, and wait for ever.
        raise InputError(f"{self.key}: it has a passphrase: remove that with `openssl pkey`")


def read_password(path: Path) -> str:
    """Return the password on a file's only line. Spaces count, and the line's end does not."""
    password = read_text(path, limit_bytes=_MAX_PASSWORD_BYTES).rstrip("\n")
    if not password or "\n" in password:
        raise InputError(f"{path}: must hold the password alone, on one line")
    return password


def explain_tls_failure(text: str) -> str | None:
    """Return the cause and remedy of an OpenSSL error, if its text is a known one."""
    return next((cause for sign, cause in _CAUSES.items() if sign in text.lower()), None)


def _check_readable(path: Path) -> None:
    """Raise InputError, naming the file as OpenSSL would not, if it cannot be read."""
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{path}: cannot read it: {cause.lower()}") from None
