"""The sparse solver, against a dense one."""

import numpy as np
import pytest

from edgebp.grid.sparse import factorised


@pytest.mark.parametrize(("size", "meshes"), [(1, 0), (30, 9), (400, 0), (400, 150), (150, 3000)])
def test_it_solves_chains_and_meshes_with_weak_diagonals(size, meshes):
    rng = np.random.default_rng(size)
    near, far = np.c_[
        [np.arange(size - 1), np.arange(1, size)], rng.integers(size, size=(2, meshes))
    ]
    near, far, slopes = np.r_[near, far], np.r_[far, near], rng.uniform(1, 2, 2 * len(near))
    rows, columns, entries = np.r_[near, near], np.r_[near, far], np.r_[slopes, -slopes]
    entries[(rows == columns) & (rows % 50 == 7)] = 0.0
    free, given, dense = np.arange(size) % 40 > 0, rng.normal(size=size), np.zeros((size, size))
    np.add.at(dense, (rows, columns), entries)
    expected = np.zeros(size)
    expected[free] = np.linalg.solve(dense[free][:, free], given[free])
    np.testing.assert_allclose(factorised(rows, columns, entries, free)(given), expected, rtol=1e-9)
