"""Builds the kernel into a wheel, if there is a compiler. edgebp works without it, as on Windows.

EDGEBP_KERNEL=numpy leaves it out, and EDGEBP_KERNEL=c makes a failure an error. EDGEBP_ARCH=aarch64
or x86_64 builds it for Linux on that processor, on any computer, with the compiler in `ziglang`.
"""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

MODULE = "edgebp/kernel/compiled.abi3.so"
GLIBC = "2.28"
# Without fused multiply-adds, every processor rounds alike.
FLAGS = "-std=c11 -O3 -ffp-contract=off -fno-math-errno -fno-trapping-math"
FLAGS += " -fvisibility=hidden -shared -fPIC -s"


class Kernel(BuildHookInterface):
    wanted, arch = os.environ.get("EDGEBP_KERNEL", ""), os.environ.get("EDGEBP_ARCH", "")

    def dependencies(self) -> list[str]:
        return ["ziglang>=0.13"] if self.arch and self.wanted != "numpy" else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = Path(tempfile.mkdtemp())
        built, in_place = self._scratch / "compiled.so", Path(self.root, MODULE)
        if version == "editable":
            in_place.unlink(missing_ok=True)
        if sys.platform == "win32" and not self.arch:  # The flags and the module's name are Unix's.
            if self.wanted == "c":
                sys.exit("edgebp's kernel cannot be built for Windows")
            return
        if self.wanted == "numpy" or not self._compile(built):
            return
        if version == "editable":
            shutil.copy(built, in_place)
            return
        platform = sysconfig.get_platform() if not self.arch else f"manylinux_{GLIBC}_{self.arch}"
        build_data["force_include"][str(built)] = MODULE
        build_data["pure_python"] = False
        build_data["tag"] = "cp311-abi3-" + platform.replace("-", "_").replace(".", "_")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)

    def _compile(self, built: Path) -> bool:
        sources = sorted(map(str, Path(self.root, MODULE).parent.glob("*.c")))
        headers = sysconfig.get_path("include")
        command = [*self._compiler(), *FLAGS.split(), f"-I{headers}", *sources, "-lm", "-o", built]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            why = f"edgebp's kernel was not built: {getattr(error, 'stderr', error)}"
            if self.wanted == "c":
                sys.exit(why)
            self.app.display_warning(why)
            return False
        return True

    def _compiler(self) -> list[str]:
        if not self.arch:
            link = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
            return [*shlex.split(os.environ.get("CC", "cc")), *link]
        # The stable ABI is the same on every 64-bit Linux, so this Python's headers serve. Debian's
        # look for their configuration under the name of the processor.
        folder = f"python{sysconfig.get_python_version()}"
        for config in Path("/usr/include").glob(f"*-linux-gnu/{folder}/pyconfig.h"):
            (renamed := self._scratch / f"{self.arch}-linux-gnu" / folder).mkdir(0o700, True, True)
            shutil.copy(config, renamed)
        target = f"{self.arch}-linux-gnu.{GLIBC}"
        return [sys.executable, "-m", "ziglang", "cc", "-target", target, f"-I{self._scratch}"]
