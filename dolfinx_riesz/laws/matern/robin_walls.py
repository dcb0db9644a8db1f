"""The Robin condition that keeps a Matérn field's variance near its free-space value."""

import math
from functools import cache

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.form_cache import compile_form
from dolfinx_riesz.discretization.boundary import Boundary, facet_measure
from dolfinx_riesz.discretization.coefficients import Expression, as_expression, nodal_values
from dolfinx_riesz.discretization.diffusion import tangential_determinant
from dolfinx_riesz.discretization.matrices import integrated
from dolfinx_riesz.geometry.cells import bounding_box
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.models.correlations import matern_correlation

# Between these ranges, in diameters of the domain, opposite walls come to feel each other, and the
# coefficient moves from the straight wall's to that of a nearly constant field.
_FAR_RANGES = 0.6, 1.4
_MEAN_DISTANCE = 0.37  # between two points of a square or cube, in diameters
_BULGE = 1.097**2 - 1  # the excess variance allowed near a wall
_STIFFEST = 1e6  # as good as a Dirichlet condition


@cache
def wall_beta(nu: float) -> float:
    """The β for which ∂u/∂n + βκu = 0 leaves the variance at a straight wall unchanged.

    A wave with normal frequency κk has its power at the wall multiplied by 2k² / (k² + β²), and
    these frequencies have the density (1 + k²)^(-ν-1/2). For ν above 3 the variance just off
    the wall would then bulge too far, so β is raised a little.
    """
    from scipy.optimize import brentq

    log_k, step = np.linspace(-40, 60, 2001, retstep=True)
    k, density = np.exp(log_k), np.exp(log_k - (nu + 0.5) * np.logaddexp(0, 2 * log_k))
    density *= step * 2 / math.sqrt(math.pi) * math.exp(math.lgamma(nu + 0.5) - math.lgamma(nu))

    def at_wall(log_beta: float) -> float:
        return 1 - 2 * density @ (1 / (1 + np.exp(2 * (log_k - log_beta))))

    def near_wall(log_beta: float) -> float:
        depths = np.linspace(0, math.sqrt(8 * nu), 100)[:, None]
        waves = np.cos(2 * (k * depths - np.arctan(math.exp(log_beta) / k)))
        return (waves @ density).max() - _BULGE

    highest = math.log(_STIFFEST)
    if at_wall(highest) > 0:
        return _STIFFEST
    log_beta = brentq(at_wall, -highest, highest)
    if nu > 2 and near_wall(log_beta) > 0:
        log_beta = brentq(near_wall, log_beta, log_beta + 2)
    return math.exp(log_beta)


def wall_coefficient(
    space: fem.FunctionSpace, nu: float, kappa: Expression, D: Expression | None, boundary: Boundary
) -> Expression:
    """The c = βκ sqrt(n·Dn) in n·D∇u + c u = 0, for the boundary's bare facets. Collective."""
    mesh = space.mesh
    n = ufl.FacetNormal(mesh)
    wall = kappa if D is None else kappa * ufl.sqrt(ufl.dot(n, D * n))
    lower, upper = bounding_box(mesh)
    # The range over the diagonal of the mesh's box, both in the metric that κ and D define.
    sides = [as_expression(space, "side", side) for side in (upper - lower)[: mesh.geometry.dim]]
    metric = ufl.Identity(len(sides)) if D is None else ufl.inv(D * ufl.Identity(len(sides)))
    diagonal = kappa**2 * sum(side**2 * metric[i, i] for i, side in enumerate(sides))
    squares = total(mesh.comm, np.sum(nodal_values(space, "diffusion", diagonal)))
    diameters = math.sqrt(8 * nu * space.dofmap.index_map.size_global / squares)
    far, beta = np.interp(np.log(diameters), np.log(_FAR_RANGES), (0, 1)), wall_beta(nu)
    if far > 0 and not total(mesh.comm, boundary.held.sum()):  # else no mode is nearly constant
        flat = _flat_beta(space, nu, kappa, D, wall, diameters, boundary.bare)
        beta = beta ** (1 - far) * flat**far if flat > 0 else beta
    return as_expression(space, "beta", float(beta)) * wall


def _flat_beta(
    space: fem.FunctionSpace,
    nu: float,
    kappa: Expression,
    D: Expression | None,
    wall: Expression,
    diameters: float,
    facets: np.ndarray,
) -> float:
    """The β that gives the constant mode the variance of a free-space field's spatial mean."""
    mesh, d = space.mesh, space.mesh.topology.dim
    stretch = 1 if D is None else ufl.sqrt(tangential_determinant(mesh, D))
    terms = (
        (kappa**d / stretch, ufl.dx(mesh)),
        (kappa ** (d - 2) / stretch * wall, facet_measure(mesh, facets)),
    )
    forms = (compile_form(integrated(f, measure, space)) for f, measure in terms)
    volume, walls = total(mesh.comm, [fem.assemble_scalar(form).real for form in forms])
    z = math.sqrt(8 * nu) * _MEAN_DISTANCE / diameters
    lowest = (variance_constant(nu, d) / volume / matern_correlation(nu, z)) ** (1 / (nu + d / 2))
    return (lowest - 1) * volume / walls
