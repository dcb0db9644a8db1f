"""Distances and shortest paths inside a mesh."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.components import ComponentMap
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.geometry.geodesics.paths import trace
from dolfinx_riesz.geometry.geodesics.search import spread
from dolfinx_riesz.geometry.geodesics.wavefront import DISTANCE
from dolfinx_riesz.methods.kernel.triangulation import Triangulation


@guarded
def geodesic_distance(V: fem.FunctionSpace, point: Any) -> fem.Function:
    """The length of the shortest path inside the mesh from `point` to each node of `V`.

    Collective; `point` must agree on all ranks. Each rank holds the whole mesh during the call.

    Args:
        V: A continuous Lagrange space. Every component of a blocked space gets the distance.
        point: Any point of the mesh.

    Returns:
        The distance, with its ghosts up to date. It is infinite on parts that no path reaches.
    """
    space = scalar_space(V)
    triangulation = Triangulation(space)
    front = spread(triangulation.mesh, *triangulation.locate(point, "point"))
    values = triangulation.extent * front[triangulation.owned, DISTANCE]
    distance, components = fem.Function(V, name="distance"), ComponentMap(V, space)
    components.scatter(np.tile(values, (components.count, 1)), distance.x.array)
    return distance


@guarded
def shortest_path(V: fem.FunctionSpace, start: Any, end: Any) -> np.ndarray:
    """The shortest path inside the mesh between two of its points.

    Collective; the points must agree on all ranks. Each rank holds the whole mesh during the call.

    Args:
        V: A continuous Lagrange space. In curved cells the path runs straight between its nodes.
        start: Any point of the mesh.
        end: Another.

    Returns:
        On every rank, a polyline from `start` to `end` with a row of coordinates for each point.

    Raises:
        ValueError: If the points lie in separate parts of the mesh.
    """
    triangulation = Triangulation(scalar_space(V))
    mesh, first, last = (
        triangulation.mesh,
        triangulation.locate(start, "start"),
        triangulation.locate(end, "end"),
    )
    if mesh.part[mesh.cells[first[0], 0]] != mesh.part[mesh.cells[last[0], 0]]:
        raise ValueError(
            "start and end lie in separate parts of the mesh, so no path joins them. If the parts "
            "should touch, merge their common vertices."
        )
    path = triangulation.origin + triangulation.extent * trace(mesh, first, last)
    return path[:, : V.mesh.geometry.dim]
