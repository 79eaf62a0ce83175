"""A diagnosis, and the rest after it, outlast neither the conflict nor the watcher."""

import asyncio
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from edgebp.monitor.dashboard import live
from edgebp.quality.diagnosis.window import Window
from harness.cases import scada
from harness.commands import until
from harness.fleets import RealFleet

AREAS = {"west": list(range(1, 6)), "east": list(range(6, 15))}


@pytest.fixture
async def conflict(any_broker, tmp_path):
    """A watcher of a fleet with one wrong meter, and a function that mends the meter."""
    async with RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet:
        await fleet.start(*AREAS)
        first, *others = scada(fleet.grid)
        await fleet.send([replace(first, value=first.value + 50), *others])
        board = live.Dashboard(fleet.listeners[0].view)
        await until(lambda: fleet.settled() and board.checker.round(time.monotonic())().diagnosis)
        yield board, lambda: fleet.send([first])


@pytest.fixture
def endless(conflict, monkeypatch):
    """Makes each diagnosis go on fitting until it gives up, or the test is over."""
    seen = SimpleNamespace(begun=False, given_up=False)
    fit, over = Window.fit, threading.Event()

    def again_and_again(*args):
        seen.begun = True
        try:
            while not over.wait(0.01):
                fit(*args)
        finally:
            seen.given_up = not over.is_set()
        return fit(*args)

    monkeypatch.setattr(Window, "fit", again_and_again)
    yield seen
    over.set()


async def test_a_diagnosis_is_given_up_once_the_conflict_has_passed(conflict, endless):
    board, mend = conflict
    checking = asyncio.create_task(board._check_and_rest())
    await until(lambda: endless.begun)
    await mend()
    await until(checking.done)
    await checking
    assert endless.given_up and board.found.diagnosis == ()


async def test_a_diagnosis_is_given_up_when_the_watcher_ends(conflict, endless):
    checking = asyncio.create_task(conflict[0]._keep_checking())
    await until(lambda: endless.begun)
    checking.cancel()
    await until(lambda: endless.given_up)
    assert checking.cancelled()


async def test_a_mended_meter_is_not_blamed_through_a_long_rest(conflict, monkeypatch):
    monkeypatch.setattr(live, "CHECK_REST", 1e9)
    board, mend = conflict
    checking = asyncio.create_task(board._keep_checking())
    await until(lambda: board.found.diagnosis)
    assert board.found.diagnosis[0].cause == "meter"
    await mend()
    await until(lambda: not board.found.diagnosis)
    checking.cancel()
