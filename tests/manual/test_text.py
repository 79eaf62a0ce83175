"""What the manual says apart from its commands: its tables, files, links and length."""

import argparse
import importlib
import json
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec

import pytest

import edgebp
from edgebp.cli import COMMANDS
from edgebp.quality.verdict import Cause, Reason, sentences
from edgebp.runtime.config import load_config
from harness.commands import PATIENCE_S, call, call_json
from harness.needs import ROOT
from tests.manual.page import DOCS, PAGES, blocks, text_of

EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def examples(language):
    return [pytest.param(text, id=p.name) for p in PAGES for text, _ in blocks(p, language)]


def parsers():
    for name in COMMANDS:
        parser = argparse.ArgumentParser(name, add_help=False)
        importlib.import_module(f"edgebp.cli.{name}").configure(parser)
        yield name, [action for action in parser._actions if action.help != argparse.SUPPRESS]


def test_the_table_of_commands_is_what_they_take():
    rows = re.findall(r"^\| (`.*`) \|(.*?)\| (.*) \|$", text_of("commands.md"), re.M)
    usages = {spelt.strip("`") for spelt, takers, _ in rows if not takers.strip()}
    listed = {
        (command, flag): (argument, meaning)
        for spelt, takers, meaning in rows
        for command in re.findall(r"\w+", takers)
        for flag, argument in re.findall(r"`(-[\w-]+) ?(.*?)`", spelt)
    }
    for command, actions in parsers():
        arguments = (a for a in actions if not a.option_strings)
        words = (f"[{a.metavar}]" if a.nargs == "?" else a.metavar for a in arguments)
        usages.remove(" ".join([command, *words]))
        for action, flag in ((each, flag) for each in actions for flag in each.option_strings):
            argument, meaning = listed.pop((command, flag))
            assert bool(argument) == (action.nargs != 0), flag
            assert argument.startswith("[") == (action.nargs in ("?", "*")), flag
            if action.choices:
                assert argument == f"{{{','.join(map(str, action.choices))}}}"
            # `provision` has no defaults of its own, so that it can tell what was given.
            if (said := re.search(r"default: (\w+)", meaning)) and action.default not in (
                None,
                True,
            ):
                assert said[1] == str(action.default).removesuffix(".0"), flag
    assert not usages and not listed


def test_every_option_and_module_that_a_page_names_exists():
    flags = {flag for _, actions in parsers() for each in actions for flag in each.option_strings}
    scripts = "deploy/install.sh", "deploy/kit.sh", "check", "tests/conftest.py"
    flags |= {*re.findall(r"--\w+", "".join((ROOT / each).read_text() for each in scripts))}
    for page in PAGES:
        prose = re.sub(r"^```.*?^```", "", text_of(page), flags=re.M | re.S)
        assert set(re.findall(r"[` ](--[a-z-]+)", prose)) <= {*flags, "--help"}, page
        for module in re.findall(r"`((?:harness|benchmarks)\.\w+)`", prose):
            assert find_spec(module), module
        for path in re.findall(r"`((?:\w+/)+(?:[\w-]+\.(?:py|sh|csv|yml|json))?)`", prose):
            in_source = (ROOT / path).exists() or (ROOT / "edgebp" / path).exists()
            assert in_source or page.name == "fleet.md", path  # which names a bundle's folders


def test_the_api_page_has_all_that_is_exported():
    named = set(re.findall(r"\w+", text_of("reference/api.md")))
    assert set(edgebp.__all__) - named == set()


def test_each_reason_is_explained_under_its_verdict():
    tables = dict(re.findall(r"^With `?(\w+).*\n\n((?:\|.*\n)+)", text_of("verdicts.md"), re.M))
    for cause in Cause:
        places = {Cause.DEAF_TO: ("bus4", "bus5"), Cause.SUSPECTED_TRIP: ("6-13",)}
        places = places.get(cause, (4,) if "{buses}" in cause.words else ("bus4",))
        (sentence,) = sentences([Reason(cause, places)])
        assert f"| {sentence} |" in tables[cause.verdict.replace("good", "any")]


@pytest.mark.parametrize("text", examples("toml"))
def test_scenarios_assignments_and_configurations_load(text, tmp_path):
    keys, path = tomllib.loads(text), tmp_path / "example.toml"
    shutil.copy(ROOT / "examples/scada-points.csv", tmp_path)
    path.write_text(text)
    if "meters" in keys:
        assert call_json("emulate", "--simulate", "--agents", 3, "--scenario", path)["buses"]
    elif "substations" in keys:
        call("provision", "ieee14", "--passwords", "--assign", path, "--out", tmp_path / "fleet")
        config = load_config(tmp_path / "fleet/north/agent.toml")
        assert config.sources or config.outputs[0].points
    else:
        path.write_text(text if "name" in keys else f'name = "bus4"\ngrid = "ieee14"\n{text}')
        assert json.loads(call("plan", path).stdout)["links"]


@pytest.mark.parametrize("text", examples("csv"))
def test_files_of_readings_load(text, tmp_path):
    (path := tmp_path / "example.csv").write_text(text)
    assert len(edgebp.read_readings(path, edgebp.load_grid("ieee14"))) == text.count("\n") - 1


@pytest.mark.slow
def test_the_figure_of_an_event_is_drawn(tmp_path):
    command = sys.executable, "-m", "benchmarks.event_figure", "--out", tmp_path / "event.png"
    subprocess.run(command, cwd=ROOT, check=True, timeout=PATIENCE_S)
    assert (tmp_path / "event.png").stat().st_size


@EACH_PAGE
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", text_of(page)):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.M)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, target


def test_the_source_names_only_pages_that_exist():
    folders = "edgebp", "harness", "benchmarks", "deploy", "examples", "broker", "tests"
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.*")):
        if path.suffix in (".py", ".toml", ".conf", ".sh") and "release" not in path.parts[-2:]:
            for name in re.findall(r"docs/([\w/-]+\.md)", path.read_text("utf-8", "replace")):
                assert (DOCS / name).exists(), (path, name)


@EACH_PAGE
def test_one_page_speaks_of_earlier_releases(page):
    text = text_of(page).replace("bus4 runs an older release", "")  # which is a verdict's reason
    found = re.search(r"fb43608|fbb39b8|(earlier|older) (release|agent)", text, re.I)
    assert bool(found) == (page.name == "upgrading.md"), found


def test_the_manual_stays_short():
    assert sum(len(text_of(page).split()) for page in PAGES) < 40_000
