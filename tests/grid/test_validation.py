import math
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Branch, Bus, Grid, InputError

GRID = Grid("north", 100, (Bus(1, reference=True), Bus(2)), (Branch(1, 2, 0.1),))


def faults(**changes):
    with pytest.raises(InputError) as error:
        replace(GRID, **changes)
    return str(error.value).splitlines()


@pytest.mark.parametrize(
    ("bus", "cause"),
    [
        (Bus(2), "bus 2 is already defined in buses[1]"),
        (Bus(-1), "number -1 is not an integer"),
        (Bus(3.0), "number 3.0 is not an integer"),
        (Bus("3"), "number '3' is not an integer"),
        (Bus(3, load_mw=math.nan), "load_mw is nan"),
        (Bus(3, angle_deg=None), "angle_deg is None"),
    ],
)
def test_a_faulty_bus(bus, cause):
    (fault,) = faults(buses=(*GRID.buses, bus))
    assert fault.startswith(f"north: buses[2]: {cause}")


@pytest.mark.parametrize(
    ("branch", "cause"),
    [
        (Branch(1, 9, 0.1), "bus 9 is not among the buses"),
        (Branch("1", 2, 0.1), "bus '1' is not among the buses"),
        (Branch(2, 2, 0.1), "it joins bus 2 to itself"),
        (Branch(1, 2, 0), "reactance_pu is 0: its size must be at least 1e-06"),
        (Branch(1, 2, -1e-9, in_service=False), "reactance_pu is -1e-09"),
        (Branch(1, 2, math.nan), "reactance_pu is nan"),
        (Branch(1, 2, "0.1"), "reactance_pu is '0.1'"),
        (Branch(1, 2, 0.1, tap=0), "tap is 0: it must be positive, and is 1 for a line"),
        (Branch(1, 2, 0.1, tap=math.nan), "tap is nan"),
        (Branch(1, 2, 0.1, shift_deg=math.inf), "shift_deg is inf"),
    ],
)
def test_a_faulty_branch(branch, cause):
    (fault,) = faults(branches=(*GRID.branches, branch))
    assert fault.startswith(f"north: branches[1]: {cause}")


def test_all_faults_come_at_once_up_to_a_limit():
    assert faults(base_mva=0, buses=(), branches=()) == [
        "north: base_mva must be a positive number, not 0",
        "north: a grid needs at least one bus",
    ]
    assert faults(branches=[Branch(1, 1, 0.1)] * 25)[19:] == [
        "north: branches[19]: it joins bus 1 to itself",
        "north: and 5 more",
    ]


def test_lists_numpy_numbers_and_series_capacitors_are_sound():
    buses = [Bus(number) for number in np.arange(2)]
    grid = Grid("north", np.float32(100), buses, [Branch(0, 1, -0.1), Branch(1, 0, 1e-6)])
    buses.append(Bus(0))
    assert grid.buses == (Bus(0), Bus(1))
    assert grid.circuits == (1, 2)
