"""`edgebp watch` on real fleets, without a browser."""

import asyncio
import re
import signal
import socket
import time
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest

from edgebp.cli import main
from edgebp.formats.readings import read_readings
from edgebp.monitor.dashboard.server import serving
from edgebp.runtime.broker import free_port
from harness.commands import EDGEBP, background, edgebp, emulation, line_matching, wait_until
from harness.needs import ROOT
from harness.provisioned import ProvisionedFleet, config_of, provision
from harness.watching import DIRECT, get, state_when, watch
from tests.monitor.watched import Watcher, all_live


@pytest.mark.slow
def test_it_needs_only_the_broker_even_for_a_grid_that_is_not_built_in(tmp_path):
    grid = tmp_path / "my grid.m"
    grid.write_bytes((ROOT / "edgebp/formats/grids/builtin/ieee14.m").read_bytes())
    with (
        emulation(grid, "--agents", 2, "--scenario", "none") as (_, address),
        watch("--broker", address) as (process, url),
        background(*EDGEBP, "watch", "--broker", address, "--terminal") as terminal,
    ):
        state = state_when(url, lambda state: all_live(state) and len(state["branches"]) == 20)
        assert (state["grid"], state["notices"], len(state["buses"])) == ("my grid", [], 14)
        assert 'edgebp_agent_up{agent="area2",grid="my grid"} 1.0' in get(f"{url}metrics")
        for way in "sent", "received":
            series = rf'edgebp_agent_{way}_bytes_total{{agent="area2",grid="my grid"}} [1-9]'
            wait_until(lambda series=series: re.search(series, get(f"{url}metrics")))
        line_matching(terminal.stdout, "2 of 2 agents online, 1 of 14 buses observable")
        for each in process, terminal:
            each.terminate()
            assert each.wait() == 0 and "Traceback" not in each.stderr.read()


@pytest.mark.slow
def test_a_watcher_that_is_held_up_does_not_call_healthy_agents_silent():
    with (
        emulation("--agents", 4, "--scenario", "live") as (_, address),
        watch("--broker", address) as (process, url),
    ):
        stopped_at = state_when(url, all_live)["time"]
        process.send_signal(signal.SIGSTOP)
        wait_until(lambda: time.time() > stopped_at + 5)  # for longer than five heartbeats
        process.send_signal(signal.SIGCONT)
        state_when(url, lambda state: state["time"] > stopped_at + 6 and all_live(state))
        assert "silent" not in get(f"{url}events.json")


async def test_it_reads_a_secured_fleet_with_the_monitors_credentials(tmp_path):
    assignment = tmp_path / "assignment.toml"
    assignment.write_text(
        f'version = 1\nmonitors = ["wall"]\n[substations.all]\nbuses = {list(range(1, 15))}\n'
    )
    folder = provision(tmp_path / "fleet", "--assign", assignment)
    async with ProvisionedFleet(folder) as fleet:
        await fleet.start()
        with watch("--config", config_of(folder, "wall@monitor")) as (_, url):
            await fleet.feed(read_readings(ROOT / "examples/bad-reading.csv", fleet.plan.grid))
            state = await asyncio.to_thread(
                state_when, url, lambda s: all_live(s) and s["bad_data"]
            )
    assert not state["notices"]
    assert state["bad_data"][0]["age_s"] is not None
    scores = [entry["normalized_residual"] for entry in state["bad_data"]]
    assert len(scores) > 1 and scores == sorted(scores, reverse=True)


@pytest.mark.slow
def test_the_server_guards_itself_and_outlasts_a_missing_broker_and_a_stalled_browser():
    with watch("--broker", f"127.0.0.1:{free_port()}", "--grid", "ieee118") as (process, url):
        address = urlsplit(url)
        assert address.hostname == "127.0.0.1"
        line_matching(process.stderr, "warning: No connection to the broker")
        with DIRECT.open(url) as response:
            assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        assert get(url, Host=f"localhost:{address.port}")
        with pytest.raises(HTTPError, match="403"):
            get(f"{url}state.json", Host="rebound.example")
        with pytest.raises(HTTPError, match="404"):
            get(f"{url}page/detail/999")

        with socket.create_connection((address.hostname, address.port)) as stalled:
            stalled.sendall(b"GET /state.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 500)
            began = state_when(url, bool)["time"]
            assert state_when(url, lambda state: state["time"] > began + 1)
        assert (
            "already in use"
            in edgebp(
                "watch", "--port", address.port, "--broker", f"127.0.0.1:{free_port()}", status=1
            ).stderr
        )


async def test_while_its_loop_is_held_up_it_serves_the_page_but_no_state_that_would_look_live():
    async with serving(Watcher()) as page:
        url = page.url
        assert "<title>edgebp</title>" in get(url)  # which blocks the loop
        for path in ("state.json", "metrics", "page/state"):
            with pytest.raises(TimeoutError):
                DIRECT.open(url + path, timeout=0.2)
        assert '"verdict"' in await asyncio.to_thread(get, f"{url}state.json")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("watch --grid absent.m", "no such file"),
        ("watch --grid ieee14 --config monitor.toml", "not allowed with"),
        ("watch --terminal --port 1", "serves nothing"),
        ("watch --voltage-limits 1.1 0.9", "the lower limit first"),
        ("watch --port 70000", "from 0 to 65535"),
        ("watch --store-size 1GB", "needs --store"),
        ("watch --store a.db --store-size 500", "must be like 200MB"),
        ("watch --store a.db --store-size 10kB", "from 1MB"),
        ("watch --store a.csv", "end the name in .db"),
        ("watch --store absent/a.db", "cannot write it: No such file"),
        ("watch --store /dev/null", "must be a plain file"),
        ("watch --store a.out --log a.out", "a file of its own"),
        ("emulate --watch --simulate", "--simulate has none"),
    ],
)
def test_bad_input(words, complaint, capsys):
    assert main(words.split()) == 2
    assert complaint in capsys.readouterr().err
