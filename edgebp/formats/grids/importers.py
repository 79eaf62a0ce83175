"""Condenses the warnings and errors of third-party importers into a few lines."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterable

log = logging.getLogger("edgebp")

# What differs between two warnings of one kind: quotations, and words with a digit.
_PARTICULAR = re.compile(r"`[^`]*`|'[^']*'|\[[^]]*]|\S*\d\S*")
_TELLING_WORDS = 5


def pass_on(source: str, importer: str, messages: Iterable[str]) -> None:
    """Log one importer's warning of each kind, with a count of the rest, and all at debug level."""
    kinds: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for message in dict.fromkeys(" ".join(message.split()) for message in messages):
        log.debug("%s: %s: %s", source, importer, message)
        kinds[tuple(_PARTICULAR.sub("", message).split()[:_TELLING_WORDS])].append(message)
    for first, *rest in kinds.values():
        more = f" (and {len(rest)} more like it)" if rest else ""
        log.warning("%s: %s: %.300s%s", source, importer, first, more)


def powerio_cause(error: Exception) -> str:
    return re.sub(r"^[A-Z_.]+: (.*? read error: )?", "", " ".join(str(error).split()))
