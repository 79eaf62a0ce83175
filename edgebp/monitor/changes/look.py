"""One look at a fleet, as all that tell its changes take it, and the words that they share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from edgebp.measurement.forecast import DAY_S
from edgebp.measurement.kinds import KINDS
from edgebp.monitor.clock import Clock
from edgebp.monitor.known_grid import Key, key_of
from edgebp.monitor.text import first_few
from edgebp.monitor.wording import Wording, called
from edgebp.protocol.wire.documents import Document

LASTING_S = 3.0  # for which a change must hold, where a moment's mishap could look the same
FORGOTTEN_S = 7 * DAY_S  # after which a meter or a value that is lost counts as gone for good

News = Iterator[tuple[str, Document]]  # each change in words, and the event's further fields
MeterId = tuple[str, int, int | None, int | None, str | None]


@dataclass
class Look:
    state: Document
    wording: Wording
    clock: Clock
    now: float  # on the clock that the watcher listens by
    # For each bus whose agent is heard: how old that agent's last list of readings is.
    listed_s: Mapping[int, float]

    @property
    def time(self) -> float:
        return float(self.state["time"])

    @cached_property
    def rows(self) -> dict[Key, Document]:
        return {key_of(row): row for row in (*self.state["buses"], *self.state["branches"])}

    @cached_property
    def readings(self) -> dict[MeterId, Document]:
        return {meter_of(row): row for row in self.state["readings"]}

    @cached_property
    def _trusted(self) -> set[str]:
        # An agent of commit fb43608 gives no verdict, so its estimate goes by the fleet's.
        fleets = self.state["verdict"]
        return {a["name"] for a in self.state["agents"] if (a["verdict"] or fleets) == "good"}

    def is_good(self, row: Document) -> bool:
        """Whether a row is live, and its agent's verdict is `good`."""
        return row["live"] and row["agent"] in self._trusted

    def is_unheard(self, bus: int) -> bool:
        """Whether the grid has that bus, but its agent lists no readings."""
        return bus not in self.listed_s and (bus,) in self.rows

    def lasted(self, since: float) -> str:
        """Return the time since then in words, as it has passed for the data."""
        return duration((self.time - since) * self.clock.speed)

    def buses(self, numbers: Sequence[int]) -> str:
        if numbers[1:]:
            return f"buses {first_few(map(str, sorted(numbers)))}"
        return called(self.rows.get((numbers[0],), {"bus": numbers[0]}))

    def meter(self, meter: MeterId) -> str:
        """Return a meter in words, such as the flow meter 'rtu' at bus 1 toward bus 2."""
        kind, bus, to_bus, circuit, name = meter
        label = KINDS[kind].label if kind in KINDS else kind
        toward = f" toward bus {to_bus}" * (to_bus is not None)
        toward += f", circuit {circuit}," * (to_bus is not None and (circuit or 1) > 1)
        return f"the {label} meter{f' {name!r}' * bool(name)} at {self.buses([bus])}{toward}"


def meter_of(row: Document) -> MeterId:
    return row["kind"], row["bus"], row["to_bus"], row["circuit"], row["meter"]


def fields_of(meter: MeterId) -> Document:
    return dict(zip(("kind", "bus", "to_bus", "circuit", "meter"), meter, strict=True))


def place_of(row: Document) -> Document:
    return {key: row.get(key) for key in ("bus", "to_bus", "circuit")}


def sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:].removesuffix('.')}."


def duration(seconds: float) -> str:
    """Return a length of time in its two largest units, such as 3 min 20 s."""
    units, left = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)), max(round(seconds), 0)
    first = next((at for at, (_, size) in enumerate(units) if left >= size), len(units) - 1)
    words: list[str] = []
    for name, size in units[first : first + 2]:
        count, left = divmod(left, size)
        words += [f"{count} {name}"] * bool(count or not words)
    return " ".join(words)
