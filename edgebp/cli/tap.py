"""`edgebp tap`: live traffic, decoded."""

import argparse
import asyncio
import contextlib
import json
import shutil
import sys
import time

from edgebp.cli.signals import run_until_signalled
from edgebp.errors import InputError
from edgebp.monitor import tap
from edgebp.protocol.wire.topics import Topic, level
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.transport import mqtt

CHANNELS = ("bp", "reading", "estimate", "status", "breaker", "phase")
DEFAULT_BROKER = "mqtt://127.0.0.1:1883"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="a monitor.toml, for its broker and credentials")
    add("--broker", metavar="URL", help=f"default: the file's first, or else {DEFAULT_BROKER}")
    add("--grid", metavar="NAME", help="only this grid's traffic")
    add("--agent", metavar="NAME", action="append", help="only to or from it; may be repeated")
    add("--channel", choices=CHANNELS, action="append", help="only these; may be repeated")
    add("--count", metavar="N", type=int, help="exit after this many")
    add("--json", action="store_true", help="print one JSON object a line, with every number")


def run(args: argparse.Namespace) -> int:
    if args.count is not None and args.count < 1:
        raise InputError("--count must be 1 or more")
    if args.config:
        address = load_monitor_config(args.config, args.broker).brokers[0]
    else:
        address = mqtt.Address.parse(args.broker or DEFAULT_BROKER)
    with contextlib.suppress(KeyboardInterrupt):
        run_until_signalled(_listen(address, args))
    return 0


async def _listen(address: mqtt.Address, args: argparse.Namespace) -> None:
    done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
    shown = 0

    def show(name: str, payload: bytes, retained: bool) -> None:
        nonlocal shown
        topic = Topic.parse(name)
        if topic is None or done.done() or (args.channel and topic.channel not in args.channel):
            return
        if args.agent and not {topic.agent, topic.to} & set(args.agent):
            return
        now = time.time()
        record = {"time": now, "retained": retained} | tap.decode(topic, payload)
        clock = f"{time.strftime('%H:%M:%S', time.localtime(now))}.{int(now % 1 * 1000):03}"
        line = f"{'retained' if retained else clock:12} {tap.describe(topic, record)}"
        if sys.stdout.isatty():
            line = tap.folded(line, shutil.get_terminal_size().columns)
        try:
            print(json.dumps(record) if args.json else line, flush=True)
        except OSError as error:
            done.set_exception(error)
            return
        shown += 1
        if shown == args.count:
            done.set_result(None)

    async with mqtt.connect(address, on_message=show, keepalive_s=60) as client:
        await client.listen([f"edgebp/{level(args.grid) if args.grid else '+'}/#"])
        lost = asyncio.ensure_future(mqtt.until_lost(client))
        try:
            finished, _ = await asyncio.wait([lost, done], return_when=asyncio.FIRST_COMPLETED)
            finished.pop().result()
        finally:
            lost.cancel()
