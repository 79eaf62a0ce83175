"""One common address on a connection: its interrogations and its values, with no I/O."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from edgebp.sources.held_values import HeldValues, Value
from edgebp.sources.iec104.chronology import Chronology, Event, Lags
from edgebp.sources.point import Point
from edgebp.sources.source import Outlet

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.25, 10.0  # before an interrogation that a doubt calls for
LONGEST_QUIET_S = 10.0  # after which a station that is not dedicated is interrogated
_INTERROGATED = range(20, 37)  # the causes of transmission of an interrogation's answer

_MEASURED = ("NormalizedData", "ScaledData", "FloatingData")
_BITS = ("SingleData", "DoubleData")
_STEPS = ("StepPositionData",)
_TYPES = {
    "breaker": (_BITS, "a single or double point"),
    "tap": (_STEPS + _MEASURED, "a step position or a measured value"),
    "shunt": (_STEPS + _MEASURED + _BITS, "a position or a measured value"),
}


class Unreadable(NamedTuple):
    """An ASDU of a private type, or a damaged one. It has the fields that every message has."""

    type: int
    cause: int
    asdu_address: int
    is_test: bool = False


class InformationObject(NamedTuple):
    point: Point
    ioa: int
    interval_s: float
    allow_substituted: bool
    on_change: bool

    def value(self, data: Any) -> Value:
        name = f"IOA {self.ioa}"
        types, wanted = _TYPES.get(self.point.template.kind, (_MEASURED, "a measured value"))
        if (sent := type(data).__name__) not in types:
            return f"{name} is not {wanted}"
        quality = data.quality._asdict() if data.quality else {}
        flags = [flag for flag, on in quality.items() if on]
        if self.allow_substituted and "substituted" in flags:
            flags.remove("substituted")
        if flags:
            return f"{name} is flagged {', '.join(flags).replace('_', ' ')}"
        if sent == "NormalizedData":
            # The standard's step is 1/32768, where hat-drivers takes 1/32767.
            return float(round(data.value.value * 32767) / 32768)
        if sent in _STEPS and data.value.transient:
            return f"{name} is moving between positions"
        if sent not in _BITS:
            return float(data.value.value)
        if data.value.name not in ("ON", "OFF"):
            return f"{name} is neither open nor closed"
        return float(data.value.name == "ON")


class ControlledStation:
    def __init__(
        self,
        address: int,
        objects: Sequence[InformationObject],
        lags: Lags,
        outlet: Outlet,
        *,
        dedicated: bool,
    ) -> None:
        self._dedicated = dedicated
        self.address, self._objects, self._lags, self._outlet = address, objects, lags, outlet
        self._at: dict[int, list[InformationObject]] = defaultdict(list)
        for each in objects:
            self._at[each.ioa].append(each)
        self._interval_s = min(each.interval_s for each in objects)
        self._held = HeldValues(outlet, [each.point for each in objects if each.on_change])
        self.period_s = self._held.period_s
        self._quiet_s = math.inf if dedicated else min(self._held.needed_s, LONGEST_QUIET_S)
        self._has_spoken = self._unvouched = False  # ever, and since values were last vouched for
        self._silences = 0  # interrogations in a row that nothing at all has followed
        self._restart()

    def _restart(self) -> None:
        self._chronology = Chronology(self._lags)
        self._held.forget()
        self.interrogating = False
        self._unanswered: set[Point] = set()  # by the present interrogation
        self._asked_at = self._answered_at = self._heard_at = self._ended_at = -math.inf
        self._pause_s = FIRST_PAUSE_S
        self._missed_at: float | None = None  # when an unreadable ASDU, perhaps an event, came

    @property
    def mute(self) -> bool:
        """Whether the station has ignored enough interrogations to give the connection up.

        A station that has spoken is asked twice, since it may have been taken by another master
        before it could answer. Only the second request would show that.
        """
        return self._silences > self._has_spoken

    @property
    def due(self) -> float:
        """The time of the station's next interrogation."""
        listed, doubted = self._chronology.listed, self._chronology.doubted
        unanswered = self._silences and not self.mute
        doubts = unanswered or self._missed_at is not None or not listed.isdisjoint(doubted)
        due = self._ended_at + min(self._pause_s if doubts else math.inf, self._interval_s)
        quiet_at = max(self._heard_at, self._ended_at) + self._quiet_s
        return min(due, quiet_at) if listed else due

    def asked(self, now: float) -> None:
        again = now - self._ended_at < 2 * self._pause_s + 1
        self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S) if again else FIRST_PAUSE_S
        self.interrogating, self._asked_at, self._answered_at = True, now, now
        self._unanswered = set(self._chronology.listed)

    def take(self, message: Any, now: float) -> None:
        self._heard_at, self._silences = now, 0
        self._has_spoken = self._unvouched = True
        sort = type(message).__name__
        if isinstance(message, Unreadable):
            self._outlet.trouble(
                f"station {self.address} sends ASDUs of type {message.type} that cannot be read"
            )
            if message.cause not in _INTERROGATED:  # Asking again would only bring it again.
                self._missed_at = now
        elif sort == "DataMsg":
            self._take_data(message, getattr(message.cause, "name", ""), now)
        elif sort == "InitializationMsg":
            self._restart()
        elif sort == "InterrogationMsg" and self.interrogating:
            self._follow_interrogation(message, getattr(message.cause, "name", ""), now)

    def keep_time(self, now: float, timeout_s: float, *, tested: bool) -> None:
        """End an overdue interrogation, and renew the values that are known not to have changed.

        `tested` says that a test frame has just been answered. That proves nothing unless the
        connection is dedicated: a station answers them even while another master gets its events.
        """
        if self.interrogating and now - self._answered_at > timeout_s:
            if self._heard_at < self._asked_at:
                self._silences += 1
                self._give_up(f"station {self.address} does not answer: check common_address", now)
            else:  # Some never say that they have finished.
                self._end(now)
        if tested:
            self._settle_unlisted(now)
        if self._missed_at is None and (self._unvouched or (tested and self._dedicated)):
            self._held.vouch(now, but=self._chronology.doubted)
        self._unvouched = False

    def _take_data(self, message: Any, cause: str, now: float) -> None:
        asked = cause.startswith("INTERROGATED") or cause == "REQUEST"
        cyclic = cause in ("PERIODIC", "BACKGROUND_SCAN")
        self._answered_at = now if asked else self._answered_at
        tag, lag_s = (None, None) if cyclic else _tag_and_lag(message.time)
        for each in self._at.get(message.io_address, ()):
            point, value = each.point, each.value(message.data)
            if asked:
                self._unanswered.discard(point)
                self._chronology.interrogated(point, value, now)
                self._held.report(point, value, now)
                continue
            if cause != "BACKGROUND_SCAN":  # which goes beside reports of changes
                self._held.expect(point, on_change=not cyclic)
            if self._chronology.believes(point, Event(value, tag, lag_s), now):
                self._held.report(point, value, now)

    def _follow_interrogation(self, message: Any, cause: str, now: float) -> None:
        self._answered_at = now
        refusal = f"station {self.address} refuses to be interrogated: check common_address"
        if cause == "UNKNOWN_ASDU_ADDRESS":
            self._give_up(refusal, now)
        elif cause.startswith("UNKNOWN") or message.is_negative_confirm:
            # It may only be busy with another master's, and its events are still good.
            for each in self._objects:
                self._outlet.caution(each.point, refusal)
            self._end(now, refusal)
        elif cause == "ACTIVATION_TERMINATION":
            self._end(now)

    def _end(self, now: float, refusal: str = "") -> None:
        self.interrogating, self._ended_at = False, now
        if self._missed_at is not None and self._missed_at < self._asked_at and not refusal:
            self._missed_at = None
        self._chronology.interrogation_ended(now)
        self._settle_unlisted(now)
        for point, ioa, *_ in self._objects:
            dropped = point in self._unanswered and not refusal
            if dropped or not self._chronology.knows(point):
                self._chronology.listed.discard(point)
                why = refusal or f"station {self.address} does not report IOA {ioa}"
                self._held.report(point, why, now)

    def _give_up(self, why: str, now: float) -> None:
        self._restart()
        self._end(now, why)

    def _settle_unlisted(self, now: float) -> None:
        for point, value in self._chronology.unlisted(now).items():
            self._held.report(point, value, now)


def _tag_and_lag(tag: Any) -> tuple[float | None, float | None]:
    """Return a time tag's Unix time and its lag behind this clock, as far as each is known."""
    if tag is None or tag.invalid:
        return None, None
    if tag.years is None:
        lag_s = time.time() - 60 * tag.minutes - tag.milliseconds / 1000
        return None, math.remainder(lag_s, 3600)
    try:
        fields = 2000 + tag.years, tag.months, tag.day_of_month, tag.hours, tag.minutes
        unix = datetime(*fields, tzinfo=UTC).timestamp() + tag.milliseconds / 1000
    except ValueError:
        return None, None
    return unix, time.time() - unix
