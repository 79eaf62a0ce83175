"""The compiled kernel: C twins of a few hot functions, which are used if they have been built.

The Python that they stand in for is the reference, and the fallback. EDGEBP_KERNEL=numpy passes the
C over, and EDGEBP_KERNEL=c makes its absence an error.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar, cast

from edgebp.errors import InputError

VERSION = 6  # rises with that in module.c, so that a build from other sources is not used

Twinned = TypeVar("Twinned", bound=Callable[..., Any])


def _load() -> ModuleType | None:
    wanted = os.environ.get("EDGEBP_KERNEL", "")
    if wanted not in ("", "c", "numpy"):
        raise InputError(f"EDGEBP_KERNEL is c or numpy, not {wanted!r}")
    if wanted == "numpy":
        return None
    try:
        module = import_module(f"{__name__}.compiled")
        if module.VERSION != VERSION:
            raise ImportError("it was built from other sources: install edgebp again")
    except ImportError as error:
        if wanted:
            raise InputError(f"EDGEBP_KERNEL is c, but that does not load: {error}") from None
        return None
    return module


_compiled = _load()
NAME = "c" if _compiled else "numpy"
references: dict[str, Any] = {}  # by name, for tests to set beside their twins


def twinned(reference: Twinned) -> Twinned:
    """Replace a function or a class by the compiled one of its name."""
    references[reference.__name__] = reference
    return cast(Twinned, getattr(_compiled, reference.__name__)) if _compiled else reference
