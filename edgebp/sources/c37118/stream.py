"""The dialogue with a PMU: get the configuration, start the data, and follow changes."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edgebp.errors import InputError, ProtocolError
from edgebp.protocol.phase import TICKS_PER_S, tick
from edgebp.sources.c37118 import frames
from edgebp.sources.c37118.channels import Channel
from edgebp.sources.c37118.configuration import Configuration, Fragments, Sample
from edgebp.sources.c37118.frames import Frame
from edgebp.sources.c37118.leap_seconds import LeapSeconds
from edgebp.sources.source import Outlet

JUST_COME_S = 1.0  # for which a configuration may go before the flag that announces it
PROMPT_S = 1.0  # a frame that is no later than this counts as new

_REQUESTS = {frames.CFG_2: frames.SEND_CFG_2, frames.CFG_3: frames.SEND_CFG_3}


@dataclass
class Subscription:
    id: int
    channels: list[Channel]
    commands: bool
    # The frame types accepted. After a CFG-2 it is only that, since CFG-3 scales analogs otherwise.
    configurations: list[int]
    interval_s: float
    max_age_s: float


class Stream:
    ASK_AGAIN_S = 0.5

    def __init__(
        self, subscription: Subscription, command: Callable[[int], None], outlet: Outlet
    ) -> None:
        self._wanted, self._command, self._outlet = subscription, command, outlet
        self._ticks_apart = max(round(subscription.interval_s * TICKS_PER_S), 1)
        self._configuration: Configuration | None = None
        self._fragments, self._leaps = Fragments(), LeapSeconds()
        self._body, self._configured_at = b"", -math.inf  # of the last configuration
        self._flagged: set[int] | None = None  # the PMUs that flag a change of configuration
        self._renewed = False  # whether a new configuration has come since the flags went up
        self._slot: tuple[int, int] | None = None
        self._asked_at, self._asks = -math.inf, 0
        self._started = self.flowing = False
        self.lack = f"no configuration frame has come for stream {subscription.id}: check `id`"

    def ask_for_what_it_lacks(self, now: float) -> None:
        """Request the configuration while it is missing: CFG-2 twice, then either in turn."""
        if self._configuration is None and now - self._asked_at >= self.ASK_AGAIN_S:
            kinds = self._wanted.configurations
            self._command(_REQUESTS[kinds[max(self._asks - 1, 0) % len(kinds)]])
            self._asked_at, self._asks = now, self._asks + 1

    def take(self, frame: Frame, now: float) -> bool:
        """Handle one frame, and return whether it was a data frame that could be understood."""
        if frame.stream != self._wanted.id:
            if not self._started:
                self.lack = f"its stream's id is {frame.stream}, not {self._wanted.id}"
        elif frame.type in self._wanted.configurations:
            self._take_configuration(frame, now)
        elif frame.type in _REQUESTS and not self._started:
            self.lack = "its configuration frame is not of the kind in `configuration`"
        elif frame.type == frames.DATA and self._configuration:
            try:
                self._take_data(frame, self._configuration, now)
                self.flowing = True
                return True
            except ProtocolError as error:
                self._configuration, self.lack, self._asks = None, str(error), 0
        elif frame.type == frames.DATA and not self._started:
            self.lack = "data frames are coming, but no configuration frame yet"
        return False

    def _take_configuration(self, frame: Frame, now: float) -> None:
        body = self._fragments.add(frame.body) if frame.type == frames.CFG_3 else frame.body
        if body is None:
            return
        self._configuration = Configuration.parse(body, frame.type)
        if frame.type == frames.CFG_2:
            self._wanted.configurations = [frames.CFG_2]
        self._renewed |= self._body not in (b"", body)
        self._body, self._configured_at = body, now
        self.lack = "no data frames are coming"
        if not self._started:
            self._started = True
            self._command(frames.START)

    def _take_data(self, frame: Frame, configuration: Configuration, now: float) -> None:
        time_us = configuration.time_us(frame)
        ambiguous = self._leaps.is_ambiguous(frame, time_us)
        # The first frame of each slot of the second, so that all agents keep the same instants.
        second, ticks = divmod(tick(time_us), TICKS_PER_S)
        slot = second, ticks // self._ticks_apart
        if slot == self._slot:
            return
        stations, samples = configuration.stations, configuration.samples(frame)
        self._follow_flags(samples, now)
        self._slot, outlet = slot, self._outlet
        for channel in self._wanted.channels:
            try:
                raw = channel.read(stations, samples)
                age_s = self._age_s(channel, time_us) if channel.timed(stations, samples) else 0.0
            except InputError as error:
                outlet.bad(channel.point, str(error))
                continue
            if caution := channel.caution(stations, samples):
                outlet.caution(channel.point, caution)
            if channel.is_angle and ambiguous:
                outlet.bad(channel.point, "its timestamps are ambiguous, as around a leap second")
            elif channel.is_angle:
                outlet.angle(channel.point, raw, time_us, age_s)
            else:
                outlet.value(channel.point, raw, time_us / 1e6, age_s)

    def _follow_flags(self, samples: Sequence[Sample], now: float) -> None:
        """Raise ProtocolError if the PMUs' flags show a change of configuration. The flag is up for
        a minute after it (2005 edition) or before it (2011), so only one edge is the change."""
        before = self._flagged
        self._flagged = {at for at, sample in enumerate(samples) if sample.reconfiguring}
        if before is None or before == self._flagged:
            return
        just_come = now - self._configured_at < JUST_COME_S
        over = self._renewed and len(before) == 1 and not self._flagged
        self._renewed &= just_come and not before
        if self._wanted.commands or not (just_come or over):
            raise ProtocolError("shape", "its configuration has changed, and the new has not come")

    def _age_s(self, channel: Channel, time_us: int) -> float:
        age_s, most_s = time.time() - time_us / 1e6, self._wanted.max_age_s
        if age_s <= min(PROMPT_S, most_s) or most_s == math.inf:
            return 0.0
        if age_s > min(most_s, self._outlet.lifetime_s(channel.point)):
            raise InputError(
                f"its frames are {age_s:.1f} s old: check for a backlog, and this device's clock"
            )
        return age_s
