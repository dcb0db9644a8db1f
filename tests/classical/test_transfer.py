import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, by_position, lagrange, square

from dolfinx_riesz import classical


def assert_everywhere(function, formula, tol=1e-12):
    x = function.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(function.x.array, formula(*x.T), atol=tol)


def test_matching_grids_copy_the_sample():
    domain = mesh.create_rectangle(COMM, [(5e6, -1e6), (5e6 + 0.3, -1e6 + 0.7)], (6, 4))
    values = classical.fbs((7, 5), 0.3, seed=1, extent=(0.3, 0.7))
    X = classical.to_function(lagrange(domain), values, extent=(0.3, 0.7), origin=(5e6, -1e6))
    np.testing.assert_allclose(by_position(X).reshape(5, 7).T, values, atol=1e-6)


def test_ranks_without_cells_and_filling_in_place():
    X = fem.Function(lagrange(mesh.create_unit_interval(COMM, 2)))
    values = classical.fbm(4, 0.3, seed=1)
    assert classical.to_function(X, values) is X
    np.testing.assert_allclose(by_position(X).ravel(), values[::2], atol=1e-14)


@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 0)])
def test_multilinear_data_are_reproduced(element):
    V = fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2), element)
    x, y, z = np.ix_(np.linspace(0, 1, 4), np.linspace(0, 2, 3), np.linspace(0, 1, 6))
    X = classical.to_function(V, x * y + 2 * z - x, extent=(1, 2, 1))
    assert_everywhere(X, lambda x, y, z: x * y + 2 * z - x)


@pytest.mark.parametrize("angle", [np.pi / 2, 1.5 * np.pi])
def test_polar_grids(angle):
    domain = square(6)
    r, theta = 2 * domain.geometry.x[:, 0], angle * domain.geometry.x[:, 1]
    domain.geometry.x[:, :2] = np.c_[3 + r * np.cos(theta), r * np.sin(theta)]
    r, theta = np.ix_(np.linspace(0, 2, 7), np.linspace(0, angle, 7))
    X = classical.to_function(
        lagrange(domain), r * np.sin(theta), extent=(2, angle), origin=(3, 0), polar=True
    )
    assert_everywhere(X, lambda x, y, z: y)


def test_a_disc_sample_covers_its_rim_but_not_the_square():
    values = classical.fbs_disc(21, 0.4, seed=0)
    domain = square(24)
    with pytest.raises(ValueError, match="no value at the node"):
        classical.to_function(lagrange(domain), values, extent=2, origin=-1)
    x, y = 2 * domain.geometry.x[:, :2].T - 1
    domain.geometry.x[:, :2] = np.c_[x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)]
    X = classical.to_function(lagrange(domain), values, extent=2, origin=-1)
    assert np.isfinite(X.x.array).all()


def test_bad_input_raises_on_all_ranks():
    V, values = lagrange(square(4)), np.ones((3, 3))
    with pytest.raises(ValueError, match="no value at the node"):
        classical.to_function(V, values, extent=(1, 0.9))
    with pytest.raises(ValueError, match="Pass one sample"):
        classical.to_function(V, values if COMM.rank else values[None])
    with pytest.raises(ValueError, match="scalar"):
        classical.to_function(lagrange(V.mesh, shape=(2,)), values)
    with pytest.raises(TypeError, match="FunctionSpace"):
        classical.to_function(values, V)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="values differs between ranks"):
            classical.to_function(V, values * COMM.rank)
