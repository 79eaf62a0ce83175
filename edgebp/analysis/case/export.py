"""Writes an estimate as a case file, or into a pandapower network."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from edgebp.analysis.audit import Audit
from edgebp.analysis.case.solved import SolvedCase, solved_case
from edgebp.errors import InputError
from edgebp.formats.grids import native
from edgebp.formats.grids.matpower.writer import dump_case
from edgebp.formats.outputs import blaming, check_writable, replacing
from edgebp.solver.estimate import Estimate

log = logging.getLogger("edgebp")


def save_case(estimate: Estimate, audit: Audit, path: str | Path) -> None:
    """Write an estimate as a solved case: MATPOWER's `.m` or edgebp's `.json`, by the suffix.

    Warnings tell of a verdict that is not good, of values that readings do not determine, and of
    what the format cannot hold.
    """
    write_case(case_of(estimate, audit), Path(path))


def to_pandapower(estimate: Estimate, audit: Audit, net: Any) -> Any:
    """Return a solved copy of the network that the estimate's grid came from, with the estimate's
    switches, taps, shunts, figures, powers and set points. `net` is not changed.

    It warns as `save_case` does, and raises InputError if the grid is not that network's.
    """
    from edgebp.formats.grids.pandapower.writer import written_back

    case = case_of(estimate, audit)
    solved, doubts = written_back(net, case.grid, ac=case.ac)
    for doubt in dict.fromkeys(case.doubts + doubts):
        log.warning("%s: %s", case.grid.name, doubt)
    return solved


def case_of(estimate: Estimate, audit: Audit) -> SolvedCase:
    if not (isinstance(estimate, Estimate) and estimate._conditions and isinstance(audit, Audit)):
        raise InputError("a case is made of the Estimate and the Audit of an Estimator or a Step")
    result = estimate.to_json() | {"verdict": audit.verdict, "reasons": audit.reasons}
    equipment, model_error = estimate._conditions
    return solved_case(equipment, result, model_error)


def check_case_file(path: Path) -> None:
    """Raise InputError if it is plain beforehand that no case can be written there."""
    if path.suffix.lower() not in (".m", ".json"):
        raise InputError(f"{path}: end the name of a case in .m for MATPOWER, or .json for edgebp")
    check_writable(path)


def write_case(case: SolvedCase, path: Path, time: str | None = None) -> None:
    """Write a case, and log its doubts. A MATPOWER file has them and the time in comments too."""
    check_case_file(path)
    if path.suffix.lower() == ".json":
        text, lost = native.dump(native.GridFile.of(case.grid)), list[str]()
    else:
        about = f"The estimate of {case.grid.name}" + f" at {time}" * bool(time)
        notes = [f"{about}, by edgebp. Its verdict is {case.verdict}.", *case.doubts]
        text, lost = dump_case(case.grid, path.stem, notes, ac=case.ac)
    with replacing(path) as place, blaming(path):
        place.write_bytes(text.encode())
    for doubt in case.doubts + lost:
        log.warning("%s: %s", path, doubt)
