"""Why an estimate may not be `good`, and the verdict that follows.

A doubt arises at one bus and concerns the buses within so many branches of it. One process holds
them all. An agent holds those that concern its own buses, so on a large grid most stay `good`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Literal, NamedTuple

EVERYWHERE = 255  # as a number of branches
MOST_NAMED = 3

Verdict = Literal["good", "settling", "suspect"]
VERDICTS: tuple[Verdict, ...] = "good", "settling", "suspect"  # from best to worst


class Cause(IntEnum):
    """The numbers go on the wire."""

    NOT_CONVERGED = 0
    CONFLICT = 1
    MISFIT = 2
    IN_KILOWATTS = 3
    IN_WATTS = 4
    ABSURD_FLOW = 5
    ABSURD_VOLTAGE = 6
    EVENT = 7
    JUMP = 8
    MIXED = 9
    STEPPING = 10

    @property
    def verdict(self) -> Verdict:
        return "suspect" if self < Cause.EVENT else "settling"


class Doubt(NamedTuple):
    cause: Cause
    bus: int
    hops: int


class Judgement(NamedTuple):
    verdict: Verdict = "good"
    reasons: tuple[str, ...] = ()

    @classmethod
    def of(cls, doubts: Iterable[Doubt]) -> Judgement:
        places: dict[Cause, dict[int, None]] = {}
        for doubt in doubts:
            places.setdefault(doubt.cause, {})[doubt.bus] = None
        words = _WORDS | _BLAMING if Cause.CONFLICT in places else _WORDS
        return cls.worst(
            cls(cause.verdict, (words[cause].format(buses(sorted(places[cause]))),))
            for cause in sorted(places)
        )

    @classmethod
    def worst(cls, judgements: Iterable[Judgement]) -> Judgement:
        """With all their reasons, the gravest first. Those that differ only in their places, as
        different agents' do, become one."""
        ranked = sorted(judgements, key=lambda each: -VERDICTS.index(each.verdict))
        reasons = dict.fromkeys(reason for each in ranked for reason in each.reasons)
        return cls(ranked[0].verdict, _joined(reasons)) if ranked else cls()


_WORDS = {
    Cause.NOT_CONVERGED: "The AC estimate has not converged.",
    Cause.CONFLICT: "Readings at {} conflict with the rest.",
    Cause.MISFIT: "The readings as a whole fit the model too badly for their stated accuracy.",
    Cause.IN_KILOWATTS: "The powers look 1,000 times too large, as if they were in kW.",
    Cause.IN_WATTS: "The powers look 1,000,000 times too large, as if they were in W.",
    Cause.ABSURD_FLOW: "A flow at {} is far more than its branch could carry.",
    Cause.ABSURD_VOLTAGE: "The voltage at {} is far from any that a live grid has.",
    Cause.EVENT: "The grid has changed near {}, and not every meter has reported since.",
    Cause.JUMP: "A reading at {} has jumped, and nothing confirms it yet.",
    Cause.MIXED: "Readings from before and after a change disagree at {}.",
    Cause.STEPPING: "The AC estimate is still converging.",
}
_BLAMING = {Cause.NOT_CONVERGED: "The AC estimate has not converged: look for gross errors."}
OVERDUE = "Messages from {} are overdue."
OTHERS = "others"

_LISTS = [
    (words, re.compile(re.escape(words).replace(r"\{\}", "(bus |buses |)(.+)")))
    for words in (*_WORDS.values(), OVERDUE)
    if "{}" in words
]


def _joined(reasons: Iterable[str]) -> tuple[str, ...]:
    places: dict[str, set[str]] = {}  # by sentence, or by its words where it lists any
    for reason in reasons:
        for words, pattern in _LISTS:
            if match := pattern.fullmatch(reason):
                places.setdefault(words, set()).update(re.split(", | and ", match[2]))
                break
        else:
            places[reason] = set()
    return tuple(
        words.format((some if words == OVERDUE else buses)(listed)) if listed else words
        for words, names in places.items()
        for listed in [sorted(names, key=lambda name: (name == OTHERS, len(name), name))]
    )


def some(names: Iterable[object]) -> str:
    listed = list(map(str, names))
    if len(listed) > MOST_NAMED + 1:
        listed[MOST_NAMED:] = [OTHERS]
    return " and ".join(filter(None, (", ".join(listed[:-1]), listed[-1])))


def buses(numbers: Sequence[object]) -> str:
    return f"{'buses' if numbers[1:] else 'bus'} {some(numbers)}"
