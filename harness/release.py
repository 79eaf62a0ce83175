"""The releases of edgebp, taken from git's history and run beside today's.

Each is unpacked into build/, where its kernel is compiled from its own sources. It runs on the
libraries of this environment, which has today's edgebp too, so every process checks which edgebp
and which kernel it has imported.

A test in tests/release that takes `release` runs once for each. Elsewhere, import `FIRST` or
`SECOND`. `await fleet.start("bus4", release=release)` starts one of its agents in a `RealFleet` or
a `ProvisionedFleet`, and `release.edgebp("estimate", ...)` runs its command. No release has a
store, so tests/data/version-1.db stands for one, and must never be written anew.
"""

import ast
import asyncio
import compileall
import functools
import io
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

from edgebp.runtime.children import Child
from harness import commands
from harness.needs import ROOT, need, program

KERNEL = "edgebp/kernel/compiled.abi3.so"

_PREAMBLE = """\
import os, sys
sys.path.insert(0, {home!r})
import edgebp
assert edgebp.__path__ == [{package!r}], f"this is not the release: {{edgebp.__path__}}"
"""
# PYTHONPATH is for the processes that the release starts itself.
_ON_ITS_KERNEL = """\
os.environ.update(EDGEBP_KERNEL="c", PYTHONPATH={home!r})
from edgebp import kernel
assert kernel.NAME == "c" and kernel.compiled.__file__ == {kernel!r}, "this is not its kernel"
"""
_MAIN = "from edgebp.cli import main; sys.exit(main())"


@dataclass(frozen=True)
class Release:
    commit: str
    has_kernel: bool

    def __str__(self):
        return self.commit[:7]

    def home(self):
        """Return the release's whole tree, with its docs and examples."""
        return _installed(self)

    def python(self, source):
        """Return the command that runs this Python source against the release."""
        home, preamble = self.home(), _PREAMBLE + _ON_ITS_KERNEL * self.has_kernel
        paths = {"home": str(home), "package": str(home / "edgebp"), "kernel": str(home / KERNEL)}
        return [sys.executable, "-P", "-c", preamble.format(**paths) + source]

    def command(self):
        """Return the release's `edgebp`, to which arguments may be added."""
        return self.python(_MAIN)

    def edgebp(self, *args, **options):
        return commands.run(*self.command(), *args, **options)

    async def start(self, *args):
        """Start one of its commands as `Child.start` does, which knows only its own version."""
        process = await asyncio.create_subprocess_exec(
            *self.command(),
            *args,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"EDGEBP_SUPERVISED": "1"},
            start_new_session=True,
        )
        return Child(process, " ".join([f"edgebp {self}", *args]))


FIRST = Release("fb436087e0d57350c05357560db58ef6c74f0f13", has_kernel=False)
SECOND = Release("fbb39b8503136628f8c5f5379f646563b538b8e1", has_kernel=True)
RELEASES = FIRST, SECOND


@functools.cache
def _installed(release):
    folder = ROOT / "build" / f"release-{release}"
    if not folder.is_dir():
        command = program("git"), "-C", ROOT, "archive", "--format=zip", release.commit
        archive = subprocess.run(command, capture_output=True)
        need(archive.returncode == 0, f"git's history, back to {release}")
        folder.parent.mkdir(exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=folder.parent))
        try:
            zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(partial)
            if release.has_kernel:
                _compile_kernel(partial)
            compileall.compile_dir(partial / "edgebp", quiet=1, ddir=folder / "edgebp")
            partial.rename(folder)
        except OSError:
            if not folder.is_dir():  # or else another process was first
                raise
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return folder


def _compile_kernel(home):
    """Compile it with the flags of its own build hook, which only a package builder can import."""
    compiler, headers = program("gcc"), Path(sysconfig.get_path("include"))
    need((headers / "Python.h").is_file(), "Python's headers")
    flags = [
        flag
        for node in ast.parse((home / "hatch_build.py").read_text(encoding="utf-8")).body
        if ast.unparse(node).startswith("FLAGS ")
        for flag in node.value.value.split()
    ]
    flags += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")
    sources = sorted((home / KERNEL).parent.glob("*.c"))
    commands.run(compiler, *flags, f"-I{headers}", *sources, "-lm", "-o", home / KERNEL)
