"""How a source is doing, from what it has reported and when. It has no clock of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from edgebp.protocol.wire.typed import printable
from edgebp.sources.point import Point
from edgebp.sources.source import Source

TROUBLE_SHOWN_S = 10.0


class Health:
    def __init__(self, source: Source, lifetime_s: Callable[[Point], float], now: float) -> None:
        self._source, self._lifetime_s, self._since = source, lifetime_s, now
        self.readings = 0
        self.failure: str | None = None  # it stands until the source next reports anything
        self.complaints: dict[Point, str] = {}
        self._heard: dict[Point, float] = {}
        self._cautions: dict[Point, tuple[str, float]] = {}
        self._trouble = "", now

    def good(self, point: Point, now: float) -> None:
        self.alive(now)
        self.readings += 1
        self._heard[point] = now
        self.complaints.pop(point, None)

    def bad(self, point: Point, why: str, now: float) -> None:
        self.alive(now)
        self.complaints[point] = why

    def cautioned(self, point: Point, why: str, now: float) -> None:
        self._cautions[point] = why, now

    def troubled(self, what: str, now: float) -> None:
        self.alive(now)
        self._trouble = what, now

    def alive(self, now: float) -> None:
        if self.failure:
            self.failure, self._since = None, now

    def failed(self, why: str) -> None:
        self.failure = why
        self._heard.clear()
        self.complaints.clear()

    def trouble(self, now: float) -> str:
        return _if_recent(*self._trouble, now)

    def caution(self, point: Point, now: float) -> str:
        return _if_recent(*self._cautions.get(point, ("", now)), now)

    def status(self, now: float) -> dict[str, Any]:
        source = self._source
        if problem := self.failure or self._problem(now):  # A device's own words may be in it.
            state, problem = "failed" if self.failure else "degraded", printable(problem)
        else:
            state = "ok" if self._heard else "connecting"
        fields = {"state": state, "problem": problem or None, "readings": self.readings}
        warning = {"warning": source.warning} if source.warning else {}
        return {"name": source.name, "type": source.type} | fields | warning

    def _problem(self, now: float) -> str:
        points = self._source.points
        faulty = [(p, why) for p in points if (why := self._complaint(p, now))]
        faulty += [(p, why) for p in points if (why := self.caution(p, now))]
        problems = [self.trouble(now)] if self.trouble(now) else []
        if faulty:
            (point, why), *others = faulty
            problems.append(f"{point}{f' (and {len(others)} more)' if others else ''}: {why}")
        return "; ".join(problems)

    def _complaint(self, point: Point, now: float) -> str:
        if point in self.complaints:
            return self.complaints[point]
        if point.is_state and point in self._heard:
            return ""  # it need only speak when it moves
        silent_s = now - self._heard.get(point, self._since)
        if silent_s > self._source.silence_s:
            return f"no value for {silent_s:.0f} s"
        if point in self._heard and silent_s > (lifetime_s := self._lifetime_s(point)):
            return (
                f"its last value has expired, as none came within its lifetime_s of {lifetime_s:g}"
            )
        return ""


def _if_recent(what: str, when: float, now: float) -> str:
    return what if now - when < TROUBLE_SHOWN_S else ""
