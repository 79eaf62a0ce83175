"""Oracles, fleets and mock devices, for tests, benchmarks and demonstrations."""

import os

from edgebp.runtime.children import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)  # before numpy loads
