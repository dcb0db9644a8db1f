"""The shortest path between two points of a mesh of simplices, as a polyline inside it."""

from itertools import pairwise

import numpy as np

from dolfinx_riesz.geometry.geodesics.search import spread
from dolfinx_riesz.geometry.geodesics.sight import sees
from dolfinx_riesz.geometry.geodesics.simplices import Simplices
from dolfinx_riesz.geometry.geodesics.surface_paths import Place, trace_on_surface
from dolfinx_riesz.geometry.geodesics.wavefront import BEND, CENTRE, DISTANCE, OFFSET

# In a mesh of extent one, a point this close to the line between its neighbours is no corner.
_SAME = 1e-10


def trace(mesh: Simplices, start: Place, end: Place) -> np.ndarray:
    """The corners of the shortest path between two places in one part of the mesh."""
    if start[0] == end[0] or mesh.clearance[mesh.cells[start[0], 0]] == np.inf:
        return np.array([start[1], end[1]])
    path = (_from_bend_to_bend if len(mesh.gradients) else trace_on_surface)(mesh, start, end)
    corners = [path[0]]
    for here, ahead in pairwise(path[1:]):
        step, chord = here - corners[-1], ahead - corners[-1]
        share = np.clip(step @ chord / max(chord @ chord, _SAME**2), 0, 1)
        if np.linalg.norm(step - share * chord) > _SAME:
            corners.append(here)
    return np.array([*corners, path[-1]])


def _from_bend_to_bend(mesh: Simplices, start: Place, end: Place) -> np.ndarray:
    """Each wave from `end` is centred on the next bend of the path towards it."""
    front, (host, point) = spread(mesh, *end, thorough=True), start
    choices = [(front[v, DISTANCE], mesh.x[v], v) for v in mesh.cells[host]]
    for v in mesh.cells[host]:
        if sees(mesh, front, np.int64(host), tuple(point), v):
            choices.append((front[v, OFFSET], front[v, CENTRE : CENTRE + 3], front[v, BEND]))
    offset, _, bend = min(choices, key=lambda way: way[0] + np.linalg.norm(way[1] - point))
    path = [point]
    while offset > 0:
        path.append(mesh.x[int(bend)])
        offset, bend = front[int(bend), [OFFSET, BEND]]
    return np.array([*path, end[1]])
