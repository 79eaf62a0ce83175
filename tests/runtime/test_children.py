import asyncio
import contextlib
import os
import signal
import sys

import psutil
import pytest

from edgebp.errors import EdgebpError
from edgebp.runtime.children import Child, announce_ready, follow_parent
from harness.needs import program

# Stands in for `python -P -m edgebp`, so that a child can be any few lines of Python.
INTERPRETER = f"""#!/bin/sh
exec "{sys.executable}" -c "import os, signal, sys, time
from edgebp.runtime import children
from edgebp.runtime.children import announce_ready, follow_parent
$4"
"""

PARENT = """
import asyncio, sys
from edgebp.runtime.children import Child

async def main():
    sys.executable = sys.argv[1]
    child = await Child.start(*sys.argv[2:])
    await child.ready()
    print(child.pid, flush=True)
    await child.wait()

asyncio.run(main())
"""


@pytest.fixture
def interpreter(tmp_path):
    path = tmp_path / "python"
    path.write_text(INTERPRETER)
    path.chmod(0o755)
    return str(path)


@pytest.fixture
async def script(interpreter, monkeypatch):
    """Starts a Child that runs the given code."""
    monkeypatch.setattr(sys, "executable", interpreter)
    async with contextlib.AsyncExitStack() as stack:

        async def start(code):
            child = await Child.start(code)
            stack.push_async_callback(child.stop)
            return child

        yield start


@contextlib.asynccontextmanager
async def family(*args):
    """A parent process, and all its descendants once its Child is ready."""
    parent = await asyncio.create_subprocess_exec(
        sys.executable, "-c", PARENT, *args, stdout=asyncio.subprocess.PIPE
    )
    descendants = []
    try:
        assert await parent.stdout.readline()
        descendants = psutil.Process(parent.pid).children(recursive=True)
        yield parent, descendants
    finally:
        for process in [parent, *descendants]:
            with contextlib.suppress(ProcessLookupError, psutil.NoSuchProcess):
                process.kill()
        await parent.wait()


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


async def eventually(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)
    return True


async def test_the_working_folder_cannot_shadow_the_package(tmp_path, monkeypatch):
    (tmp_path / "edgebp.py").write_text("raise SystemExit(9)")
    monkeypatch.chdir(tmp_path)
    assert await (await Child.start("--version")).wait() == 0


async def test_a_child_that_fails_to_start_says_why(capfd):
    child = await Child.start("nonsense")
    with pytest.raises(EdgebpError, match="`edgebp nonsense` exited with status 2 before"):
        await child.ready()
    assert "invalid choice" in capfd.readouterr().err


async def test_a_child_has_its_own_session_and_one_blas_thread(script, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    child = await script("announce_ready(wait_for_release=True)")
    await child.ready()
    assert os.getsid(child.pid) == child.pid
    assert psutil.Process(child.pid).environ()["OPENBLAS_NUM_THREADS"] == "1"


async def test_the_gate_holds_a_child_until_it_is_released(script):
    code = "announce_ready(wait_for_release=True); sys.exit(7)"
    held, released = await script(code), await script(code)
    await held.ready()
    await held.ready()
    released.release()  # Early, which counts too.
    assert await released.wait() == 7
    assert alive(psutil.Process(held.pid))
    held.release()
    assert await held.wait() == 7


async def test_printing_neither_blocks_a_child_nor_reaches_the_parent(script, capfd):
    child = await script("follow_parent(); print('x' * 10**6, flush=True); announce_ready()")
    await child.ready()
    assert await child.wait() == 0
    assert capfd.readouterr().out == ""


async def test_stop_reaches_a_suspended_child_and_can_be_repeated(script):
    child = await script("announce_ready(wait_for_release=True)")
    await child.ready()
    os.kill(child.pid, signal.SIGSTOP)
    await child.stop(grace_s=20)
    await child.stop()
    child.kill()
    child.release()
    assert await child.wait() == -signal.SIGTERM


async def test_stop_insists(script):
    child = await script(
        "signal.signal(signal.SIGTERM, signal.SIG_IGN); announce_ready(wait_for_release=True)"
    )
    await child.ready()
    await child.stop(grace_s=0.05)
    assert await child.wait() == -signal.SIGKILL


async def test_kill_takes_the_whole_group(script):
    child = await script("follow_parent(); os.fork() and announce_ready(); time.sleep(60)")
    await child.ready()
    (grandchild,) = psutil.Process(child.pid).children()
    child.kill()
    assert await eventually(lambda: not alive(grandchild))


@pytest.mark.parametrize("engine", ["mosquitto", "embedded"])
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_nothing_outlives_the_parent(engine, ending, tmp_path, monkeypatch):
    if engine == "mosquitto":
        program("mosquitto")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    async with family(sys.executable, "broker", "--port=0", f"--engine={engine}") as (parent, rest):
        assert len(rest) == (2 if engine == "mosquitto" else 1)
        parent.send_signal(ending)
        assert await eventually(lambda: not any(map(alive, rest)))
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a death signal")
async def test_a_suspended_child_dies_with_its_parent(interpreter):
    async with family(interpreter, "announce_ready(); time.sleep(60)") as (parent, (child,)):
        child.suspend()
        await eventually(lambda: child.status() == psutil.STATUS_STOPPED)
        parent.kill()
        assert await eventually(lambda: not alive(child))


async def test_the_lifeline_alone_ends_a_child_and_its_subprocesses(interpreter):
    code = (
        "children.death_signal = lambda: None; follow_parent();"
        "os.fork() and announce_ready(); time.sleep(60)"
    )
    async with family(interpreter, code) as (parent, rest):
        assert len(rest) == 2
        parent.kill()
        assert await eventually(lambda: not any(map(alive, rest)))


def test_an_unsupervised_process_is_left_alone(capfd):
    follow_parent()
    announce_ready(wait_for_release=True)
    print("still here")
    assert capfd.readouterr().out == "still here\n"
