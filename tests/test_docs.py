"""The examples in the docs run as they stand, but for a free port in place of MQTT's usual one.

`documented.py` has what each page's commands must print.
"""

import asyncio
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from edgebp.quality.verdict import Cause, Reason, sentences
from edgebp.runtime.broker import free_port
from harness.commands import EDGEBP, PATIENCE_S, background, edgebp, line_matching, listening, until
from harness.needs import ROOT, program
from tests.documented import EXPECTED

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
# Pages whose commands run until they are stopped, or need devices, have tests of their own.
FINISHING = re.compile(
    r"edgebp ((advise|calibrate|convert|estimate|export|plan|provision) "
    r"|emulate .*--(simulate|duration))"
)
READERS_FILES = {  # names that stand for the reader's own
    "model.zip": "cgmes_zip_of_zips/grid.zip",
    "north.raw": "raw_node_breaker_open/grid.raw",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def examples(language):
    return [pytest.param(p, id=p.name) for p in PAGES if blocks(p, language)]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    for folder in ("examples", "nodes"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copytree(ROOT / "examples/valley/day2", tmp_path / "valley")  # as the tutorial does
    shutil.copytree(ROOT / "examples/feeder", tmp_path / "feeder")
    for name, sample in READERS_FILES.items():
        shutil.copy(ROOT / "tests/data/grids" / sample, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    lines = [line.replace("./run estimate", "edgebp estimate") for line in lines]
    return [shlex.split(line, comments=True) for line in lines if FINISHING.match(line)]


def quoted_output(page, command):
    """The plain block that follows the command's own, if there is one."""
    text = page.read_text(encoding="utf-8").replace("\\\n", "")
    pairs = re.findall(r"^(edgebp .*)\n```\n\n```\n((?:.*\n)*?)```", text, re.M)
    return "".join(quoted for line, quoted in pairs if shlex.split(line) == command)


@pytest.mark.slow(
    page=[DOCS / "scenarios.md", DOCS / "ac.md", DOCS / "verdicts.md", DOCS / "your-own-grid.md"]
)
@pytest.mark.slow(page=[DOCS / "limits.md", DOCS / "feeder.md", DOCS / "exports.md"])
@pytest.mark.slow(page=[DOCS / "traffic.md", DOCS / "store.md", DOCS / "studies.md"])
@pytest.mark.parametrize("page", [pytest.param(p, id=p.name) for p in PAGES if commands(p)])
def test_commands_print_what_their_page_says(page, clone):
    for command in commands(DOCS / "security.md")[:1] * (page.name == "changing.md"):
        edgebp(*command[1:])  # makes its fleet
    outputs = [edgebp(*command[1:]).stdout for command in commands(page)]
    for command, output in zip(commands(page), outputs, strict=True):
        assert quoted_output(page, command) in output
    EXPECTED[page.name](*outputs)


def test_the_readme_quotes_the_papers_first_experiment():
    """In simulated time, whose samples come earlier. The tests of `emulate` play it for real."""
    (quoted,) = re.findall(r"\n\n```\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.S)
    printed = edgebp("emulate", "--simulate", "--duration", 2).stdout
    for line in quoted.splitlines():
        assert line.partition(" s  ")[2] + "\n" in printed


@pytest.mark.slow(page=[DOCS / "grids.md", DOCS / "limits.md", DOCS / "studies.md"])
@pytest.mark.parametrize("page", examples("python"))
async def test_python_runs(page, clone, any_broker):
    config = clone / "nodes/bus4.toml"
    config.write_text(config.read_text().replace("mqtt://127.0.0.1:1883", str(any_broker.address)))
    script = "\n".join(blocks(page, "python"))
    done = await asyncio.to_thread(
        subprocess.run, [sys.executable, "-c", script], capture_output=True, timeout=PATIENCE_S
    )
    assert done.returncode == 0, done.stderr.decode()
    if page.name == "studies.md":
        assert done.stdout.decode().splitlines() == blocks(page, "text")[0].splitlines()
    if "AgentService" in script:
        (angle,) = re.findall(rb"{'bus': 4, 'name': None, 'angle_deg': (\S+),", done.stdout)
        assert float(angle) == pytest.approx(-10.5, abs=1e-9)


@pytest.mark.slow(page=[DOCS / "scenarios.md"])
@pytest.mark.parametrize("page", examples("toml"))
def test_scenarios_and_configurations_load(page, clone):
    for text in blocks(page, "toml"):
        keys, path = tomllib.loads(text), clone / "example.toml"
        if keys.keys() & {"meters", "faults"}:
            path.write_text(text)
            play = "emulate", "--simulate", "--agents", 3, "--json", "--scenario", path
            assert json.loads(edgebp(*play).stdout)
        else:
            path.write_text(text if "name" in keys else f'name = "bus4"\ngrid = "ieee14"\n{text}')
            assert json.loads(edgebp("plan", path).stdout)["links"]


@pytest.mark.parametrize("page", examples("csv"))
def test_csv_files_load(page, clone):
    for text in blocks(page, "csv"):
        (clone / "example.csv").write_text(text)
        history = ("examples/readings.csv", "--history") * (page.name == "ageing.md")
        assert "angle (deg)" in edgebp("estimate", "ieee14", *history, "example.csv").stdout


@pytest.mark.slow
async def test_getting_started_sends_a_reading():
    port = str(free_port())
    lines = "".join(blocks(ROOT / "docs/getting-started.md", "sh")).replace("\\\n", "")

    def words(start):
        (line,) = re.findall(f"^{start}.*", lines.replace("1883", port), re.M)
        return shlex.split(line.rstrip("&"), comments=True)[1:]

    publish = program("mosquitto_pub"), "-p", port, *words("mosquitto_pub")
    with background(*EDGEBP, *words("edgebp broker"), "--port", port) as broker:
        address = line_matching(broker.stdout, r"mqtt://\S+")[0]
        with background(*EDGEBP, *words("edgebp emulate --scenario none")) as fleet:
            line_matching(fleet.stdout, "14 of 14 agents online")
            async with listening(address) as (_, latest):
                subprocess.run(publish, check=True)
                await until(lambda: latest["estimate"].get("bus2", {}).get("oldest_reading_s"))
                assert latest["estimate"]["bus2"]["buses"][0]["observable"]
            tap = edgebp(*words("edgebp tap --channel"), "--broker", address)
            assert len(tap.stdout.splitlines()) == 5


def test_each_reason_is_explained_under_its_verdict():
    page = (DOCS / "verdicts.md").read_text(encoding="utf-8")
    tables = dict(re.findall(r"^With `?(\w+).*\n\n((?:\|.*\n)+)", page, re.M))
    for cause in Cause:
        places = {Cause.DEAF_TO: ("bus4", "bus5"), Cause.SUSPECTED_TRIP: ("6-13",)}
        places = places.get(cause, (4,) if "{buses}" in cause.words else ("bus4",))
        (sentence,) = sentences([Reason(cause, places)])
        assert f"| {sentence} |" in tables[cause.verdict.replace("good", "any")]


@pytest.mark.slow
def test_the_figure_of_an_event_is_drawn(tmp_path):
    command = sys.executable, "-m", "benchmarks.event_figure", "--out", tmp_path / "event.png"
    subprocess.run(command, cwd=ROOT, check=True, timeout=PATIENCE_S)
    assert (tmp_path / "event.png").stat().st_size


@pytest.mark.parametrize("page", [pytest.param(p, id=p.name) for p in PAGES])
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, target
