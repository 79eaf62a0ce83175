"""The trials of harness/trials.py, whose truth is PYPOWER's. For more seeds, run that module."""

import pytest

from harness.trials import TRIALS, Setup

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

EVENTS = ["trip", "step", "silent_step", "spike"]
STEADY = ["still", "swing", "biased"]


def holds(trial, setup):
    held, figures = TRIALS[trial](setup)
    assert held, figures


@pytest.mark.seeds(1, 10)
@pytest.mark.slow(size=[30])
@pytest.mark.parametrize("size", [14, 30])
@pytest.mark.parametrize("trial", STEADY + EVENTS)
def test_one_process_in_dc(trial, size, seed):
    holds(trial, Setup(size, seed))


@pytest.mark.slow(trial=STEADY)
@pytest.mark.parametrize("trial", STEADY + EVENTS)
def test_one_process_in_ac(trial):
    holds(trial, Setup(model="ac"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup",
    [Setup(agents=14), Setup(agents=4, model="ac"), Setup(agents=3, pmus=2)],
    ids=["dc", "ac", "pmus"],
)
@pytest.mark.parametrize("trial", STEADY + EVENTS)
def test_agents(trial, setup):
    holds(trial, setup)
