"""Arrays as they go on the wire: little-endian float64, and a message's rows without their zeros.

Those that are unpacked have been checked, so that no later step can fail on their shapes.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.errors import ProtocolError
from edgebp.kernel import twinned
from edgebp.solver.messages.gaussian import is_positive_definite

MAX_SEPARATOR = 1024


def pack_floats(numbers: Floats) -> bytes:
    return numbers.astype("<f8", copy=False).tobytes()


@twinned
def unpack_floats(data: bytes, limit: float, /) -> Floats:
    numbers = np.frombuffer(data, "<f8")
    if len(numbers) <= 16 and sum(map(abs, numbers.tolist())) <= limit:  # quicker than numpy
        return numbers
    if not np.abs(numbers).max(initial=0.0) <= limit:
        raise ProtocolError("numbers", "a number is NaN, infinite or out of range")
    return numbers


@twinned
def pack_shape(rows: Floats, precision: Floats, /) -> tuple[int, bytes, bytes, bytes]:
    present, triangle = rows != 0, precision[_lower_triangle(len(precision))]
    mask = np.packbits(present).tobytes()
    return rows.shape[1], mask, pack_floats(rows[present]), pack_floats(triangle)


@twinned
def unpack_shape(
    height: int, width: int, mask: bytes, entries: bytes, triangle: bytes, /
) -> tuple[Floats, Floats]:
    """Return a message's rows and precision. Raises ProtocolError, TypeError or ValueError."""
    if (type(width), type(mask), type(entries), type(triangle)) != (int, bytes, bytes, bytes):
        raise TypeError("not a shape")
    # Repeats bring the same small shapes over and over, and checking one is dear.
    small = height <= 16 and max(len(mask), len(entries), len(triangle)) <= 4096
    return (_remembered if small else _checked)(height, width, mask, entries, triangle)


def _checked(height: int, width: int, mask: bytes, *packed: bytes) -> tuple[Floats, Floats]:
    if not 0 <= height <= width <= MAX_SEPARATOR:
        raise ProtocolError("shape", "it has more rows than unknowns, or too many of those")
    entries, triangle = unpack_floats(packed[0], 4.0), unpack_floats(packed[1], 1e150)
    present = np.unpackbits(np.frombuffer(mask, np.uint8), count=height * width).view(bool)
    expected = [(height * width + 7) // 8, np.count_nonzero(present), height * (height + 1) // 2]
    if [len(mask), len(entries), len(triangle)] != expected:
        raise ProtocolError("shape", "its arrays do not fit its rows and unknowns")
    rows, precision = np.zeros((height, width)), np.empty((height, height))
    rows.reshape(-1)[present] = entries
    precision[_lower_triangle(height)] = precision.T[_lower_triangle(height)] = triangle
    if (np.abs(rows).max(axis=1, initial=0.0) < 0.25).any():
        raise ProtocolError("numbers", "a row is not scaled to about 1")
    if (precision.diagonal() < 1e-150).any() or not is_positive_definite(precision):
        raise ProtocolError("precision", "the precision is not positive definite")
    return rows, precision


_remembered = lru_cache(maxsize=32)(_checked)


@lru_cache(maxsize=32)
def _lower_triangle(size: int) -> tuple[Indices, Indices]:
    return np.tril_indices(size)
