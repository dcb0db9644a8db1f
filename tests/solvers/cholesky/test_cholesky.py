import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import sparse

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.solvers.cholesky import tree
from dolfinx_riesz.solvers.cholesky.factor import factorise
from dolfinx_riesz.solvers.cholesky.fronts import lay_out
from dolfinx_riesz.solvers.cholesky.inversion import selected_inverse
from dolfinx_riesz.solvers.cholesky.minimum_fill import minimum_fill
from dolfinx_riesz.solvers.cholesky.pattern import analyse, slots_of
from dolfinx_riesz.solvers.cholesky.solve import solve_in_place

pytestmark = pytest.mark.serial

MATRICES = st.integers(1, 400), st.sampled_from([0, 0.003, 0.01, 0.05, 1]), st.integers(0, 99)


def random_matrix(size, density, rng):
    half = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    A = half + half.T
    return A + np.diag(np.abs(A).sum(axis=1) + 1)


def grid(*sides):
    A = sparse.eye_array(1)
    for side in sides:
        A = sparse.kron(
            A, sparse.diags_array([-1, 3.0, -1], offsets=[-1, 0, 1], shape=(side, side))
        )
    return sparse.csr_array(A)


@given(*MATRICES, st.sampled_from([1, LANES]))
def test_solves_and_inverse_entries_match_dense_algebra(size, density, seed, width):
    rng = np.random.default_rng(seed)
    A, more = random_matrix(size, density, rng), rng.integers(size, size=(3, 2))
    matrix = sparse.csr_array(A)
    pattern = analyse(matrix, more)
    fronts = lay_out(pattern)
    factor = factorise(pattern, fronts, matrix.data[pattern.entries])
    A = A[np.ix_(pattern.order, pattern.order)]
    x = rng.standard_normal((size, width))
    expected = np.linalg.solve(A, x)
    solve_in_place(pattern.panels, factor, x)
    close(x, expected, 1e-13)
    pairs = np.r_[np.argwhere(A), tree.inverse(pattern.order)[more]]
    found = selected_inverse(pattern.panels, fronts, factor)[slots_of(pattern.panels, pairs)]
    close(found, np.linalg.inv(A)[tuple(pairs.T)], 1e-13)


OTHER_REGISTERS = """
import sys
from mpi4py import MPI
import pytest
from dolfinx_riesz.solvers.cholesky import fronts, solve
solve.DOUBLES_FOR_SUMS = {32: 64, 64: 32}[solve.DOUBLES_FOR_SUMS]  # read when a kernel compiles
fronts._SUM_COLUMNS = solve.DOUBLES_FOR_SUMS // 4
fronts._ZEROS = (0.0,) * fronts._SUM_COLUMNS
sys.exit(pytest.main(["-q", sys.argv[1], "-k", "match_dense_algebra"]))
"""


@pytest.mark.slow
def test_the_kernels_for_the_other_size_of_registers_are_right_too(tmp_path):
    command = sys.executable, "-c", OTHER_REGISTERS, __file__
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert list(tmp_path.rglob("fronts.multiply*.nbc"))


def test_an_indefinite_matrix_raises():
    matrix = sparse.csr_array([[1.0, 2.0], [2.0, 1.0]])
    pattern = analyse(matrix)
    with pytest.raises(dr.ConvergenceError, match="not positive definite"):
        factorise(pattern, lay_out(pattern), matrix.data[pattern.entries])


@given(*MATRICES)
def test_the_greedy_order_takes_each_unknown_once(size, density, seed):
    matrix = sparse.csr_array(random_matrix(size, density, np.random.default_rng(seed)))
    assert sorted(minimum_fill(matrix)) == list(range(size))


@pytest.mark.parametrize(("sides", "most"), [((9000,), 1), ((120, 120), 1.15), ((20, 20, 20), 1)])
def test_no_order_has_much_more_fill_than_nested_dissection(monkeypatch, sides, most):
    matrix = grid(*sides)
    monkeypatch.setattr(tree, "_FEW_ENTRIES", matrix.nnz)
    dissected = analyse(matrix).fill
    monkeypatch.setattr(tree, "_FEW_ENTRIES", 0)
    assert analyse(matrix).fill <= most * dissected
