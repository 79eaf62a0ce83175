"""`edgebp broker`: an MQTT broker for agents to meet at."""

import argparse
import ipaddress
import logging

from edgebp.runtime.broker import ENGINES, serve
from edgebp.runtime.children import announce_ready
from edgebp.transport.address import LOOPBACK
from edgebp.transport.mqtt import DEFAULT_PORT, Address

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--host", default=LOOPBACK, help="address to listen on (default: %(default)s)")
    add("--port", type=int, default=DEFAULT_PORT, help="0 for any free port (default: %(default)s)")
    add(
        "--engine",
        choices=ENGINES,
        default="auto",
        help="auto, the default, is $EDGEBP_BROKER, else Mosquitto if installed, else embedded",
    )


def run(args: argparse.Namespace) -> int:
    serve(args.host, args.port, args.engine, on_ready=_announce)
    return 0


def _announce(address: Address, engine: str) -> None:
    if not ipaddress.ip_address(address.host).is_loopback:
        log.warning("anyone who can reach %s can read and forge messages", address)
    print(f"{address} ({engine})", flush=True)
    announce_ready()
