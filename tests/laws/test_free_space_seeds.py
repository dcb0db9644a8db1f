"""A seed of a FreeSpaceField is one function of position, continuous in the law, and frozen."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from graded import plate_with_a_hole
from helpers import by_position, coordinates, gather, lagrange, mesh_from, space_of, sphere, square
from scipy.spatial import KDTree
from shapes import box, scattered

import dolfinx_riesz as dr
from dolfinx_riesz.models import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODELS = [
    Matern(0.5, 0.3),
    Matern(2.5, 0.3),
    Gaussian(0.2),
    Stable(1.5, 0.2),
    Cauchy(1, 0.2),
    PowerLaw(0, 1, 0.05),
    Brownian(0.7),
]


def values(V, model, count=1, **options):
    field = dr.FreeSpaceField(V, model, **options)
    return np.array([gather(X) for X in field.samples(count, 7)])


@pytest.mark.parametrize("model", [Matern(0.3, 0.4), Gaussian(0.4), Brownian(0.2)], ids=repr)
@pytest.mark.parametrize(
    "make",
    [
        lambda comm: lagrange(plate_with_a_hole(0.005, 0.06, comm=comm), 3),
        lambda comm: space_of(scattered(4, 3, comm), "Q2", (2,)),
        lambda comm: lagrange(sphere(2, comm)),
        lambda comm: lagrange(mesh_from([(0, 0), (0.2, 0), (0, 0.2)], [(0, 1, 2)], comm=comm), 2),
    ],
    ids=["plate", "solid", "sphere", "one cell"],
)
def test_any_number_of_ranks_gives_the_same_sample(make, model):
    shared, alone = (dr.FreeSpaceField(make(c), model) for c in (MPI.COMM_WORLD, MPI.COMM_SELF))
    X = by_position(shared.sample(3, 20))
    np.testing.assert_allclose(X, by_position(alone.sample(3, 20)), rtol=0, atol=1e-11)
    assert np.abs(X - by_position(shared.sample(3, 21))).max() > 0.01


def refined_in_a_corner(domain):
    for _ in range(3):
        domain.topology.create_entities(1)
        edges = mesh.locate_entities(domain, 1, lambda x: x[0] + x[1] < 0.4)
        domain = mesh.refine(domain, edges)[0]
    return domain


def submesh(domain, dim, marker):
    domain.topology.create_entities(dim)
    return mesh.create_submesh(domain, dim, mesh.locate_entities(domain, dim, marker))[0]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize(
    "other",
    [
        lambda domain: lagrange(refined_in_a_corner(domain)),
        lambda domain: space_of(square(16, diagonal=mesh.DiagonalType.left), "DG2"),
        lambda domain: lagrange(submesh(domain, 2, lambda x: x[0] > 0.45)),
        lambda domain: lagrange(submesh(domain, 1, lambda x: x[1] > 0.999), 4),
        lambda domain: lagrange(mesh.create_rectangle(domain.comm, [(-1, 0), (3, 2)], [128, 32])),
    ],
    ids=["refined", "quadratic", "part", "edge", "larger"],
)
def test_other_meshes_differ_only_below_their_spacing(other, model):
    """Two values that differ by all the scales below h do so by less than neighbours do."""
    V, count = lagrange(square(32)), 16
    W = other(V.mesh)
    distances, nearest = KDTree(coordinates(V)).query(coordinates(W))
    shared = distances < 1e-12
    assert shared.sum() >= 33
    differences = values(W, model, count)[:, shared] - values(V, model, count)[:, nearest[shared]]
    neighbours = 32**-1.4 if isinstance(model, Brownian) else 2 * (1 - model(1 / 32))
    assert np.mean(differences**2) < neighbours


def test_cells_that_share_a_point_share_its_value():
    domain = plate_with_a_hole(0.01, 0.1, (5e5, 5e6), 100)
    P, DG = (space_of(domain, name) for name in ("P3", "DG3"))
    distances, nearest = KDTree(coordinates(P)).query(coordinates(DG))
    same = distances < 1e-6
    assert same.sum() > len(coordinates(P))
    X, Y = (values(V, Matern(0.2, 30))[0] for V in (P, DG))
    np.testing.assert_allclose(Y[same], X[nearest[same]], rtol=0, atol=1e-6)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_sample_is_continuous_in_each_parameter(model):
    """Over a whole octave of each, since lengths pass from one lattice to the next in it."""
    V = lagrange(plate_with_a_hole(0.01, 0.06))
    for name, value in vars(model).items():
        for factor in 2 ** np.linspace(-0.9, 0, 10):
            before, after = (
                values(V, replace(model, **{name: value * factor * step})) for step in (1, 1.0001)
            )
            assert np.abs(after - before).max() < 0.01


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_sample_is_continuous_in_the_diffusion(model):
    V, centre = lagrange(plate_with_a_hole(0.01, 0.06, (5e5, 5e6))), (5e5, 5e6)
    nudge = 1e-4 * np.array([[1, 0.5], [0.5, 0]])
    for D in None, 2 * np.eye(2), dr.anisotropy((3, 1), angle=1):
        near = (np.eye(2) if D is None else D) + nudge
        before, after = (values(V, model, diffusion=d, origin=centre) for d in (D, near))
        assert np.abs(after - before).max() < 0.01


def test_equal_models_give_equal_samples():
    V = lagrange(square(12))
    gaussian = values(V, Gaussian(0.3))
    np.testing.assert_array_equal(values(V, Stable(2, 0.3)), gaussian)
    np.testing.assert_allclose(values(V, Gaussian(0.1), diffusion=9), gaussian, atol=1e-12)
    np.testing.assert_allclose(values(V, Stable(2 - 1e-9, 0.3)), gaussian, atol=0.001)


def test_levels_need_not_be_nested():
    spaces = [space_of(domain, "DG0") for domain in (scattered(13), box(30, "quadrilateral"))]
    fields = [dr.FreeSpaceField(V, Matern(1.5, 0.5)) for V in spaces]
    means = []
    for index, pair in enumerate(dr.CoupledLevels(fields).samples(16, 5)):
        for field, X in zip(fields, pair, strict=True):
            np.testing.assert_array_equal(gather(X), gather(field.sample(5, index)))
        means.append([gather(X).mean() for X in pair])
    assert np.var(np.diff(means)) < 0.01 * np.var(means)


def frozen_values(model, dimension):
    cell = {2: "triangle", 3: "hexahedron"}.get(dimension)
    domain = box(6, cell) if cell else mesh.create_unit_interval(MPI.COMM_WORLD, 50)
    D = dr.anisotropy((2, 1), angle=0.4) if dimension == 2 else None
    field = dr.FreeSpaceField(lagrange(domain, shape=(2,)), model, diffusion=D)
    return by_position(field.sample(2**63 + 5, 17))[[11, -1], [0, 1]]


FROZEN = {
    (Matern(0.5, 0.3), 1): (-0.2831185618, -0.8151315611),
    (Matern(2.5, 0.3), 2): (-2.0153458305, -0.7668470892),
    (Gaussian(0.2), 3): (0.8232516207, -0.9013542009),
    (Stable(1.5, 0.2), 2): (-2.0806817805, -0.8705213048),
    (Cauchy(1, 0.2), 1): (-0.7931551144, -0.6116201841),
    (PowerLaw(0, 1, 0.05), 2): (-0.6334269025, -0.7085167711),
    (Brownian(0.7), 3): (-0.5575034027, 0.8645620477),
    (Matern(0.5, 0.3), 3): (-0.0003633797, 0.8871370952),
    (Matern(1.5, 0.5), 3): (0.0618680977, 0.5360845902),
    (Brownian(0.3), 2): (0.4763900557, -0.0050791296),
    (PowerLaw(0.4, 2, 0), 1): (-1.2931780364, -0.4697327136),
}


@pytest.mark.parametrize(("model", "dimension"), FROZEN, ids=repr)
def test_the_noise_is_frozen(model, dimension):
    """Users have published these seeds. A change that fails here breaks their results."""
    np.testing.assert_allclose(frozen_values(model, dimension), FROZEN[model, dimension], atol=1e-8)
