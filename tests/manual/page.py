"""A page of the manual as a reader follows it: each of its commands in turn, in a shell."""

import contextlib
import os
import re
import signal
import subprocess
import sys

from harness.commands import run
from harness.needs import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```\n(.*?)^```\n)?", re.M | re.S)


def text_of(name):
    return (DOCS / name).read_text(encoding="utf-8")


def stated(name, pattern):
    """What a page says, whatever its line breaks."""
    return re.search(pattern, " ".join(text_of(name).split())).groups()


def blocks(name, language):
    """Each block in that language, and the plain block that quotes its output, if one follows."""
    return [(text, quoted) for of, text, quoted in _BLOCK.findall(text_of(name)) if of == language]


class Page:
    def __init__(self, name):
        self.name, self.left = name, []
        self.instead = {}  # words of the page, such as a port, and what this computer needs
        for text, quoted in blocks(name, "sh"):
            lines = re.sub(r"\\\n|(?<=\|)\n", "", text).splitlines()
            self.left += zip(lines, [""] * (len(lines) - 1) + [quoted], strict=True)

    def _next(self, more):
        command, quoted = self.left.pop(0)
        for words, others in self.instead.items():
            command, quoted = (each.replace(words, str(others)) for each in (command, quoted))
        return ("bash", "-o", "pipefail", "-c", f"{command} {more}"), quoted

    def run(self, more="", **options):
        """Run the next command, and return what it prints, which must hold what the page quotes."""
        command, quoted = self._next(more)
        done = run(*command, **options)
        assert quoted in done.stdout, done.stdout
        return done.stdout

    @contextlib.contextmanager
    def start(self, more=""):
        """Have the next command running during the block, with its errors among its output."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(self._next(more)[0], start_new_session=True, **pipes) as process:
            try:
                yield process.stdout
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGTERM)
                process.communicate(timeout=60)

    def run_python(self):
        """Run its Python as one program, which must print just what the page quotes."""
        script, quoted = map("".join, zip(*blocks(self.name, "python"), strict=True))
        assert run(sys.executable, "-c", script).stdout == quoted
