"""A DirichletBC is taken whichever kind of space its version of DOLFINx gives for it."""

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem
from helpers import lagrange, square

from dolfinx_riesz.discretization.boundary import resolve


def on_the_left(V, kind):
    """A real condition, whose `function_space` is the C++ space or the Python one."""
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(default_scalar_type(0), dofs, V)
    space = V if kind == "Python" else V._cpp_object
    bc.__class__ = type("Condition", (fem.DirichletBC,), {"function_space": space})
    return bc


@pytest.mark.parametrize("kind", ["C++", "Python"])
def test_a_condition_fixes_its_nodes_and_must_belong_to_the_space(kind):
    V = lagrange(square(3))
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    for space in (V, lagrange(V.mesh)):
        fixed = resolve([on_the_left(space, kind)], V, V).fixed
        assert fixed.tolist() == np.isclose(x[:, 0], 0).tolist()
    for other in (lagrange(V.mesh, 2), lagrange(square(3))):
        with pytest.raises(ValueError, match="belongs to another space"):
            resolve([on_the_left(other, kind)], V, V)
