"""Which tests run, what becomes of those that cannot, and real brokers.

A slow test runs only with --all, or when its file is named on the command line.

    @pytest.mark.slow                     the whole test is slow
    @pytest.mark.slow(name=["ieee118"])   only its cases with one of those values of `name`
    @pytest.mark.seeds(5, 100)            it takes each `seed` below 100, and the first 5 are quick

`--schedules N` sets how many seeded storms of faults run on a still grid, and `--storms N` how many
on one that moves.
"""

import contextlib
import os

import pytest

from edgebp.runtime.broker import LocalBroker
from harness.commands import unconfigured_log
from harness.needs import Missing, NoSharedData, program

STORMS = {"schedule": (60, 1000), "storm": (2, 48)}  # quick, and all; on a still and a moving grid


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")
    parser.addoption("--schedules", type=int, help="how many fault schedules to run")
    parser.addoption("--storms", type=int, help="how many of them to run on a grid that moves")


def pytest_report_header(config):
    if not config.getoption("--all"):
        return "slow tests: left out, except in files that are named (--all runs them)"
    return None


def seeds(quick, total):
    return [pytest.param(n, marks=[pytest.mark.slow] * (n >= quick)) for n in range(total)]


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", seeds(*marker.args))
    for name in STORMS.keys() & metafunc.fixturenames:
        count = metafunc.config.getoption(f"--{name}s")
        metafunc.parametrize(name, seeds(*STORMS[name]) if count is None else range(count))


def is_slow(item):
    return any(
        not marker.kwargs
        or any(item.callspec.params[name] in values for name, values in marker.kwargs.items())
        for marker in item.iter_markers("slow")
    )


@pytest.hookimpl(tryfirst=True)  # ahead of -m
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "any_broker" in item.fixturenames:
            item.add_marker("any_broker")
    if config.getoption("--all"):
        return
    here = config.invocation_params.dir
    named = {(here / argument.partition("::")[0]).resolve() for argument in config.args}
    kept, left_out = [], []
    for item in items:
        wanted = not is_slow(item) or item.path.resolve() in named
        (kept if wanted else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A test that lacks something skips. CI must lack nothing but ../shared."""
    report = yield
    error = call.excinfo.value if call.excinfo else None
    if isinstance(error, Missing):
        path, line, _ = item.reportinfo()
        report.outcome, report.longrepr = "skipped", (str(path), line + 1, str(error))
    if not isinstance(error, NoSharedData) and not hasattr(report, "wasxfail"):
        refuse_a_skip_in_ci(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    refuse_a_skip_in_ci(report)
    return report


def refuse_a_skip_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI may not skip this: {report.longrepr[2]}"


@pytest.fixture(autouse=True)
def own_log():
    """Keep the level and the handler that a command's `main` sets from reaching the next test."""
    with unconfigured_log():
        yield


@contextlib.asynccontextmanager
async def running(engine):
    """On a free loopback port, and for one test."""
    if engine == "mosquitto":
        program("mosquitto")
    broker = await LocalBroker.start(engine)
    try:
        yield broker
    finally:
        await broker.stop()


@pytest.fixture(params=["mosquitto", "embedded"])
async def broker(request):
    """Each engine in turn."""
    async with running(request.param) as started:
        yield started


@pytest.fixture
async def mosquitto():
    async with running("mosquitto") as started:
        yield started


@pytest.fixture
async def any_broker():
    """The engine that a user of this computer would get."""
    async with running("auto") as started:
        yield started
