"""The chi-square test of whether the readings as a whole fit their stated accuracy."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from edgebp.arrays import Floats
from edgebp.quality.tuning import SIGNIFICANCE


@lru_cache(maxsize=4)  # each estimate asks again
def chi_square_tail(value: float, freedom: int) -> float:
    """Return the chance of so large a value, by the series of the incomplete gamma function."""
    if freedom < 1 or value <= 0:
        return 1.0
    x, odd = value / 2, freedom % 2
    orders, log_gammas = _series(freedom)
    tail = np.exp(orders * math.log(x) - x - log_gammas).sum() + odd * math.erfc(math.sqrt(x))
    return min(float(tail), 1.0)


@lru_cache(maxsize=4)
def _series(freedom: int) -> tuple[Floats, Floats]:
    orders = np.arange(freedom % 2 / 2, freedom // 2, dtype=np.float64)
    return orders, np.array([math.lgamma(order + 1) for order in orders.tolist()])


def chi_square_json(value: float, freedom: int) -> dict[str, Any]:
    p = chi_square_tail(value, freedom)
    return {"value": value, "degrees_of_freedom": freedom, "p": p, "passed": p >= SIGNIFICANCE}
