"""Real brokers, each on a free loopback port and for one test."""

import contextlib

import pytest

from edgebp.runtime.broker import LocalBroker
from harness.needs import program


def pytest_addoption(parser):
    parser.addoption("--schedules", type=int, default=1000, help="how many fault schedules to run")


def pytest_generate_tests(metafunc):
    if "schedule" in metafunc.fixturenames:
        metafunc.parametrize("schedule", range(metafunc.config.getoption("--schedules")))


@contextlib.asynccontextmanager
async def running(engine):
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
