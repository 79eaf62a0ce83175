"""Topic names: `edgebp/<grid>/<channel>/<agent>`, and `edgebp/<grid>/bp/<from>/<to>`."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Topic(NamedTuple):
    grid: str
    channel: str
    agent: str  # the publisher, except on `reading`
    to: str = ""

    def __str__(self) -> str:
        return "/".join(("edgebp", *(self if self.to else self[:3])))

    @staticmethod
    @lru_cache(maxsize=256)
    def parse(text: str) -> Topic | None:
        root, *levels = text.split("/")
        if root != "edgebp" or len(levels) != (4 if levels[1:2] == ["bp"] else 3):
            return None
        return Topic(*levels)


def level(name: str) -> str:
    """Return a user's name for something as one topic level, with MQTT's special signs escaped."""
    return "".join(
        quote(c, safe="", errors="replace") if c in "/+#%" or not c.isprintable() else c
        for c in name
    )
