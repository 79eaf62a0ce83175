import os

from edgebp.runtime.children import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)  # before numpy loads
