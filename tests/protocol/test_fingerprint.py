"""The fingerprint differs whenever two agents' messages would not mean the same."""

from dataclasses import replace

import pytest

from edgebp import Branch, Bus, Grid
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior, Pseudo
from edgebp.measurement.reading import Quantity
from edgebp.protocol.plan import Plan, Rules
from harness.simulated import WatchedFleet

BUSES = (Bus(1, reference=True), Bus(2, load_mw=10.0), Bus(3), Bus(4), Bus(9))
ENDS = (1, 2), (2, 3), (3, 4), (4, 1), (1, 2)  # a ring, with bus 9 apart from it
GRID = Grid("ring", 100.0, BUSES, tuple(Branch(*ends, 0.1) for ends in ENDS))
# With one area, the tree cannot give a change away.
WHOLE = {"all": [1, 2, 3, 4, 9]}


def fingerprint(grid=GRID, areas=WHOLE, rules=None, model="dc", **prior):
    return Plan(Prior(grid, model=MODELS[model], **prior), areas, rules).fingerprint


def changed(table, index, **fields):
    rows = list(getattr(GRID, table))
    rows[index] = replace(rows[index], **fields)
    return replace(GRID, **{table: rows})


IN_BOTH_MODELS = [
    ("buses", "reference", True),
    ("buses", "angle_deg", 1.0),
    ("buses", "load_mw", 10.000001),
    ("buses", "generation_mw", 1.0),
    ("buses", "shunt_mw", 1.0),
    ("branches", "from_bus", 1),
    ("branches", "to_bus", 4),
    ("branches", "in_service", False),
    ("branches", "reactance_pu", 0.1 + 1e-12),
    ("branches", "tap", 1.01),
    ("branches", "shift_deg", 1.0),
]
IN_AC = [
    ("buses", "regulated", True),
    ("buses", "voltage_pu", 1.01),
    ("buses", "load_mvar", 1.0),
    ("buses", "generation_mvar", 1.0),
    ("buses", "shunt_mvar", 1.0),
    ("branches", "resistance_pu", 0.01),
    ("branches", "charging_pu", 0.01),
]


@pytest.mark.parametrize(
    ("model", "table", "field", "value"),
    [("dc", *each) for each in IN_BOTH_MODELS] + [("ac", *each) for each in IN_BOTH_MODELS + IN_AC],
)
def test_each_field_that_the_model_uses_counts(model, table, field, value):
    assert fingerprint(changed(table, 1, **{field: value}), model=model) != fingerprint(model=model)


@pytest.mark.parametrize(
    "other",
    [
        {"grid": replace(GRID, base_mva=10.0)},
        {"grid": changed("buses", 4, number=8), "areas": {"all": [1, 2, 3, 4, 8]}},
        {"model": "ac"},
        {"zero_injection": True},
        {"rules": Rules(heartbeat_s=1.0)},
        {"rules": Rules(bad_data="reject")},
        {"rules": Rules(threshold=4.5)},
        {"rules": Rules(method="loopy")},
    ],
)
def test_the_base_the_numbering_the_model_and_the_rules_count(other):
    assert fingerprint(**other) != fingerprint()


def test_each_part_of_a_historical_value_counts():
    histories = [
        {},
        {Quantity("angle", 2): Pseudo(1.0, 4.0)},
        {Quantity("angle", 2): Pseudo(2.0, 4.0)},
        {Quantity("angle", 2): Pseudo(1.0, 9.0)},
        {Quantity("angle", 3): Pseudo(1.0, 4.0)},
        {Quantity("injection", 2): Pseudo(1.0, 4.0)},
        {Quantity("flow", 1, 0): Pseudo(1.0, 4.0)},
        {Quantity("flow", 1, 4): Pseudo(1.0, 4.0)},
    ]
    assert len({fingerprint(history=history) for history in histories}) == len(histories)


def test_a_bus_in_another_area_counts_though_the_tree_is_the_same():
    assert fingerprint(areas={"a": [1, 2], "b": [3, 4]}) != fingerprint(
        areas={"a": [1, 2, 4], "b": [3]}
    )


def test_another_tree_of_the_same_areas_counts(monkeypatch):
    """Another release might choose one."""
    found = set()
    for a, b, c, d in ((1, 2, 3, 4), (2, 3, 4, 1)):
        links = {a: [b], b: [a, c], c: [b, d], d: [c], 9: []}
        tree = {area: dict.fromkeys(sorted(links[area]), (1, 2, 3, 4)) for area in sorted(links)}
        monkeypatch.setattr("edgebp.protocol.plan.spanning_tree", lambda *_, tree=tree: tree)
        found.add(fingerprint(areas={}))
    assert len(found) == 2


def test_how_the_same_thing_was_written_does_not_count():
    history = [(Quantity("angle", bus), Pseudo(1.0, 4.0)) for bus in (2, 3)]
    assert fingerprint(history=dict(history)) == fingerprint(history=dict(history[::-1]))
    assert fingerprint(areas={"a": [1, 2], "b": [3, 4]}) == fingerprint(
        areas={"b": [4, 3], "a": [2, 1]}
    )
    assert fingerprint(changed("branches", 1, shift_deg=-0.0)) == fingerprint()


def test_an_agent_whose_grid_file_has_another_tap_is_left_out():
    fleet = WatchedFleet(GRID)
    fleet.plan = Plan(Prior(changed("branches", 1, tap=1.01)))
    fleet.start("bus3")
    fleet.after(6)
    assert fleet.estimate("bus1")["missing"] == ["bus3"]
    problems = [line for name in ("bus2", "bus4") for line in fleet.status(name)["problems"]]
    assert any(line.startswith("bus3 is left out: ") for line in problems)
