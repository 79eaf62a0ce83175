"""Measurements of edgebp. Run them from the checkout, with the `test` extra: docs/speed.md."""

import harness  # noqa: F401 (it holds BLAS to one thread, for SciPy and edgebp alike)
