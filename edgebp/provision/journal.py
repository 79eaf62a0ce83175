"""Changes many files of a folder, all or nothing, by means of a redo journal.

The new files are first written to a staging folder, and flushed to the disk. The change is
committed by the one rename that stores its `Journal`. Until then nothing else has been touched, and
from then on `replay` completes the change, however often it is interrupted.
"""

from __future__ import annotations

import errno
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from edgebp.errors import InputError
from edgebp.provision.system import flush


@dataclass(frozen=True)
class Journal:
    """The steps of one change. Paths are relative to the folder, and to its staging folder."""

    staging: str
    moved: list[str]  # files, and whole folders that are new
    removed: list[str]  # folders
    # These files are absent while the others change, so that what is half written cannot be used.
    # They return in this order.
    configurations: list[str]

    def prepare(self, folder: Path) -> None:
        """Flush the staged files to the disk, and refuse a change that could not be completed."""
        staged = folder / self.staging
        for target in self._parents(folder) | {folder / name for name in self.removed}:
            if not os.access(target, os.W_OK | os.X_OK):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES), target)
            if target.stat().st_dev != staged.stat().st_dev:
                raise InputError(f"{target}: it must be on the same file system as {folder}")
        names = [*self.moved, *self.configurations]
        inside = [path for name in names for path in (staged / name).rglob("*")]
        flush({folder, *self._parents(staged, every=True), *(staged / n for n in names), *inside})

    def replay(self, folder: Path) -> None:
        """Take the steps that remain. Each stage is on the disk before the next begins."""
        staged, parents = folder / self.staging, self._parents(folder)
        configured = parents & {(folder / name).parent for name in self.configurations}

        def pending(names: list[str]) -> list[str]:
            """Return the names still to be moved, less those whose folder has since gone."""
            return [n for n in names if (staged / n).exists() and (folder / n).parent in parents]

        for name in reversed(pending(self.configurations)):
            (folder / name).unlink(missing_ok=True)
        flush(configured)
        for name in pending(self.moved):
            (staged / name).replace(folder / name)
        for name in self.removed:
            if (folder / name).is_dir():
                shutil.rmtree(folder / name)
        flush(parents)
        for name in pending(self.configurations):
            (staged / name).replace(folder / name)
        flush(configured)

    def _parents(self, root: Path, *, every: bool = False) -> set[Path]:
        """Return the folders that hold what changes, or with `every` their ancestors too."""
        names = map(Path, [*self.moved, *self.removed, *self.configurations])
        found = (parent for name in names for parent in name.parents[: None if every else 1])
        return {root / parent for parent in found if (root / parent).exists()}


def outermost_new(folder: Path, name: str) -> str:
    """Return the first of a file's parents that the folder lacks, or else the file's own name."""
    absent = (parent for parent in reversed(Path(name).parents) if not (folder / parent).exists())
    return next(absent, Path(name)).as_posix()
