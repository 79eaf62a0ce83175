"""Measurements of edgebp. Run them from the checkout, with the `benchmarks` extra.

docs/reference/figures.md has the main figures and names the machine. Each module's docstring has
the rest of its own. They were taken with the compiled kernel and one BLAS thread. That machine's
speed at Python varies more than its speed at compiled code, so ratios to a compiled peer vary too.
Unless a module says otherwise, every injection and from-end flow is metered.
"""

import harness  # noqa: F401 (it holds BLAS to one thread, for SciPy and edgebp alike)
