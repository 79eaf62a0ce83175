"""Windings as branches, with their magnetising admittance, taps and impedance correction."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from edgebp.formats.grids.raw.equipment import Transformer
from edgebp.formats.grids.raw.records import Record
from edgebp.formats.grids.raw.sections import RawFile
from edgebp.grid.build import Row
from edgebp.grid.equipment import TapChanger
from edgebp.grid.validation import MAX_POSITION

_MOVES_RATIO, _MOVES_ANGLE = (1, 2, 4), (3, 5)  # control modes
_ASYMMETRIC = 5
# Files give a ratio to five places, and an angle to three.
_SAME_RATIO, _SAME_ANGLE_DEG = 2e-5, 2e-3

Element = dict[str, Any]
Figures = tuple[Row, dict[str, Any]]


class Correction(NamedTuple):
    """An impedance correction table: a factor by ratio or by angle, constant beyond its ends."""

    points: Sequence[float]
    factors: Sequence[complex]

    def at(self, ratio: float, angle_deg: float) -> complex:
        by_angle = self.points[0] < 0.5 or self.points[-1] > 1.5
        return complex(np.interp(angle_deg if by_angle else ratio, self.points, self.factors))


def read_corrections(file: RawFile) -> dict[int, Correction | Record]:
    """Return the correction tables by number. A faulty one is its record, to refuse if used."""
    tables: dict[int, Correction | Record] = {}
    records = iter(file.sections["IMPEDANCE CORRECTION"])
    for record in records:
        with file.remarks.collecting():
            figures = _numbers(record)[1:]
            pairs = _correction(figures, 2) if file.revision < 35 else None
            if file.revision >= 34 and not pairs:
                # A full line of six points is continued, unless it has the closing zeros.
                while figures and len(figures) % 18 == 0 and any(figures[-3:]):
                    if (more := next(records, None)) is None:
                        break
                    figures += _numbers(more)
                pairs = _correction(figures, 3)
            tables[record.whole(0, None)] = pairs or record
            if not pairs:
                file.remarks.doubt("an impedance correction table makes no sense", record.line)
    return tables


def _numbers(record: Record) -> list[float]:
    used = max(at for at, field in enumerate(record.fields) if field)
    return [record.number(at) for at in range(used + 1)]


def _correction(figures: list[float], width: int) -> Correction | None:
    rows = (figures[at : at + width] for at in range(0, len(figures), width))
    given = list(itertools.takewhile(any, rows))
    if not given or any(len(row) < width or row[1] <= 0 for row in given):
        return None
    points = [row[0] for row in given]
    rising = all(first < second for first, second in itertools.pairwise(points))
    return Correction(points, [complex(*row[1:]) for row in given]) if rising else None


class Windings:
    """A converter of transformers to branches, from their records and powerio's figures."""

    def __init__(self, file: RawFile, base_kv: Callable[[int], float | None]) -> None:
        self._file, self._base_kv, self._tables = file, base_kv, read_corrections(file)

    def of_two(self, transformer: Transformer, converted: Element) -> Figures:
        impedance, tap = complex(converted["r"], converted["x"]), converted["tap"] or 1.0
        shunt = complex(converted["g_fr"], converted["b_fr"])
        return self._figures(transformer, 0, impedance, tap, shunt, self._table(transformer, 0))

    def of_three(self, transformer: Transformer, converted: Element) -> Iterator[Figures]:
        """Yield the three branches of the star equivalent to the impedances 1-2, 2-3 and 3-1."""
        pairs = [complex(pair["r"], pair["x"]) for pair in converted["z"]]
        tables = [self._table(transformer, index) for index in range(3)]
        if transformer.head.whole("ZCOD") and any(tables):  # they then correct the pairs
            for index, table in enumerate(tables):
                angle_deg = transformer.windings[index].number("ANG")
                pairs[index] *= table.at(self._ratio(transformer, index), angle_deg) if table else 1
            tables = [None] * 3
            what = "an impedance correction with ZCOD 1 does not follow a tap that moves"
            self._file.remarks.doubt(what, transformer.head.line)
        magnetising = complex(converted["mag_g"], converted["mag_b"])
        for index, winding in enumerate(converted["windings"]):
            impedance, tap = sum(pairs) / 2 - pairs[(index + 1) % 3], winding["tap"] or 1.0
            shunt = 0j if index else magnetising * tap**2
            yield self._figures(transformer, index, impedance, tap, shunt, tables[index])

    def _table(self, transformer: Transformer, index: int) -> Correction | None:
        winding = transformer.windings[index]
        if not (number := winding.whole("TAB")):
            return None
        table = self._tables.get(number)
        if isinstance(table, Record):
            raise table.fault("a correction table needs rising points, with positive factors")
        if table is None:
            what = "an impedance is not corrected, for its table is not in the file"
            self._file.remarks.doubt(what, winding.line)
        return table

    def _per_windv(self, transformer: Transformer, index: int) -> float:
        """Return the factor that turns a winding's WINDV into p.u. of its bus's base voltage."""
        code, base_kv = transformer.head.whole("CW", 1), self._base_kv(transformer.buses[index])
        if code == 1 or not base_kv:
            return 1.0
        unit_kv = 1.0 if code == 2 else transformer.windings[index].number("NOMV") or base_kv
        return unit_kv / base_kv

    def _ratio(self, transformer: Transformer, index: int) -> float:
        windv = transformer.windings[index].number("WINDV")
        return windv * self._per_windv(transformer, index) or 1.0

    def _figures(
        self,
        transformer: Transformer,
        index: int,
        impedance: complex,
        tap: float,
        shunt: complex,
        table: Correction | None,
    ) -> Figures:
        winding, filed_ratio = transformer.windings[index], self._ratio(transformer, index)

        def at(ratio: float, angle_deg: float) -> dict[str, Any]:
            # The magnetising admittance is at the bus, and a branch holds it behind the ratio.
            scale = ratio / filed_ratio
            corrected = impedance * table.at(ratio, angle_deg) if table else impedance
            figures = {
                "tap": tap * scale,
                "shift_deg": angle_deg,
                "from_shunt_pu": shunt * scale**2,
            }
            return figures | {"resistance_pu": corrected.real, "reactance_pu": corrected.imag}

        filed = at(filed_ratio, winding.number("ANG"))
        row = {"r": filed["resistance_pu"], "x": filed["reactance_pu"], "ratio": tap}
        details: dict[str, Any] = {"from_shunt_pu": shunt}
        settings, position = self._settings(transformer, index)
        steps = [at(*setting) for setting in settings]
        if moved := [name for name in filed if any(step[name] != filed[name] for step in steps)]:
            tabled: Any = {name: tuple(step[name] for step in steps) for name in moved}
            details["tap_changers"] = (TapChanger(bus=0, lowest=1, position=position, **tabled),)
        return row | {"angle": filed["shift_deg"]}, details

    def _settings(
        self, transformer: Transformer, index: int
    ) -> tuple[list[tuple[float, float]], int | None]:
        """Return the ratio and angle at each tap position, and the position in the file."""
        winding = transformer.windings[index]
        mode, count = abs(winding.whole("COD")), winding.whole("NTP", 33)
        lowest, highest = winding.number("RMI", math.nan), winding.number("RMA", math.nan)
        if mode not in _MOVES_RATIO + _MOVES_ANGLE or not lowest < highest or count < 2:
            return [], None
        by_angle = mode in _MOVES_ANGLE
        scale = 1.0 if by_angle else self._per_windv(transformer, index)
        if count > MAX_POSITION or not (by_angle or 0.1 < lowest * scale < highest * scale < 10):
            self._file.remarks.doubt("a tap range makes no sense, and is left out", winding.line)
            return [], None
        if mode == _ASYMMETRIC:
            what = "an asymmetric phase shifter (COD 5) keeps its ratio, for CNXA is not used"
            self._file.remarks.doubt(what, winding.line)
        steps = (np.linspace(lowest, highest, count) * scale).tolist()
        ratio, angle_deg = self._ratio(transformer, index), winding.number("ANG")
        filed, same = (angle_deg, _SAME_ANGLE_DEG) if by_angle else (ratio, _SAME_RATIO)
        nearest = min(range(count), key=lambda at: abs(steps[at] - filed))
        position = nearest + 1 if abs(steps[nearest] - filed) <= same else None
        if position:
            steps[nearest] = filed
        return [(ratio, step) if by_angle else (step, angle_deg) for step in steps], position
