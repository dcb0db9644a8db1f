"""An operator's coefficients on copies of their Functions and Constants, to assemble it again.

The copies are made in a fixed order, as the order of a form's Constants is part of the name under
which it is compiled.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_riesz.discretization.boundary import Boundary
from dolfinx_riesz.discretization.coefficients import Expression


def frozen(mesh: Mesh, expression: Expression | None) -> Expression | None:
    """An expression that later changes to the user's objects do not affect. Not collective."""
    if expression is None:
        return None
    copies: dict[Expression, Expression] = {f: f.copy() for f in extract_coefficients(expression)}
    for constant in sorted(extract_constants(expression), key=lambda each: each.count()):
        copies[constant] = fem.Constant(mesh, np.array(constant.value))
    return ufl.replace(expression, copies) if copies else expression


def frozen_boundary(mesh: Mesh, boundary: Boundary) -> Boundary:
    """The same conditions with frozen Robin coefficients. Not collective."""
    return boundary._replace(robin=[(frozen(mesh, c), ds) for c, ds in boundary.robin])
