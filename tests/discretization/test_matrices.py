"""Each rank's rows are those of PETSc's own assembly."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, dense, lagrange, square
from reference import close

from dolfinx_riesz.discretization.matrices import assemble_rows


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cells", [1, 7])  # With one, a rank has no cell.
def test_rows_match_petsc_in_one_sorted_pattern(ghosts, cells):
    V = lagrange(square(cells, ghost_mode=ghosts), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    drift, wall = ufl.inner(u.dx(0), v) * ufl.dx, ufl.inner(u, v) * ufl.ds
    mass = ufl.inner(u, v) * ufl.dx
    first, second = assemble_rows([drift, wall], [mass])
    for rows, form in (first, drift + wall), (second, mass):
        close(np.vstack(COMM.allgather(rows.toarray())), dense(form), 1e-13)
    assert first.has_sorted_indices and np.array_equal(first.indices, second.indices)
