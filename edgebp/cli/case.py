"""`--save-case`, which `estimate` and `export` share. Its code loads only if it is given."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from edgebp.analysis.audit import Audit
    from edgebp.analysis.case.solved import SolvedCase
    from edgebp.solver.estimate import Estimate


def add_save_case(add: Callable[..., object], what: str) -> None:
    words = f"write {what} as a solved case: MATPOWER's .m, or edgebp's .json"
    add("--save-case", metavar="FILE", help=words)


def check(path: str | None) -> None:
    if path is not None:
        from edgebp.analysis.case.export import check_case_file

        check_case_file(Path(path))


def save(path: str, estimate: Estimate, audit: Audit, time: str | None) -> None:
    from edgebp.analysis.case.export import case_of

    write(path, case_of(estimate, audit), time)


def write(path: str, case: SolvedCase, time: str | None) -> None:
    from edgebp.analysis.case.export import write_case

    write_case(case, Path(path), time)
    print("wrote the case" + f" of {time}" * bool(time) + f" to {path}", file=sys.stderr)
