"""Which code does the arithmetic: the C beside this file if it has been built, or else numpy.

EDGEBP_KERNEL=numpy passes the C over, and EDGEBP_KERNEL=c makes its absence an error.
"""

from __future__ import annotations

import os
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from edgebp.errors import InputError


def _compiled() -> ModuleType | None:
    wanted = os.environ.get("EDGEBP_KERNEL", "")
    if wanted not in ("", "c", "numpy"):
        raise InputError(f"EDGEBP_KERNEL is c or numpy, not {wanted!r}")
    try:
        return None if wanted == "numpy" else import_module(f"{__name__}.compiled")
    except ImportError as error:
        if wanted:
            raise InputError(
                f"EDGEBP_KERNEL is c, but that kernel does not load: {error}"
            ) from None
        return None


_module = _compiled()
NAME = "c" if _module else "numpy"

if TYPE_CHECKING or not _module:
    from edgebp.grid.ac import tangents
    from edgebp.inference.propagation import Propagation
else:
    Propagation, tangents = _module.Propagation, _module.tangents

__all__ = ["NAME", "Propagation", "tangents"]
