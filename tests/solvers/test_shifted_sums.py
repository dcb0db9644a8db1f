"""Sums of shifted solves, against dense algebra."""

import numpy as np
import pytest
from helpers import COMM, lagrange, square
from reference import close
from scipy import sparse

from dolfinx_riesz.discretization.boundary import no_conditions
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.solvers.accuracy import EXACT
from dolfinx_riesz.solvers.options import Options
from dolfinx_riesz.solvers.sums import ShiftedSum
from dolfinx_riesz.solvers.systems import ShiftedSystems


@pytest.mark.parametrize("solver", ["batched", "direct", "iterative"])
def test_each_column_gets_its_own_weights_from_factors_that_outlive_another_sum(solver):
    V = lagrange(square(7))
    pencil = Pencil(V, no_conditions(owned_count(V)))
    systems = ShiftedSystems(pencil, solver, None, Options({}), 3, False)
    team, shifts = systems.team(3), np.array([0.1, 1.0, 10.0])
    blocks = systems.blocks(team, 3)
    first, second = (
        ShiftedSum(team, shifts, np.ones((3, 1)), pencil, pencil.means, blocks) for _ in range(2)
    )
    first.destroy()
    first.destroy()
    b = pencil.means.balance(np.ascontiguousarray(pencil.probes(16 * blocks - 3)))
    factors = np.random.default_rng(0).standard_normal((3, b.shape[1]))
    found = np.vstack(COMM.allgather(second(b, EXACT, factors)))
    systems.dismiss()

    L, M = (sparse.vstack(COMM.allgather(A)).toarray() for A in (pencil.L, pencil.M))
    b = np.vstack(COMM.allgather(b))
    terms = (
        f * np.linalg.solve(L + shift * M, b) for shift, f in zip(shifts, factors, strict=True)
    )
    close(found, sum(terms), 1e-9)
