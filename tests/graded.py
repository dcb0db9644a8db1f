"""Meshes whose cells differ widely in size or shape."""

import numpy as np
from dolfinx import mesh
from helpers import COMM, grid_triangles, mesh_from
from scipy.spatial import Delaunay

HOLE_RADIUS = 0.05


def plate_with_a_hole(finest=0.002, coarsest=0.03, offset=(0, 0), unit=1, comm=COMM):
    """A disc of radius 1/2 round a hole, in rings whose cells grow away from the hole."""
    rng, rings, radius = np.random.default_rng(0), [], HOLE_RADIUS
    while radius < 0.5:
        size = min(finest + 0.25 * (radius - HOLE_RADIUS), coarsest)
        count = round(2 * np.pi * radius / size)
        angles = (np.arange(count) + rng.uniform(-0.2, 0.2, count)) * 2 * np.pi / count
        rings.append(radius * np.c_[np.cos(angles), np.sin(angles)])
        radius += 0.87 * size
    x = np.vstack(rings)
    cells = Delaunay(x).simplices
    return mesh_from(unit * x + offset, cells[cells.max(axis=1) >= len(rings[0])], comm=comm)


def slab(comm=COMM):
    """1000 by 1000 by 20, in 14 by 14 by 8 hexahedra."""
    return mesh.create_box(
        comm, [(0, 0, 0), (1000, 1000, 20)], [14, 14, 8], mesh.CellType.hexahedron
    )


def graded_square(n=24, ratio=60, comm=COMM):
    """The unit square, with cells that grow by `ratio` along each axis. Most are slivers."""
    points, cells = grid_triangles(n)
    growth = ratio ** (n / (n - 1))
    return mesh_from((growth**points - 1) / (growth - 1), cells, comm=comm)
