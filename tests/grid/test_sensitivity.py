"""Distribution factors, against PYPOWER's."""

import numpy as np
import pytest
from pypower import api

from edgebp import Branch, Bus, Grid
from edgebp.grid.reach import Reach
from edgebp.grid.sensitivity import Origin, Sensitivities, Sign

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's
NONE = frozenset()


def sensitivities(grid):
    return Sensitivities(grid, Reach(grid))


def lossless(opened=()):
    """Return IEEE 14 with only its reactances, and its power transfer factors with lines opened."""
    case = api.ext2int(api.case14())
    lines = case["branch"]
    lines[:, [2, 4, 8]] = 0
    buses = [Bus(number, reference=number == 1) for number in range(1, 15)]
    grid = Grid(
        "14", 100.0, buses, [Branch(int(f) + 1, int(t) + 1, x) for f, t, _, x in lines[:, :4]]
    )
    lines[list(opened), 10] = 0
    return grid, lines, api.makePTDF(100.0, case["bus"], lines, 0)


@pytest.mark.parametrize("opened", [(), (3,), (6, 12)], ids=str)
def test_an_injection_moves_each_flow_by_its_power_transfer_factor(opened):
    grid, _, factors = lossless(opened)
    known = sensitivities(grid)
    for bus in range(2, 15):
        found = known.of(Origin(bus, Sign.INJECTION), frozenset(opened))
        assert found.flows == pytest.approx(np.abs(factors[:, bus - 1]), abs=1e-9)
        assert list(np.flatnonzero(found.injections)) == [0, bus - 1]


@pytest.mark.parametrize("line", [0, 3, 6, 9, 16])
def test_a_switching_moves_each_other_flow_by_its_line_outage_factor(line):
    grid, lines, factors = lossless()
    expected = np.abs(np.asarray(api.makeLODF(lines, factors))[:, line]) * (np.arange(20) != line)
    origin = Origin(grid.branches[line].from_bus, Sign.SWITCHING, line)
    for switched in NONE, frozenset([line]):  # as it closes, and as it opens
        found = sensitivities(grid).of(origin, switched)
        assert found.flows == pytest.approx(expected, abs=1e-9)
        assert not found.cut_off.any()


def forked():
    """A trunk of 1 to 5, with a spur of 6 and 7 at bus 2."""
    ends = (1, 2), (2, 3), (3, 4), (4, 5), (2, 6), (6, 7)
    buses = [Bus(number, reference=number == 1) for number in range(1, 8)]
    return Grid("fork", 100.0, buses, [Branch(*pair, 0.1) for pair in ends])


@pytest.mark.parametrize("sign", [Sign.SWITCHING, Sign.FLOW])
def test_on_a_feeder_the_whole_change_reaches_the_source_and_none_of_it_the_spur(sign):
    found = sensitivities(forked()).of(Origin(3, sign, 2), NONE)
    assert found.flows[[0, 1, 3, 4, 5]] == pytest.approx([1, 1, 1, 0, 0])
    assert found.injections[[0, 3, 4, 5, 6]] == pytest.approx([1, 1, 1, 0, 0])
    assert list(found.cut_off) == [sign is Sign.SWITCHING and bus in (4, 5) for bus in range(1, 8)]
    assert found.sized
    # Two lines of 0.1 p.u. lie above bus 3, of which the spur shares one.
    assert found.angles_pu[[2, 6]] == pytest.approx([0.002, 0.001])


def test_a_flow_in_a_loop_does_not_bound_the_change_behind_it():
    assert not sensitivities(lossless()[0]).of(Origin(2, Sign.FLOW, 3), NONE).sized
