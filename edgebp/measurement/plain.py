"""Plain Python values from whatever a program hands over: numpy's, pandas', decimals and the like.

Nothing else can be encoded for the wire, and nothing else is sure to calculate as a float does.
Each function raises an InputError that begins with the `name` of the field.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edgebp.arrays import Floats
from edgebp.errors import InputError

LARGEST_WHOLE = 2**53  # up to which a float, and so JSON, holds every whole number
TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "1.0", "1,0"), True)
TRUTHS |= dict.fromkeys(("false", "no", "n", "0", "0.0", "0,0"), False)


def real(name: str, given: object) -> float:
    """Convert a real number to a float. Refuse text, and dates, which numpy counts in ticks."""
    scalar = _scalar(given)
    if hasattr(scalar, "__float__") and not isinstance(scalar, complex | str):
        with contextlib.suppress(TypeError, ValueError, ArithmeticError):
            return float(scalar)
    raise _refusal(name, given, "a real number")


def whole(name: str, given: object, wanted: str = "a whole number") -> int:
    """Convert a whole number, which may come as 2.0 from a column with gaps."""
    scalar = _scalar(given)
    with contextlib.suppress(InputError):
        number = real(name, scalar)
        exact = abs(number) <= LARGEST_WHOLE and int(number) == scalar
        if exact and not isinstance(scalar, bool):
            return int(number)
    raise _refusal(name, given, wanted)


def truth(name: str, given: object) -> bool:
    if isinstance(scalar := _scalar(given), int) and scalar in (0, 1):
        return bool(scalar)
    raise _refusal(name, given, "True or False")


def yes_or_no(name: str, given: object) -> bool:
    """Return a truth that a person or a gateway may have written as a word or a digit."""
    if (word := str(given).strip().lower()) not in TRUTHS:
        raise InputError(f"{name} is {given!r:.40}: it must be true or false, yes or no, or 1 or 0")
    return TRUTHS[word]


def text(name: str, given: object) -> str:
    if isinstance(scalar := _scalar(given), str):
        return str.__str__(scalar)  # an enumeration's own `__str__` would give the member's name
    raise _refusal(name, given, "text")


def place(name: str, given: object) -> int | str:
    """Convert a bus or a circuit, which is given by its number or by its name."""
    if isinstance(_scalar(given), str):
        return text(name, given)
    return whole(name, given, "a whole number or a name")


def array(name: str, given: ArrayLike) -> Floats:
    """Copy real numbers into an array of floats. Here text that spells a number counts as one."""
    try:
        if isinstance(given, np.ma.MaskedArray) and given.mask.any():
            raise ValueError("some are masked")
        found = np.asarray(given)
        if found.dtype.kind == "O":
            each = (x if isinstance(x, str) else real("one", x) for x in found.flat)
            return np.array([float(x) for x in each]).reshape(found.shape)
        if found.dtype.kind not in "biufUS":
            raise ValueError(f"they are {found.dtype}")
        return found.astype(float)
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None


def _scalar(given: Any) -> Any:
    """Unwrap numpy's scalars and 0-d arrays. An array, a date or a masked value gives None."""
    if isinstance(given, np.ndarray) and given.shape == () and not np.ma.is_masked(given):
        given = given[()]
    if isinstance(given, np.generic):
        return given.item() if given.dtype.kind in "biufU" else None
    return None if hasattr(given, "ndim") else given


def _refusal(name: str, given: object, wanted: str) -> InputError:
    huge = isinstance(given, int) and given.bit_length() > 128  # Python may refuse to print it
    shown = "too large" if huge else " ".join(f"{given!r:.60}".split())
    return InputError(f"{name} is {shown}: it must be {wanted}")
