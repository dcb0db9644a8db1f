import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, coordinates, gather, integral, lagrange, square, value_at
from reference import Reference, close, matern

import dolfinx_riesz as dr
from dolfinx_riesz.laws.matern.robin_walls import wall_beta

CENTRE = (0.5, 0.5)


def variance_at(field, point):
    return value_at(field.covariance(point), point)


@pytest.mark.parametrize(("nu", "limit"), [(0.5, 0.04), (1, 0.01), (1.3, 0.01), (2.5, 0.01)])
def test_converges_to_the_bessel_covariance(nu, limit):
    errors = []
    for n in (40, 80, 160):
        V = lagrange(square(n))
        r = np.linalg.norm(coordinates(V)[:, :2] - CENTRE, axis=1)
        expected = np.exp(-2 * r / 0.25) if nu == 0.5 else matern(r, nu, 0.25)
        found = gather(dr.MaternField(V, nu, 0.25, sigma=2, method=dr.CIM(1e-5)).covariance(CENTRE))
        errors.append(np.abs(found / 4 - expected)[r < 0.3].max())
    assert errors[2] < limit and errors[2] < 0.65 * errors[1] < 0.65**2 * errors[0]


def test_one_and_three_dimensions():
    V = lagrange(mesh.create_unit_interval(COMM, 400))
    expected = np.exp(-2 * np.abs(coordinates(V)[:, 0] - 0.1) / 0.3)
    close(gather(dr.MaternField(V, 0.5, 0.3).covariance(0.1)), expected, 3e-3)  # walls included
    V = lagrange(mesh.create_unit_cube(COMM, 8, 8, 8), 2)
    r = np.linalg.norm(coordinates(V) - 0.5, axis=1)
    found = gather(dr.MaternField(V, 1.5, 0.5).covariance((0.5, 0.5, 0.5)))
    close(found[r < 0.3], matern(r, 1.5, 0.5)[r < 0.3], 0.04)


@pytest.mark.parametrize("method", [dr.CIM(1e-10), dr.Spectral("all")])
def test_agrees_with_a_dense_eigendecomposition(method):
    V, kappa = lagrange(square(8)), np.sqrt(8 * 0.7) / 0.4
    reference = Reference(V, extra=lambda u, v: kappa**2 * ufl.inner(u, v) * ufl.dx)
    field = dr.MaternField(V, 0.7, 0.4, sigma=3, mean=1, bcs=(), method=method)
    tau = np.sqrt(4 * np.pi * 0.7) * kappa**0.7
    close(gather(field.sample(1)), 1 + 3 * tau * reference.sample(0.7, 1), 1e-9)


def test_wall_coefficients():
    assert [wall_beta(nu) for nu in (0.5, 1, 2.5)] == pytest.approx([1, 0.551, 0.301], abs=1e-3)


@pytest.mark.parametrize("nu", [0.5, 1, 2.5, 4])
def test_walls_keep_the_standard_deviation(nu):
    V = lagrange(square(96))
    field = dr.MaternField(V, nu, 0.3)
    deviations = np.sqrt([variance_at(field, (k / 96, 0.5)) for k in (0, 2, 5, 10, 20, 48)])
    assert np.abs(deviations - 1).max() < 0.1
    assert variance_at(dr.MaternField(V, nu, 0.3, bcs=()), (0, 0.5)) == pytest.approx(2, rel=0.07)


@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
@pytest.mark.parametrize("length", [1, 3, 100, 1e4])
def test_a_range_beyond_the_domain_keeps_sigma(nu, length):
    V = lagrange(square(12))
    for method in (dr.CIM(), dr.CIM(solver="iterative"), dr.Spectral("all")):
        with dr.MaternField(V, nu, length, method=method) as field:
            assert np.sqrt(variance_at(field, (0, 0.5))) == pytest.approx(1, abs=0.1)
            if length >= 100:
                assert np.sqrt(variance_at(field, CENTRE)) == pytest.approx(1, abs=0.03)


def test_a_vast_range_with_neumann_walls():
    field = dr.MaternField(lagrange(square(30)), 1, 1e4, bcs=())
    assert variance_at(field, CENTRE) == pytest.approx(4 * np.pi * 1e8 / 8, rel=3e-3)


def test_units_do_not_matter():
    found = []
    for unit in (1, 1e-6, 1e6):
        domain = square(10)
        domain.geometry.x[:] *= unit
        field = dr.MaternField(lagrange(domain), 6, 2 * unit)
        found.append(gather(field.covariance(unit * np.array(CENTRE))))
    close(found[1:], np.array([found[0]] * 2), 1e-8)


def test_sigma_and_range_vary_in_space():
    V = lagrange(square(128))
    x = ufl.SpatialCoordinate(V.mesh)
    field = dr.MaternField(V, 1, 0.08 + 0.12 * x[0], sigma=lambda x: 1 + x[1])
    for a, b in ((0.25, 0.25), (0.75, 0.625)):
        covariance = field.covariance((a, b))
        assert value_at(covariance, (a, b)) == pytest.approx((1 + b) ** 2, rel=0.04)
        correlation = value_at(covariance, (a, b + 0.0625)) / (1 + b) / (1.0625 + b)
        assert correlation == pytest.approx(matern(0.0625, 1, 0.08 + 0.12 * a), abs=0.02)


def test_modes_of_a_varying_range_give_the_sampled_law():
    V = lagrange(square(10))
    field = dr.MaternField(V, 1, lambda x: 0.3 + x[0], method=dr.Spectral(6))
    columns = [gather(field.from_coefficients(z)) for z in np.eye(6)]
    close(np.sum(np.square(columns), axis=0), gather(field.variance()), 1e-10)


def test_a_range_below_the_mesh_size_warns():
    with pytest.warns(UserWarning, match="below the mesh size"):
        dr.MaternField(lagrange(square(4)), 1, 0.1)


def test_bad_parameters():
    V = lagrange(square(4))
    cellwise = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    cellwise.interpolate(lambda x: np.where(np.hypot(x[0] - 0.42, x[1] - 0.33) < 0.05, -0.1, 1))
    for arguments in [(0, 1), (np.nan, 1), (1, 0), (1, np.inf), (1, cellwise)]:
        with pytest.raises(ValueError, match=r"(nu|correlation_range).* must be"):
            dr.MaternField(V, *arguments)


def test_lognormal_has_the_wanted_moments():
    """Gauss-Hermite quadrature over the value of X."""
    domain = square(1)
    X = fem.Function(lagrange(domain))
    k, (z, weights) = dr.lognormal(X, 2e-5, 1.6e-5, sigma=3), np.polynomial.hermite_e.hermegauss(30)
    values = []
    for X.x.array[:] in 3 * z:
        values.append(integral(domain, k))
    mean = np.average(values, weights=weights)
    assert mean == pytest.approx(2e-5, rel=1e-10)
    assert np.average((values - mean) ** 2, weights=weights) ** 0.5 == pytest.approx(
        1.6e-5, rel=1e-10
    )
    with pytest.raises(ValueError, match="mean must be greater than 0"):
        dr.lognormal(X, 0, 1)


@pytest.mark.parametrize("nu", [1, 5])
def test_a_range_that_jumps_keeps_sigma(nu):
    V = lagrange(square(80))
    layers = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, 0.1, 0.4)
    for length in (layers, lambda x: np.where(x[0] < 0.5, 0.1, 0.4)):
        field = dr.MaternField(V, nu, length)
        deviations = np.sqrt([variance_at(field, (x, 0.5)) for x in (0.2, 0.45, 0.5, 0.55, 0.8)])
        assert np.abs(deviations - 1).max() < 0.25 and np.abs(deviations - 1)[[0, -1]].max() < 0.05


def test_a_scalar_diffusion_only_stretches_the_range():
    V = lagrange(square(8))
    fields = dr.MaternField(V, 1, 0.3, diffusion=1e4), dr.MaternField(V, 1, 30)
    close(*(gather(field.sample(1)) for field in fields), 1e-8)
