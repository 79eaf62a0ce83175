"""MATPOWER case files."""

import re

import numpy as np

from edgebp.errors import InputError
from edgebp.grid.build import Case, Table


def parse_case(text: str, *, source: str) -> Case:
    code = re.sub(r"%.*", "", text)
    if re.search(r"mpc\.\w+\(", code):
        raise InputError(f"{source}: statements that change a table are not supported")

    def field(name: str, pattern: str) -> str:
        if not (found := re.search(rf"mpc\.{name}\s*=\s*{pattern}", code)):
            raise InputError(f"{source}: no mpc.{name}")
        return found[1]

    def table(name: str) -> Table:
        rows = [row.split() for row in re.split("[;\n]", field(name, r"\[([^\]]*)"))]
        return Table(np.array([row for row in rows if row], dtype=float))

    base_mva = float(field("baseMVA", "([^;]*)"))
    return Case(source, base_mva, table("bus"), table("gen"), table("branch"))
