"""The π sections that pandapower has worked out, in the terms of a Branch."""

from __future__ import annotations

from typing import NamedTuple

from edgebp.formats.grids.pandapower.library import Net


class PiSection(NamedTuple):
    from_row: int  # among pandapower's own buses
    to_row: int
    tap: float
    shift_deg: float
    resistance_pu: float
    reactance_pu: float
    from_shunt_pu: complex  # with the charging
    to_shunt_pu: complex
    asymmetry_pu: complex  # what the to end sees more of the impedance


def pi_sections(solved: Net, table: str) -> list[PiSection]:
    """Return a table's π sections in its order: for trafo3w all hv, all mv, then all lv."""
    from pandapower.pypower import idx_brch as at

    first, last = solved._pd2ppc_lookups["branch"].get(table, (0, 0))
    return [
        PiSection(
            int(row[at.F_BUS]),
            int(row[at.T_BUS]),
            row[at.TAP],
            row[at.SHIFT],
            row[at.BR_R],
            row[at.BR_X],
            shunt := complex(row[at.BR_G], row[at.BR_B]) / 2,
            shunt + complex(row[at.BR_G_ASYM], row[at.BR_B_ASYM]) / 2,
            complex(row[at.BR_R_ASYM], row[at.BR_X_ASYM]),
        )
        for row in solved._ppc["branch"][first:last].real.tolist()
    ]
