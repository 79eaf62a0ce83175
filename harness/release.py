"""The released edgebp, taken from git's history and run beside today's.

It is pure Python, so unpacking it installs it. It runs on the libraries of this environment, which
has today's edgebp too, so every process checks which of the two it has imported.
"""

import asyncio
import compileall
import functools
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from edgebp.runtime.children import Child
from harness import commands
from harness.needs import ROOT, need, program

COMMIT = "fb436087e0d57350c05357560db58ef6c74f0f13"

_PREAMBLE = """\
import sys
sys.path.insert(0, {home!r})
import edgebp
assert edgebp.__path__ == [{package!r}], f"this is not the release: {{edgebp.__path__}}"
"""
_MAIN = "from edgebp.cli import main; sys.exit(main())"


@functools.cache
def home():
    """The release's whole tree, with its docs and examples. It is unpacked on first use."""
    folder = ROOT / "build" / f"release-{COMMIT[:7]}"
    if not folder.is_dir():
        command = program("git"), "-C", ROOT, "archive", "--format=zip", COMMIT
        archive = subprocess.run(command, capture_output=True)
        need(archive.returncode == 0, f"git's history, back to {COMMIT[:7]}")
        folder.parent.mkdir(exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=folder.parent))
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(partial)
        compileall.compile_dir(partial / "edgebp", quiet=1, ddir=folder / "edgebp")
        try:
            partial.rename(folder)
        except OSError:
            shutil.rmtree(partial)
            if not folder.is_dir():  # or else another process was first
                raise
    return folder


def python(source):
    """The command that runs this Python source against the release."""
    preamble = _PREAMBLE.format(home=str(home()), package=str(home() / "edgebp"))
    return [sys.executable, "-P", "-c", preamble + source]


def command():
    """The release's `edgebp`, to which arguments may be added."""
    return python(_MAIN)


def edgebp(*args, **options):
    return commands.run(*command(), *args, **options)


async def start(*args):
    """As `Child.start`, which only ever starts its own version."""
    process = await asyncio.create_subprocess_exec(
        *command(),
        *args,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"EDGEBP_SUPERVISED": "1"},
        start_new_session=True,
    )
    return Child(process, " ".join(["the released edgebp", *args]))
