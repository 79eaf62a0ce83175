"""What provisioning owes to Windows, as far as another system can show it."""

import json
import shutil
import sys

import pytest

from edgebp.errors import InputError
from edgebp.provision.devices import check_name
from harness.commands import run
from harness.needs import ROOT
from tests.provision.test_provision import ASSIGNMENT, again, contents

# It ends the run at any file of the fleet's that is opened to write text.
NO_TEXT_MODE = """
import io, sys
from edgebp.cli import main

def binary_only(file, mode="r", *args, real=io.open, **options):
    assert "b" in mode or mode == "r" or "fleet" not in str(file), file
    return real(file, mode, *args, **options)

io.open = __builtins__.open = binary_only
sys.exit(main())
"""


def test_nothing_written_depends_on_the_systems_encoding_or_line_ends(tmp_path):
    strict = "-X", "warn_default_encoding", "-W", "error::EncodingWarning"
    options = "--out", tmp_path / "fleet", "--assign", ASSIGNMENT, "--grid-name", "Łódź"
    run(sys.executable, *strict, "-c", NO_TEXT_MODE, "provision", "ieee14", *options)
    written = contents(tmp_path / "fleet")
    assert "Łódź".encode() in written["broker/acl"]
    assert [name for name, content in written.items() if b"\r" in content] == []


def test_a_run_on_windows_is_repeated_elsewhere(tmp_path, capsys):
    inputs = shutil.copytree(ROOT / "examples", tmp_path / "inputs")
    assert again(tmp_path / "fleet", "ieee14", "--assign", inputs / ASSIGNMENT.name) == 0
    record = json.loads((path := tmp_path / "fleet/authority/order.json").read_text())
    record["folder"] = r"C:\Users\Ola\fleet"
    record["order"]["assignment"] = r"C:\Users\Ola\inputs\assignment.toml"
    path.write_text(json.dumps(record))
    assert again(tmp_path / "fleet") == 0
    assert capsys.readouterr().out.endswith("Nothing has changed.\n")


@pytest.mark.parametrize("name", ["aux", "COM1", "nul.2"])
def test_the_name_of_a_device_file_is_refused_only_on_windows(name, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    check_name(name, [])
    monkeypatch.setattr(sys, "platform", "win32")
    check_name("auxiliary", [])
    with pytest.raises(InputError, match=f"Windows allows no folder named {name}"):
        check_name(name, [])
