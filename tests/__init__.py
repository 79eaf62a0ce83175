import harness  # noqa: F401 (it holds BLAS to one thread)
