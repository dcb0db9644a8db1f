"""Reflecting walls: a Neumann field, divided by the deviation that its walls and mesh give it.

The fall of the deviation towards a Dirichlet condition is meant, and must not be divided out. So
the divisor is the deviation that the field would have if those conditions were not there. One
inside the domain is simply dropped. A Dirichlet wall subtracts a mirror image from the covariance,
and a Neumann wall adds it, so the mean of those two variances is that with no wall at all.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.boundary import Boundary, facet_measure
from dolfinx_riesz.discretization.facets import nodes_on, wholly_marked
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.maps.base import VarianceEstimate
from dolfinx_riesz.maps.lifetime import holding

# A Robin condition that leaves less of the variance than this is as good as a Dirichlet one.
_STIFF = 0.01


def dirichlet_walls(space: fem.FunctionSpace, boundary: Boundary) -> np.ndarray:
    """For each of the boundary's walls, whether all its nodes are fixed. Collective."""
    return wholly_marked(space, boundary.walls, boundary.fixed)


def variance_without_dirichlet(
    view: View,
    variance: VarianceEstimate,
    boundary: Boundary,
    solve: Callable[[Boundary], RandomFunction],
) -> VarianceEstimate:
    """The variance that a field would have without its Dirichlet conditions. Collective.

    Args:
        view: The field at its own nodes.
        variance: Its variance there.
        boundary: Its conditions.
        solve: Gives the same field under other conditions.
    """
    space, comm = view.output.space, view.map.comm
    if not total(comm, boundary.fixed.sum()):
        return variance
    facets = boundary.walls[dirichlet_walls(space, boundary)]
    robin = [
        (c, facet_measure(space.mesh, np.setdiff1d(ds.subdomain_data().indices, facets)))
        for c, ds in boundary.robin
    ]

    def with_only(fixed: np.ndarray) -> VarianceEstimate:
        function = solve(boundary._replace(fixed=fixed, robin=robin))
        with holding(function.source):
            return View(function, view.output).variance(avoid_estimate=True)

    neumann = with_only(np.zeros_like(boundary.fixed))
    if not total(comm, len(facets)):
        return neumann
    on_walls = nodes_on(space, space.mesh.topology.dim - 1, facets)
    dirichlet = with_only(on_walls) if total(comm, np.sum(on_walls != boundary.fixed)) else variance
    return VarianceEstimate(*((a + b) / 2 for a, b in zip(neumann, dirichlet, strict=True)))


def undone_robin(comm: MPI.Comm, boundary: Boundary, divisor: VarianceEstimate) -> str | None:
    """A warning if the division undoes a Robin condition that all but pins a wall. Collective."""
    values = divisor.values[0]
    least = total(comm, values[boundary.held & ~boundary.fixed].min(initial=np.inf), MPI.MIN)
    if least >= _STIFF * min(1, float(total(comm, values.max(initial=0), MPI.MAX))):
        return None
    return (
        'walls="reflecting" restores sigma beside a Robin condition too, and so undoes one that '
        'is stiff enough to pin its wall. Use a Dirichlet condition there, or walls="robin".'
    )
