"""Mosquitto's configuration for a fleet, the list of who may do what, and its service."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from importlib import resources

from edgebp.protocol.wire.topics import level
from edgebp.provision.devices import Device
from edgebp.transport.mqtt import Address

# A stand-in publishes under its own name, but reads whatever is meant for those that it hosts.
# The rules are spelt out for each user, since a `pattern` line would apply to monitors too.
_RIGHTS: dict[str, dict[str, tuple[str, ...]]] = {
    "agent": {
        "write": ("bp/{}/+", "estimate/{}", "status/{}", "breaker/{}", "phase/{}"),
        "read": ("bp/+/+", "estimate/{}", "status/+", "breaker/+", "phase/+", "reading/{}"),
    },
    "gateway": {"write": ("reading/{}",), "read": ("estimate/{}", "status/{}")},
    "monitor": {"read": ("#",)},
    "bridge": {"readwrite": ("#",)},
}
_SCRIPTS = ("install.sh", "start.sh")

_HEAD = """\
# Written by `edgebp provision`. The paths are relative to this folder. `sh start.sh` starts it, and
# `sudo sh install.sh` makes it a service.

listener {port} {host}
allow_anonymous false
acl_file acl

# Otherwise any client could push an agent off, by connecting with that agent's client id.
use_username_as_clientid true

"""

_CERTIFICATES = """\
cafile ca.crt
certfile broker.crt
keyfile broker.key
crlfile crl.pem
tls_version tlsv1.2
require_certificate true
use_identity_as_username true
"""

# broker/tls.conf has the same settings, and the reasons for them.
_TUNING = """
persistence false
set_tcp_nodelay true
max_packet_size 16908288
max_queued_messages 100000
max_queued_bytes 67108864
log_dest stderr
memory_limit 536870912
"""

_BRIDGE = """
connection {name}
address {host}:{port}
bridge_cafile ca.crt
bridge_certfile bridge.crt
bridge_keyfile bridge.key
{topics}cleansession true
notifications false
keepalive_interval 5
restart_timeout 1 1
"""


def configuration(address: Address, listen: str | None) -> str:
    """Return a broker's mosquitto.conf. `listen` is an address to bind in place of the URL's."""
    text = _HEAD.format(port=address.port, host=listen or address.host)
    return text + (_CERTIFICATES if address.tls else "password_file passwords\n") + _TUNING


def service(broker: Device) -> dict[str, str]:
    """Return a broker's systemd unit and the scripts that install and start it, by file name.

    Each broker's unit has a name of its own, so that no broker's folder can replace another's.
    """
    own = broker.name if broker.identity == broker.name else f"broker-{broker.name}"
    unit, templates = f"edgebp-{own}", resources.files("edgebp.provision") / "host"
    names = {f"{unit}.service": "broker.service"} | {name: name for name in _SCRIPTS}
    return {
        name: (templates / template).read_text(encoding="utf-8").replace("@UNIT@", unit)
        for name, template in names.items()
    }


def standby_bridge(hub: Address) -> str:
    why = "\n# Agents that have fallen back on this broker still reach those on the first."
    return why + _bridge("edgebp-uplink", hub, ["topic edgebp/# both 0\n"])


def regional_bridge(name: str, to: Address, grid_name: str, topics: Iterable[str]) -> str:
    lines = (f"topic {_topic(grid_name, topic)} out 0\n" for topic in topics)
    return _bridge(f"edgebp-to-{name}", to, lines)


def _bridge(name: str, to: Address, lines: Iterable[str]) -> str:
    return _BRIDGE.format(name=name, host=to.host, port=to.port, topics="".join(lines))


def _topic(grid_name: str, below: str) -> str:
    return f"edgebp/{level(grid_name)}/{below}"


def acl(
    grid_name: str, members: Iterable[Device], bridged: Mapping[Device, Iterable[str]] = {}
) -> str:
    """Return a broker's ACL. `bridged` has other regions' bridges, and what each may publish."""
    rights = {
        device: [
            (access, topic.format(device.name))
            for access, topics in _RIGHTS[device.role].items()
            for topic in topics
        ]
        for device in members
        if device.role in _RIGHTS
    }
    rights |= {bridge: [("write", topic) for topic in topics] for bridge, topics in bridged.items()}
    lines = ["# Written by `edgebp provision`. Whatever is not granted here is denied."]
    for device, granted in rights.items():
        lines += "", f"user {device.identity}"
        lines += (f"topic {access} {_topic(grid_name, topic)}" for access, topic in granted)
    return "\n".join([*lines, ""])
