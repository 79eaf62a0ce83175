import shutil

import pytest

from edgebp.cli import main
from harness.needs import reference_case
from harness.release import FIRST, SECOND

DC_HISTORY = "kind,bus,to_bus,value,std\ninjection,3,,-90,5\nflow,1,2,140,\nangle,9,,-15,2\n"
AC_HISTORY = DC_HISTORY + "voltage,4,,1.01,0.02\nq_injection,9,,-15,4\nq_flow,2,3,3,\n"


@pytest.fixture(params=[FIRST, pytest.param(SECOND, marks=pytest.mark.slow)], ids=str)
def release(request):
    """Each release in turn. A test that parametrizes `release` itself chooses which are slow."""
    return request.param


@pytest.fixture
def folder(release, tmp_path, monkeypatch):
    """The working folder of one of the release's users."""
    for name in ("examples", "nodes"):
        shutil.copytree(release.home() / name, tmp_path / name)
    shutil.copytree(reference_case("awkward"), tmp_path / "awkward")
    (tmp_path / "dc.csv").write_text(DC_HISTORY)
    (tmp_path / "ac.csv").write_text(AC_HISTORY)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def today(capsys):
    """Run today's command, which must succeed, and return what it prints."""

    def output(*args):
        capsys.readouterr()
        assert main(list(map(str, args))) == 0
        return capsys.readouterr().out

    return output
