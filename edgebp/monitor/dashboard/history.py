"""One bus's or branch's values over time, read from the store for the page's charts."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from edgebp.measurement.kinds import Role, estimated
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.reading import Quantity
from edgebp.monitor.known_grid import Key
from edgebp.monitor.store.database import Moment, Store
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import basis

SPAN_S = 600.0
MOST_POINTS = 600


class Series(NamedTuple):
    table: str
    value: str
    std: str
    kind: str | None = None  # of the true quantity


SERIES = (
    *(
        Series("branches" if kind.at_branch else "buses", keys.value, keys.std, kind.name)
        for kind, keys in estimated()
        if kind.role is not Role.DERIVED
    ),
    Series("branches", "current_a", "current_std_a"),
    Series("branches", "loading_percent", "loading_std_percent"),
)

Point = dict[str, tuple[float | None, float | None, float | None, bool]]


def true_rows(state: Document, truth: OperatingPoint) -> Document:
    """Return the tables of an emulation's true values, row for row with the state's."""
    found: Document = {
        f"true_{table}": [{} for _ in state[table]] for table in ("buses", "branches")
    }
    for table, value, _, kind in SERIES:
        for position, row in enumerate(state[table] if kind else ()):
            if kind and value in row:
                quantity = Quantity(kind, row["bus"], -1 if table == "buses" else position)
                try:
                    found[f"true_{table}"][position][value] = float(truth[quantity])
                except LookupError:  # an estimate may claim a quantity that the model lacks
                    continue
    return found


class History:
    """Reads charts from a store. A page asks again and again, so the points are cached."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._positions = lru_cache(maxsize=8)(self._read_positions)
        self._point = lru_cache(maxsize=8 * MOST_POINTS)(self._read_point)

    def of(self, key: Key, start: float, end: float) -> Document:
        """Return the times, the verdicts, and each value with its std, basis and truth.

        Where nothing was recorded there is one point of nulls, so that no line bridges the gap.
        """
        moments = self._store.between(start, end, (end - start) / MOST_POINTS)
        if (last := self._store.before(end)) and moments and last.time > moments[-1].time:
            moments.append(last)
        points: list[tuple[float, str | None, Point]] = []
        for before, moment in zip([None, *moments], moments, strict=False):
            if before and before.run != moment.run:
                points.append(((before.time + moment.time) / 2, None, {}))
            points.append((moment.time, moment.verdict, self._point(moment, key)))
        found: Document = {"time": [p[0] for p in points], "verdict": [p[1] for p in points]}
        for field in dict.fromkeys(field for _, _, point in points for field in point):
            rows = [point.get(field, (None, None, None, False)) for _, _, point in points]
            columns = map(list, zip(*rows, strict=True))
            found[field] = dict(zip(("value", "std", "truth", "forecast"), columns, strict=True))
        return found

    def _read_positions(self, layout: int) -> dict[Key, int]:
        keys = self._store.layout(layout).get("keys", {})
        return {tuple(key): at for table in keys.values() for at, key in enumerate(table)}

    def _read_point(self, moment: Moment, key: Key) -> Point:
        table = "buses" if len(key) == 1 else "branches"
        position = self._positions(moment.layout).get(key)
        if position is None or not (row := self._store.row(moment, table, position)):
            return {}
        truth, point = self._store.row(moment, f"true_{table}", position) or {}, Point()
        for _, field, std, kind in (each for each in SERIES if each.table == table):
            if row.get(field) is not None or (kind and field in row):
                rests_on = basis(row, field) if row["live"] else "none"
                # A guess at an angle or a flow is drawn as such. One at a loading would alarm.
                shown = row["live"] and (kind or rests_on != "none")
                value = row[field] if shown else None
                spread = None if rests_on == "none" else abs(row.get(std) or 0.0)
                point[field] = value, spread, truth.get(field), rests_on == "forecast"
        return point
