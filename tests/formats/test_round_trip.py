"""Noise-free readings of each MATPOWER case give back PYPOWER's power flow.

The loading is not the file's, which the pseudo-measurements would give back unaided.
"""

import re

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf
from pypower.idx_brch import BR_STATUS, BR_X, PF
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PV, REF, VA
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from edgebp.analysis.estimator import Estimator
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.reading import Reading
from harness.matpower_cases import DATA, LARGE, independent_tables

MAX_BUSES = 3000

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def bus_count(path):
    table = path.read_bytes().partition(b"mpc.bus = [")[2].partition(b"];")[0]
    return len(re.findall(rb"(?m)^\s*\d", table))


CASES = sorted(path.stem for path in DATA.glob("case*.m") if bus_count(path) <= MAX_BUSES)


def keep_first_references(case):
    """PYPOWER holds every reference bus at its angle, and edgebp the first of each island."""
    bus, closed = case["bus"], case["branch"][case["branch"][:, BR_STATUS] > 0]
    row = {number: index for index, number in enumerate(bus[:, BUS_I])}
    ends = tuple([row[number] for number in closed[:, end]] for end in (0, 1))
    _, island = connected_components(coo_array((closed[:, BR_STATUS], ends), (len(bus),) * 2))
    references = np.flatnonzero(bus[:, BUS_TYPE] == REF)
    first = np.unique(island[references], return_index=True)[1]
    bus[np.delete(references, first), BUS_TYPE] = PV


def power_flow(case):
    solved, success = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    return solved


def test_the_cases_are_found():
    assert {"case4gs", "case141", "case533mt_hi", "case2869pegase"} <= set(CASES)
    assert "case3012wp" not in CASES


@pytest.mark.slow(name=LARGE)
@pytest.mark.parametrize("name", CASES)
def test_readings_give_back_the_power_flow(name):
    case = independent_tables(name)
    keep_first_references(case)
    # The documented floor is part of the model: PYPOWER gets it too.
    reactance = case["branch"][:, BR_X]
    reactance[:] = np.copysign(np.maximum(np.abs(reactance), 1e-6), reactance)
    as_filed = power_flow(case)
    random = np.random.default_rng(0)
    case["bus"][:, PD] *= random.uniform(0.5, 0.9, len(case["bus"]))
    case["gen"][:, PG] *= random.uniform(0.5, 0.9, len(case["gen"]))
    truth = power_flow(case)
    assert np.abs(truth["bus"][:, VA] - as_filed["bus"][:, VA]).max() > 1e-3

    grid = load_grid(DATA / f"{name}.m")
    estimator = Estimator(grid)
    injections = dict(zip(truth["bus"][:, BUS_I], -truth["bus"][:, PD], strict=True))
    for gen in truth["gen"][truth["gen"][:, GEN_STATUS] > 0]:
        injections[gen[GEN_BUS]] += gen[PG]
    for bus, mw in injections.items():
        estimator.feed(Reading("injection", int(bus), mw, 1.0))
    for row, circuit in zip(truth["branch"], grid.circuits, strict=True):
        if row[BR_STATUS]:
            bus, to_bus = map(int, row[:2])
            estimator.feed(Reading("flow", bus, row[PF], 1.0, to_bus=to_bus, circuit=circuit))

    estimate = estimator.estimate()
    np.testing.assert_allclose(estimate.angles_deg, truth["bus"][:, VA], rtol=0, atol=1e-6)
    assert estimate.angles_observable.all()
