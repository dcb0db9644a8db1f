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
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.boundary import Boundary, facet_measure
from dolfinx_riesz.discretization.facets import nodes_on, wholly_marked
from dolfinx_riesz.fields.derived.normalized import variance_to_divide_by
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.maps.base import VarianceEstimate
from dolfinx_riesz.maps.lifetime import holding

# A Robin condition that leaves less of the variance than this is as good as a Dirichlet one.
_STIFF = 0.01
_KEYWORD = "variance_samples"
_REPORTED_SHARE = 0.1  # of the samples


def dirichlet_walls(space: fem.FunctionSpace, boundary: Boundary) -> np.ndarray:
    """For each of the boundary's walls, whether all its nodes are fixed. Collective."""
    return wholly_marked(space, boundary.walls, boundary.fixed)


def variances_at_reflecting_walls(
    view: View, boundary: Boundary, solve: Callable[[Boundary], RandomFunction], samples: int | None
) -> tuple[VarianceEstimate, VarianceEstimate]:
    """A field's variance, and the one that it would have without Dirichlet conditions. Collective.

    Args:
        view: The field at its own nodes.
        boundary: Its conditions.
        solve: Gives the same field under other conditions.
        samples: The budget for all variances together, if they are to be estimated.
    """
    space, comm = view.output.space, view.map.comm
    if not total(comm, boundary.fixed.sum()):
        variance = variance_to_divide_by(view, samples, _KEYWORD)
        return variance, variance
    facets = boundary.walls[dirichlet_walls(space, boundary)]
    robin = [
        (c, facet_measure(space.mesh, np.setdiff1d(ds.subdomain_data().indices, facets)))
        for c, ds in boundary.robin
    ]
    on_walls = nodes_on(space, space.mesh.topology.dim - 1, facets)
    has_walls, has_inner = total(comm, [len(facets), np.sum(on_walls != boundary.fixed)]) > 0
    others = 2 if has_walls and has_inner else 1
    own = each = None
    if samples:  # Beside an inner condition the field's own variance only serves a warning.
        own = max(int(_REPORTED_SHARE * samples), 2 * LANES) if has_inner else samples // 2
        each = (samples - own) // others

    def with_only(fixed: np.ndarray, turn: int) -> VarianceEstimate:
        function = solve(boundary._replace(fixed=fixed, robin=robin))
        with holding(function.source):
            return variance_to_divide_by(View(function, view.output), each, _KEYWORD, turn=turn)

    count = f"With these Dirichlet conditions, reflecting walls need {1 + others} such variances."
    with Task("Normalising at reflecting walls", advice=count):
        variance = variance_to_divide_by(view, own, _KEYWORD)
        neumann = with_only(np.zeros_like(boundary.fixed), turn=1)
        if not has_walls:
            return variance, neumann
        dirichlet = with_only(on_walls, turn=2) if has_inner else variance
    # Bounds add up, and the standard errors of independent estimates add in their squares.
    errors = (np.hypot if samples else np.add)(neumann.errors, dirichlet.errors)
    return variance, VarianceEstimate((neumann.values + dirichlet.values) / 2, errors / 2)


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
