"""A kind is one entry in the table, as docs/reference/development.md says."""

import json

import pytest

from edgebp import Estimator, InputError, Reading, load_grid, read_readings
from edgebp.grid.equations import Linear
from edgebp.measurement.kinds import DEGREES, KINDS, Kind, Role
from edgebp.protocol.wire.topics import Publication
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")


def across(state, rows, ends):
    yield Linear(rows, state.grid.arrays.near[ends], 1.0)
    yield Linear(rows, state.grid.arrays.far[ends], -1.0)


@pytest.fixture
def register(monkeypatch):
    def add(**equations):
        about = "angle_across", 99, "angle across", DEGREES, Role.MEASURED
        kind = Kind(*about, at_branch=True, limits=(-180, 180), **equations)
        monkeypatch.setitem(KINDS, kind.name, kind)

    return add


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_kind_without_an_equation_is_refused(register, model):
    register()
    with pytest.raises(InputError, match="angle_across reading has no equation"):
        Estimator(IEEE14, model=model).feed(Reading("angle_across", 1, 5.0, 0.1, to_bus=2))


def test_a_new_kind_is_read_from_a_file_and_estimated_by_its_own_equation(register, tmp_path):
    register(dc=across)
    (tmp_path / "a.csv").write_text("kind,bus,to_bus,value,std\nangle_across,1,2,7,0.1\n")
    (reading,) = read_readings(tmp_path / "a.csv", IEEE14)
    estimator = Estimator(IEEE14)
    estimator.feed(reading)
    estimate = estimator.estimate()
    assert (estimate.angles_deg[1], estimate.angle_stds_deg[1]) == pytest.approx((-7, 0.1))
    with pytest.raises(InputError, match="needs the DC model"):
        Estimator(IEEE14, model="ac").feed(reading)
    with pytest.raises(InputError, match="from -180 to 180"):
        estimator.feed(Reading("angle_across", 1, 200.0, 0.1, to_bus=2))


def test_a_new_kind_passes_over_the_wire(register):
    register(dc=across)
    fleet = WatchedFleet(IEEE14)
    fleet.after(0.1)
    sent = {"kind": "angle_across", "bus": 1, "to_bus": 2, "value": 7, "std": 0.1}
    fleet.publish(Publication("edgebp/ieee14/reading/bus1", json.dumps(sent).encode()))
    result = fleet.audited()
    assert result["buses"][1]["angle_deg"] == pytest.approx(-7)
    assert [entry["kind"] for entry in result["readings"]] == ["angle_across"]


def test_the_numbers_in_fingerprints_are_distinct():
    assert len({kind.number for kind in KINDS.values()}) == len(KINDS)


def test_a_quantity_that_is_only_estimated_cannot_be_read():
    with pytest.raises(InputError, match="unknown kind 'loss'"):
        Estimator(IEEE14, model="ac").feed(Reading("loss", 1, 5.0, 0.1, to_bus=2))
