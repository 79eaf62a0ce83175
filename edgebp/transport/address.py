"""A broker's address, and its form as a URL."""

import ipaddress
import re
from dataclasses import dataclass, field
from typing import Self

from edgebp.errors import InputError
from edgebp.transport.credentials import Credentials

DEFAULT_PORT, DEFAULT_TLS_PORT = 1883, 8883
LOOPBACK = "127.0.0.1"

_URL = re.compile(
    r"""(?:mqtt(?P<tls>s)?://)?
        (?: \[(?P<ipv6>[^\]]+)\] | (?P<name>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?) )
        (?: :(?P<port>[0-9]{1,5}) )? /?""",
    re.VERBOSE | re.IGNORECASE,
)


@dataclass(frozen=True)
class Address:
    """A broker's host and port, and how to get in. As a string, its URL."""

    host: str
    port: int = DEFAULT_PORT
    tls: bool = False
    credentials: Credentials = field(default_factory=Credentials, repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `mqtt[s]://HOST[:PORT]` or `HOST[:PORT]`, with an IPv6 host in brackets."""
        # No message quotes the URL: a password can sit anywhere in a malformed one.
        if "@" in url:
            raise InputError(
                "a broker address cannot hold a user name or password: "
                "give `username` and `password_file` instead"
            )
        match = _URL.fullmatch(url.strip())
        if not match or (match["ipv6"] and ip_version(match["ipv6"]) != 6):
            raise InputError("a broker address is mqtt[s]://HOST[:PORT], with IPv6 in brackets")
        tls = bool(match["tls"])
        port = int(match["port"] or (DEFAULT_TLS_PORT if tls else DEFAULT_PORT))
        if not 0 < port < 2**16:
            raise InputError("a broker's port is a number from 1 to 65535")
        return cls(match["ipv6"] or match["name"], port, tls)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def ip_version(host: str) -> int | None:
    """Return 4 or 6 if the host is an IP address, and otherwise None."""
    try:
        return ipaddress.ip_address(host).version
    except ValueError:
        return None
