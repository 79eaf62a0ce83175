"""An agent's problems with peers and devices: counted in full, but logged at a bounded rate."""

from __future__ import annotations

import logging
from collections import Counter

from edgebp.protocol.wire.typed import printable

log = logging.getLogger("edgebp")

QUIET_S = 10.0  # between two log lines about one thing
SHOWN_S = 30.0  # for which a problem stays in the status
MOST_PROBLEMS = 16


class Problems:
    def __init__(self, agent: str) -> None:
        self._agent = agent
        self.dropped: Counter[str] = Counter()
        self._problems: dict[str, tuple[str, float, float]] = {}  # text, last seen, last logged
        self._in_log: set[str] = set()  # the subjects on which the log's last word is a problem

    def drop(self, reason: str, text: str, now: float) -> None:
        self.dropped[reason] += 1
        self.note(reason, text, now)

    def note(self, subject: str, text: str, now: float) -> None:
        """Show a problem in the status, in place of the last on its subject, and perhaps log it."""
        if subject not in self._problems and len(self._problems) >= MOST_PROBLEMS:
            return
        text = printable(text)
        logged = self._problems[subject][2] if subject in self._problems else now - 2 * QUIET_S
        if now - logged >= QUIET_S:
            log.warning("%s: %s", self._agent, text, extra={"subject": subject})
            logged = now
            self._in_log.add(subject)
        self._problems[subject] = text, now, logged

    def clear(self, subject: str, all_clear: str = "") -> None:
        """Take a problem out of the status, and log any `all_clear` if the problem was logged.

        If the problem comes straight back, it is not logged.
        """
        if all_clear and subject in self._in_log:
            log.info("%s: %s", self._agent, printable(all_clear), extra={"subject": subject})
        self._in_log.discard(subject)
        if subject in self._problems:
            self._problems[subject] = "", *self._problems[subject][1:]

    def recent(self, now: float) -> list[str]:
        self._problems = {k: v for k, v in self._problems.items() if now - v[1] < SHOWN_S}
        self._in_log.intersection_update(self._problems)
        return [text for text, _, _ in self._problems.values() if text]
