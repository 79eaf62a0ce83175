"""The options that give a watcher a store."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from edgebp.errors import InputError
from edgebp.monitor.store.database import LEAST_BYTES, Store

MOST_BYTES = 10**12


def add_store(add: Callable[..., object]) -> None:
    add("--store", metavar="FILE", type=Path, help="keep readings, estimates and events in SQLite")
    add(
        "--store-size",
        metavar="SIZE",
        type=size,
        help="such as 200MB, within which it thins the old (default: as before, or else 1GB)",
    )


def size(text: str) -> int:
    """Convert a size such as 200MB, 1.5 GB or 2GiB to bytes."""
    if found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([kmgt])(i?)b?", text.strip().lower(), re.ASCII):
        count = float(found[1]) * (1024 if found[3] else 1000) ** (1 + "kmgt".index(found[2]))
        if LEAST_BYTES <= count <= MOST_BYTES:
            return int(count)
    raise argparse.ArgumentTypeError(f"must be like 200MB, from 1MB to 1TB, not {text!r:.40}")


@contextlib.contextmanager
def store_for(args: argparse.Namespace, *outputs: str | Path | None) -> Iterator[Store | None]:
    """Open the store that the options name, if any. It must not be one of the other outputs."""
    if not args.store:
        if args.store_size:
            raise InputError("--store-size needs --store")
        yield None
        return
    if os.path.realpath(args.store) in map(os.path.realpath, filter(None, outputs)):
        raise InputError(f"{args.store}: the store needs a file of its own")
    with contextlib.closing(Store(args.store)) as store:
        if args.store_size:
            store.resize(args.store_size)
        yield store
