"""The trials of harness/, whose truth is PYPOWER's. For more seeds, run their modules."""

import pytest

from harness import field
from harness.moving import FEEDER
from harness.trials import TRIALS, Setup

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

EVENTS = ["trip", "step", "silent_step", "spike"]
MISREAD = ["wrong_breaker", "overconfident"]
STEADY = ["still", "swing", "biased"]


def holds(trial, setup):
    held, figures = (TRIALS | field.TRIALS)[trial](setup)
    assert held, figures


@pytest.mark.seeds(1, 10)
@pytest.mark.parametrize("trial", STEADY + EVENTS)
def test_one_process_in_dc(trial, seed):
    holds(trial, Setup(14, seed))


@pytest.mark.seeds(0, 10)
@pytest.mark.parametrize("trial", STEADY + EVENTS)
def test_one_process_on_a_larger_grid(trial, seed):
    holds(trial, Setup(30, seed))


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
    """The steady trials play minutes, which on fewer agents takes less long."""
    holds(trial, setup._replace(agents=min(setup.agents, 3)) if trial in STEADY else setup)


@pytest.mark.slow(setup=[Setup(30), Setup(118), Setup(model="ac"), Setup(agents=5)])
@pytest.mark.parametrize(
    "setup",
    [Setup(), Setup(30), Setup(118), Setup(model="ac"), Setup(agents=5)],
    ids=["14", "30", "118", "ac", "agents"],
)
@pytest.mark.parametrize("trial", MISREAD)
def test_what_is_misread_does_not_end_wrong_and_good(trial, setup):
    holds(trial, setup)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup", [Setup(), Setup(model="ac"), Setup(agents=3)], ids=["dc", "ac", "agents"]
)
@pytest.mark.parametrize("trial", TRIALS)
def test_on_a_grid_whose_file_is_wrong(trial, setup):
    holds(trial, setup._replace(model_error=5))


@pytest.mark.slow
@pytest.mark.parametrize("setup", [Setup(FEEDER), Setup(FEEDER, agents=4)], ids=["dc", "agents"])
@pytest.mark.parametrize("trial", STEADY + EVENTS)
def test_on_a_feeder(trial, setup):
    holds(trial, setup)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup",
    [Setup(agents=14), Setup(model="ac", agents=3, model_error=5), Setup(FEEDER, agents=7)],
    ids=["dc", "imperfect ac", "feeder"],
)
@pytest.mark.parametrize("trial", EVENTS)
def test_agents_with_a_resolution(trial, setup):
    holds(trial, setup._replace(resolution=0.25))


@pytest.mark.slow
@pytest.mark.parametrize("trial", [*STEADY, *MISREAD, *field.TRIALS])
def test_the_other_trials_with_a_resolution(trial):
    holds(trial, Setup(agents=3 if trial in STEADY else 5, resolution=0.25))


@pytest.mark.seeds(1, 5)
@pytest.mark.parametrize("trial", field.TRIALS)
def test_field_trials_in_one_process(trial, seed):
    holds(trial, Setup(seed=seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup",
    [Setup(model="ac", model_error=5), Setup(agents=5), Setup(seed=1, model="ac", agents=3)],
    ids=["imperfect ac", "agents", "ac agents"],
)
@pytest.mark.parametrize("trial", field.TRIALS)
def test_field_trials(trial, setup):
    holds(trial, setup)
