"""Nearest distances across ranks, against all pairs."""

import numpy as np
from helpers import COMM
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dolfinx_riesz.geometry.spacing import nearest_distances


@given(st.integers(0, 10**6), st.integers(1, 400), st.integers(1, 3), st.booleans())
def test_nearest_distances(seed, count, dimension, scattered):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((count, dimension)) ** 3
    x = x[rng.integers(count, size=count)] + rng.uniform(-1e-14, 1e-14, x.shape)  # with twins
    owners = rng.integers(COMM.size, size=count) if scattered else (x[:, 0] > 0) * (COMM.size - 1)
    distances = cdist(x, x)
    expected = np.where(distances > 1e-12, distances, np.inf).min(axis=1)
    mine = owners == COMM.rank
    np.testing.assert_allclose(nearest_distances(COMM, x[mine], 1e-12), expected[mine], rtol=1e-12)
