"""The trials of harness/trials.py, whose truth is PYPOWER's. For more seeds, run that module."""

import pytest

from harness.trials import TRIALS, Setup

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

EVENTS = ["trip", "step", "silent_step", "spike"]
MISREAD = ["wrong_breaker", "overconfident"]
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


@pytest.mark.slow(setup=[Setup(30), Setup(118), Setup(model="ac"), Setup(agents=5)])
@pytest.mark.parametrize(
    "setup",
    [Setup(), Setup(30), Setup(118), Setup(model="ac"), Setup(agents=5)],
    ids=["14", "30", "118", "ac", "agents"],
)
@pytest.mark.parametrize("trial", MISREAD)
def test_what_is_misread_does_not_end_wrong_and_good(trial, setup):
    holds(trial, setup)
