"""Names for the kinds of array that pass between the parts."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

FLOAT64 = np.dtype(np.float64)  # the compiled kernel imports it
