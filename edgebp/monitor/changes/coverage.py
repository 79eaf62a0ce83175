"""Values that readings or forecasts used to determine, and no longer do."""

from __future__ import annotations

from msgspec import Struct

from edgebp.monitor.changes.look import FORGOTTEN_S, LASTING_S, Look, News, place_of, sentence
from edgebp.monitor.known_grid import Key
from edgebp.monitor.text import first_few
from edgebp.monitor.wording import numbered
from edgebp.solver.basis import BASES


class Cover(Struct, array_like=True):
    """What one bus or branch rests on, as places in BASES."""

    best: int  # that has lasted
    now: int
    since: float
    lost_at: float | None = None


class Coverage(Struct):
    places: dict[Key, Cover] = {}

    def changes(self, look: Look) -> News:
        online = {agent["name"] for agent in look.state["agents"] if agent["state"] == "online"}
        lost, back, forgotten, since = [], [], [], look.time
        self.places = {key: each for key, each in self.places.items() if key in look.rows}
        for key, row in look.rows.items():
            rank = BASES.index(row["basis"] if row["agent"] in online else "none")
            if (cover := self.places.get(key)) is None:
                cover = self.places[key] = Cover(len(BASES) - 1, rank, look.time)
            if rank != cover.now:
                cover.now, cover.since = rank, look.time
            if look.time - cover.since < LASTING_S:
                continue
            if rank <= cover.best:
                if cover.lost_at is not None:
                    back.append(key)
                    since = min(since, cover.lost_at)
                # A branch that is open is known to carry nothing, with no meter.
                cover.best, cover.lost_at = cover.best if row.get("closed") is False else rank, None
            elif cover.lost_at is None:
                cover.lost_at = cover.since
                lost.append(key)
            elif look.time - cover.lost_at > FORGOTTEN_S:
                cover.best, cover.lost_at = rank, None
                forgotten.append(key)
        for keys, words in (
            (lost, "coverage is lost at {}: " + self._resting(lost)),
            (back, f"coverage is back at {{}}, after {look.lasted(since)}"),
            (forgotten, "the coverage that was lost at {} is no longer expected"),
        ):
            if keys:
                about = place_of(look.rows[keys[0]]) | {
                    "count": len(keys),
                    "cleared": keys is not lost,
                }
                yield sentence(words.format(places(keys, look))), about

    def unheard(self, time: float) -> None:
        """Note that no agent could be heard until that time."""
        for cover in self.places.values():
            cover.since = time

    def _resting(self, keys: list[Key]) -> str:
        found = {BASES[self.places[key].now] for key in keys}
        on = " or on ".join(
            w for b, w in (("forecast", "forecasts"), ("none", "nothing")) if b in found
        )
        return f"{'they rest' if keys[1:] else 'it rests'} on {on}"

    def lost(self) -> list[Key]:
        return [key for key, cover in self.places.items() if cover.lost_at is not None]


def places(keys: list[Key], look: Look) -> str:
    """Return some buses and branches in words, with the first few of each."""
    buses = [key[0] for key in keys if len(key) == 1]
    branches = [numbered(look.rows[key]) for key in keys if len(key) > 1]
    words = [look.buses(buses)] if buses else []
    words += [f"{'branches' if branches[1:] else 'branch'} {first_few(branches)}"] * bool(branches)
    return ", and ".join(words)
