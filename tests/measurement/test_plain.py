"""A program's own types of number and text are made plain, or refused with nothing changed."""

import enum
import math
from dataclasses import astuple, fields, replace
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from edgebp import Estimator, InputError, Reading, Series, load_grid
from edgebp.measurement.reading import checked
from harness.simulated import WatchedFleet

GRID = load_grid("ieee14")
FLOW = Reading(
    *("flow", 1, 150.0, 2.0),
    **{"to_bus": 2, "circuit": 1, "meter": "north", "row": 7},
    **{"time": 3.0, "age_s": 1.0, "lifetime_s": 50.0, "end_std": 2.0},
)
FIELDS = [field.name for field in fields(Reading)]
NUMBERS = [
    *(int, float, Decimal, Fraction, np.float16, np.float32, np.float64, np.longdouble),
    *(np.uint8, np.int64, np.array, np.ma.array),
    lambda number: np.array(Decimal(number), dtype=object),
    lambda number: pd.Series([number], dtype="Float64").iloc[0],
]
TEXTS = [np.str_, np.array, lambda text: enum.Enum("Tag", {"A": text}, type=str).A]
NEITHER = [
    *(1 + 0j, np.complex128(1), b"1", np.bytes_(b"1"), [1], {1: 1}, object(), 10**400),
    *(np.array([1]), np.ones(2), np.ma.masked, np.ma.array(1, mask=True), pd.Series([1])),
    *(pd.NA, pd.NaT, math.nan, np.float32("nan"), Decimal("sNaN"), pd.Timedelta(1)),
    *(np.datetime64(1, "ns"), np.timedelta64(1), pd.Timestamp(1), datetime.fromtimestamp(1, UTC)),
]


def disguised(number, text=np.str_):
    return Reading(
        **{
            name: {str: text, bool: np.bool_}.get(type(value), number)(value)
            for name, value in zip(FIELDS, astuple(FLOW), strict=True)
        }
    )


DISGUISES = [*map(disguised, NUMBERS), *(disguised(float, text) for text in TEXTS)]


def test_every_field_comes_out_plain():
    for reading in DISGUISES:
        found = astuple(checked(reading, GRID))
        assert [(type(x), x) for x in found] == [(type(x), x) for x in astuple(FLOW)]


@pytest.mark.parametrize("opened", [False, np.False_, np.array(False)])
def test_a_truth_value_is_a_breakers_position_but_no_place(opened):
    estimator = Estimator(GRID)
    estimator.feed(Reading("breaker", 1, opened, to_bus=2))
    assert estimator.estimate().flows_mw[0] == 0
    with pytest.raises(InputError, match=r"bus is .*True.*: it must be a whole number or a name"):
        estimator.feed(replace(FLOW, bus=~np.array(opened)))


def test_an_agent_publishes_each_as_the_plain_reading():
    fleet = WatchedFleet(GRID, 2)
    for count, reading in enumerate(DISGUISES):
        fleet.feed(fleet.owner(FLOW), replace(reading, time=None, value=reading.value + count))
        (row,) = fleet.after(0.5)["readings"]
        assert (row["meter"], row["row"], row["value"], row["std"]) == ("north", 7, 150 + count, 2)


def test_a_scan_and_a_series_take_them_too():
    for reading in DISGUISES[2::3]:
        estimator = Estimator(GRID)
        estimator.scan([reading])
        (step,) = Series(GRID, [reading], step_s=Decimal(1), lifetime_s=Fraction(9))
        for audit in estimator.audit(), step.audit:
            (row,) = audit.to_json()["readings"]
            found = [row[key] for key in ("kind", "bus", "meter", "row", "value")]
            assert list(map(repr, found)) == ["'flow'", "1", "'north'", "7", "150.0"]


@pytest.mark.parametrize("field", FIELDS)
def test_anything_else_is_refused_by_its_fields_name_and_changes_nothing(field):
    estimator, fleet = Estimator(GRID), WatchedFleet(GRID, 1)
    estimator.feed(FLOW)
    fleet.give(FLOW)
    wrong = {str: [1, None], int: [1.5, True], float: ["1", np.str_("1")], bool: ["no", 2, 0.5]}
    for given in NEITHER + wrong[type(getattr(FLOW, field))]:
        reading = replace(FLOW, **{"value": 9.0, "time": 40.0, field: given})
        for feed in estimator.feed, estimator.withdraw, lambda r: fleet.feed(fleet.owner(FLOW), r):
            with pytest.raises(InputError, match=field.removeprefix("to_")):
                feed(reading)
    assert estimator.estimate(3.0).flows_mw[0] == pytest.approx(150)
    assert fleet.after(1)["branches"][0]["flow_mw"] == pytest.approx(150)


def test_what_is_no_reading_is_refused():
    estimator = Estimator(GRID)
    with pytest.raises(InputError, match="must be a Reading, not a tuple"):
        estimator.feed(astuple(FLOW))
    with pytest.raises(InputError, match="reading 1: a reading must be a Reading, not a dict"):
        estimator.scan([FLOW, {}])


ANGLES = [Reading("angle", 2, -5.0, 1.0, row=1), Reading("angle", 3, -12.0, 1.0, row=2)]


def scanned(estimator):
    return [(r.reading.value, r.reading.std, r.reading.row) for r in estimator.audit().residuals]


@pytest.mark.parametrize(
    "column",
    [
        *(list, tuple, np.array, np.float32, np.uint8, np.ma.array),
        lambda pair: [Decimal(pair[0]), Fraction(pair[1])],
        lambda pair: [np.array(pair[0]), np.int8(pair[1])],
        lambda pair: pd.Series(pair, index=[9, 0], dtype="Int64"),
    ],
)
def test_a_scan_takes_any_column_of_numbers_and_keeps_its_own_copy(column):
    estimator = Estimator(GRID)
    values, stds, rows = given = [column(pair) for pair in ([4, 6], [2, 3], [8, 9])]
    estimator.scan(ANGLES).feed(values, stds=stds, rows=rows)
    for each in given:
        if not isinstance(each, tuple):
            each[0] = 77
    assert repr(scanned(estimator)) == "[(4.0, 2.0, 8), (6.0, 3.0, 9)]"


@pytest.mark.parametrize("argument", ["values", "stds", "rows"])
def test_a_faulty_argument_of_a_scan_is_refused_at_once_and_changes_nothing(argument):
    estimator = Estimator(GRID)
    scan = estimator.scan(ANGLES)
    columns = [
        *(1, "12", {1, 2}, iter([1, 2]), [1], [[1], [2]], [1, [2]], ["x", 2], [1, 10**400]),
        *([1, pd.NA], [1, math.nan], [1, 2j], np.ones(2, complex), np.ones(2, "M8[ns]")),
        *(np.ma.array([1, 2], mask=[0, 1]), [np.ones((2, 2)), np.ones((2, 3))]),
    ]
    for given in columns + [[1.5, 2], np.ones(2, bool)] * (argument == "rows"):
        with pytest.raises(InputError, match=argument[:-1]):
            scan.feed(**{"values": [4, 6], "stds": [2, 3], "rows": [8, 9], argument: given})
    assert scanned(estimator) == [(-5, 1, 1), (-12, 1, 2)]
    scan.feed([4, 6])
    assert scanned(estimator) == [(4, 1, 1), (6, 1, 2)]
