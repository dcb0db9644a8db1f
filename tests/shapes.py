"""Awkward meshes, some with known shortest paths."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from helpers import COMM, grid_triangles, mesh_from, partitioner

from dolfinx_riesz._runtime import compat


def box(n, cell, comm=COMM):
    create = mesh.create_unit_cube if cell.endswith("hedron") else mesh.create_unit_square
    sides = [n] * (2 + cell.endswith("hedron"))
    return create(comm, *sides, mesh.CellType[cell], partitioner=partitioner(comm))


def ell(n, cell="triangle", comm=COMM):
    """The unit square or cube without its part where x > 1/2 and y > 1/2."""
    whole = box(n, cell, MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, : whole.geometry.dim], compat.geometry_dofmap(whole)
    cells = cells[x[cells].mean(axis=1)[:, :2].min(axis=1) < 0.5]
    used, numbers = np.unique(cells, return_inverse=True)
    return mesh_from(x[used], numbers.reshape(cells.shape), cell, comm=comm)


def around_corner(point, x):
    """The exact distances in `ell` from a point to the rows of x, all with three coordinates."""
    a, b = complex(*point[:2] - 0.5), (x[:, :2] - 0.5) @ [1, 1j]
    turn = np.angle(b * (-1 + 1j)) - np.angle(a * (-1 + 1j))
    plane = np.where(np.abs(turn) > np.pi, abs(a) + np.abs(b), np.abs(a - b))
    return np.hypot(plane, x[:, 2] - point[2])


def slit_square(n, comm=COMM):
    """The unit square, cut along y = 1/2 from the left side to the centre."""
    points, cells = grid_triangles(n)
    cut = np.flatnonzero((points[:, 1] == 0.5) & (points[:, 0] < 0.5))
    twin = np.arange(len(points))
    twin[cut] = len(points) + np.arange(len(cut))
    cells = np.where(points[cells].mean(axis=1)[:, 1:] > 0.5, twin[cells], cells)
    return mesh_from(np.vstack([points, points[cut]]), cells, comm=comm)


def two_squares(n, comm=COMM):
    """Two unit squares that touch along x = 1 but share no vertex."""
    points, cells = grid_triangles(n)
    both = np.vstack([points, points + np.array([1, 0])])
    return mesh_from(both, np.vstack([cells, cells + len(points)]), comm=comm)


def quarter_annulus(n, comm=COMM):
    """Quadratic triangles between the radii 1 and 2."""
    points, cells = grid_triangles(n)
    edges, numbers = np.unique(
        np.sort(cells[:, [1, 2, 0, 2, 0, 1]].reshape(-1, 2)), axis=0, return_inverse=True
    )
    r, t = np.vstack([points, points[edges].mean(axis=1)]).T
    x = (1 + r[:, None]) * np.c_[np.cos(np.pi / 2 * t), np.sin(np.pi / 2 * t)]
    return mesh_from(x, np.c_[cells, len(points) + numbers.reshape(-1, 3)], degree=2, comm=comm)


def curved_triangles():
    points, cells = grid_triangles(3)
    ends = np.sort(cells[:, [1, 2, 0, 2, 0, 1]].reshape(-1, 2))
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    cells = np.c_[cells, len(points) + numbers.reshape(-1, 3)]
    r, t = np.vstack([points, points[edges].mean(axis=1)]).T
    return mesh_from(np.c_[(1 + r) * np.cos(1.5 * t), (1 + r) * np.sin(1.5 * t)], cells, degree=2)


def helix():
    t = np.linspace(0, 7, 15)
    return mesh_from(np.c_[np.cos(t), np.sin(t), t / 3], np.c_[:14, 1:15], "interval")


def three_parts():
    """Two squares that touch along x = 1 without sharing nodes, and one far away."""
    points, cells = grid_triangles(4)
    shifts = np.array([(0, 0), (1, 0), (5, 5)])
    cells = np.vstack([cells + k * len(points) for k in range(3)])
    return mesh_from(np.vstack([points + shift for shift in shifts]), cells)


def scattered(n, d=2, comm=COMM):
    """The unit square or cube, with its inner nodes moved off the grid and joined by Delaunay."""
    from scipy.spatial import Delaunay

    x = np.indices([n + 1] * d).reshape(d, -1).T / n
    x += np.random.default_rng(0).uniform(-0.3, 0.3, x.shape) / n * ((x > 0) & (x < 1))
    cells = Delaunay(x).simplices
    cells = cells[np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-12]
    return mesh_from(x, cells, "triangle" if d == 2 else "tetrahedron", comm=comm)


def rectangle(sides, counts, comm=COMM):
    create = mesh.create_rectangle if len(sides) == 2 else mesh.create_box
    return create(comm, [np.zeros(len(sides)), np.array(sides, float)], counts)
