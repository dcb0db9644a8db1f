import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import sparse

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.solvers.cholesky.factor import factorise, selected_inverse
from dolfinx_riesz.solvers.cholesky.pattern import analyse, slots_of
from dolfinx_riesz.solvers.cholesky.solve import solve_in_place

pytestmark = pytest.mark.serial


@given(st.integers(1, 250), st.sampled_from([0, 0.003, 0.01, 0.05, 1]), st.integers(0, 99))
def test_solves_and_inverse_diagonals_match_dense_algebra(size, density, seed):
    rng = np.random.default_rng(seed)
    half = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    A = half + half.T
    A += np.diag(np.abs(A).sum(axis=1) + 1)
    matrix = sparse.csr_array(A)
    pattern = analyse(matrix)
    factor, A = (
        factorise(pattern, matrix.data[pattern.entries]),
        A[np.ix_(pattern.order, pattern.order)],
    )
    x = rng.standard_normal((size, LANES))
    expected = np.linalg.solve(A, x)
    solve_in_place(pattern.panels, factor, x)
    close(x, expected, 1e-13)
    pairs = np.argwhere(A)
    found = selected_inverse(pattern.panels, factor)[slots_of(pattern.panels, pairs)]
    close(found, np.linalg.inv(A)[A != 0], 1e-13)


def test_an_indefinite_matrix_raises():
    matrix = sparse.csr_array([[1.0, 2.0], [2.0, 1.0]])
    pattern = analyse(matrix)
    with pytest.raises(dr.ConvergenceError, match="not positive definite"):
        factorise(pattern, matrix.data[pattern.entries])
