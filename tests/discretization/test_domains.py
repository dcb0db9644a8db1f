"""Every kind of mesh, against dense eigendecompositions and the sphere's closed form."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    coordinates,
    gather,
    lagrange,
    node_at,
    sphere,
    square,
)
from reference import Reference, close
from scipy.special import eval_legendre
from shapes import curved_triangles, helix, three_parts

import dolfinx_riesz as dr

TIGHT = dr.CIM(1e-10)


def submesh(codimension):
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    dim = 3 - codimension
    entities = mesh.locate_entities(cube, dim, lambda x: x[0] < (0.1 if codimension else 0.6))
    return mesh.create_submesh(cube, dim, entities)[0]


DOMAINS = {
    "interval": lambda: mesh.create_unit_interval(COMM, 7),
    "triangles": lambda: square(3),
    "quadrilaterals": lambda: square(3, cell_type=mesh.CellType.quadrilateral),
    "tetrahedra": lambda: mesh.create_unit_cube(COMM, 2, 1, 2),
    "hexahedra": lambda: mesh.create_unit_cube(COMM, 2, 1, 2, mesh.CellType.hexahedron),
    "curved": curved_triangles,
    "helix": helix,
    "sphere": lambda: sphere(1),
    "submesh": lambda: submesh(0),
    "face": lambda: submesh(1),
}


@pytest.mark.parametrize(
    ("name", "degree"),
    [(name, degree) for name in list(DOMAINS)[:5] for degree in (1, 2, 3)]
    + [("curved", 2), ("helix", 1), ("sphere", 1), ("submesh", 1), ("face", 1)],
)
def test_cells_and_degrees(name, degree):
    V = lagrange(DOMAINS[name](), degree)
    reference, point = Reference(V, constants=1), coordinates(V)[3]
    with dr.RieszField(V, 0.6, method=TIGHT) as field:
        assert field.info()["bounds"][1] >= reference.values[-1]
        close(gather(field.sample(1)), reference.sample(0.6, 1), 1e-9)
        close(gather(field.covariance(point)), reference.covariance(0.6)[3], 1e-9)


def test_the_sphere_matches_the_legendre_series():
    V, pole = lagrange(sphere(4)), np.array([0.36, 0.48, 0.8])
    found = gather(dr.RieszField(V, 0.75).covariance(pole))
    n = np.arange(1, 600)[:, None]
    terms = (2 * n + 1) / (4 * np.pi) * (n * (n + 1.0)) ** -1.75
    close(found, (terms * eval_legendre(n, coordinates(V) @ pole)).sum(axis=0), 0.02)


@pytest.mark.parametrize("method", [TIGHT, dr.CIM(1e-10, solver="iterative"), dr.Spectral("all")])
@pytest.mark.parametrize("hurst", [0.3, 1.4])
def test_parts_are_independent_and_each_loses_its_own_constant(hurst, method):
    V = lagrange(three_parts())

    def left(x):
        return np.isclose(x[0], 0)

    reference = Reference(V, left, constants=2)
    bcs = [dr.Dirichlet(mesh.locate_entities_boundary(V.mesh, 1, left))]
    with dr.RieszField(V, hurst, bcs=bcs, method=method) as field:
        close(gather(field.sample(1)), reference.sample(hurst, 1), 1e-9)
        covariance, x = gather(field.covariance((1.5, 0.5))), coordinates(V)[:, 0]
    assert np.abs(covariance[(x < 0.9) | (x > 3)]).max() < 1e-12 * covariance.max()


def test_origin_pins_only_its_own_part():
    V = lagrange(three_parts())
    free, pinned = (gather(dr.RieszField(V, 0.3, origin=o).sample(1)) for o in (None, (5.5, 5.5)))
    close(pinned, free - (coordinates(V)[:, 0] > 3) * free[node_at(V, (5.5, 5.5))], 1e-12)


def test_dirichlet_on_an_interior_curve():
    V = lagrange(square(6), 2)

    def line(x):
        return np.isclose(x[0], 0.5) & (x[1] < 0.7)

    field = dr.RieszField(
        V, 0.4, bcs=[dr.Dirichlet(mesh.locate_entities(V.mesh, 1, line))], method=TIGHT
    )
    close(gather(field.sample(1)), Reference(V, line).sample(0.4, 1), 1e-9)


def test_dirichlet_on_a_region():
    V = lagrange(square(4), 3)

    def block(x):
        return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.2501

    bcs = [dr.Dirichlet(cells=mesh.locate_entities(V.mesh, 2, block))]
    field = dr.RieszField(V, 0.4, bcs=bcs, method=TIGHT)
    close(gather(field.sample(1)), Reference(V, block).sample(0.4, 1), 1e-9)


def test_a_zero_robin_coefficient_is_neumann():
    V = lagrange(square(4))
    for zero in (0.0, ufl.max_value(ufl.SpatialCoordinate(V.mesh)[0] - 2, 0)):
        field = dr.RieszField(V, 0.4, bcs=[dr.Robin(zero)], method=TIGHT)
        close(gather(field.sample(1)), Reference(V, constants=1).sample(0.4, 1), 1e-9)


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_curve_has_no_ends_between_its_ranks(ghosts):
    V = lagrange(mesh.create_unit_interval(COMM, 12, ghost_mode=ghosts))
    x = coordinates(V)[:, 0]
    bridge = dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()], method=TIGHT)
    close(gather(bridge.variance()), x * (1 - x), 1e-8)
    ring = dr.RieszField(V, 0.5, bcs=[dr.Periodic(1)], method=TIGHT)
    close(gather(ring.variance()), np.full(13, (1 - 1 / 12**2) / 12), 1e-8)


def test_the_boundary_of_a_square_has_no_walls():
    domain = square(8)
    domain.topology.create_connectivity(1, 2)
    loop = mesh.create_submesh(domain, 1, mesh.exterior_facet_indices(domain.topology))[0]
    assert np.ptp(gather(dr.MaternField(lagrange(loop), 0.5, 1).variance())) < 1e-8
