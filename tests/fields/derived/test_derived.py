"""What a field says of itself, and the coefficients of derived fields."""

import numpy as np
import pytest
from helpers import coordinates, gather, lagrange, space_of, square
from reference import close

import dolfinx_riesz as dr

POINTS, VALUES, MODES = [(0.2, 0.3), (0.7, 0.6), (0.4, 0.9)], [1.0, -1.0, 0.5], dr.Spectral(7)


@pytest.fixture(scope="module")
def V():
    return lagrange(square(4))


def test_a_field_prints_its_parameters_and_shows_them_read_only(V):
    D = dr.anisotropy((2, 1))
    field = dr.MaternField(
        V, 1.5, 0.8, sigma=2, bcs=[dr.Robin(3.0)], diffusion=D, method=dr.CIM(1e-4)
    )
    assert repr(field) == (
        "MaternField(<P1, 25 points>, nu=1.5, correlation_range=0.8, sigma=2, mean=0, "
        "bcs=[Robin(coefficient=3)], diffusion=[[2, 0], [0, 0.5]], method=CIM(tol=0.0001))"
    )
    derived = (
        field.on(space_of(V.mesh, "DG0")).normalized(3, pointwise=True).condition(POINTS, VALUES)
    )
    assert repr(derived) == (
        f"{field}.on(<DG0, 32 points>).normalized(3, pointwise=True).condition(<3 observations>)"
    )
    D[:] = 0
    assert (field.nu, field.sigma, field.diffusion[0, 0], derived.nu, derived.sigma) == (
        1.5,
        2,
        pytest.approx(2),
        1.5,
        3,
    )
    assert dr.RieszField(V, 0.3).hurst == 0.3 and dr.KernelField(V, 0.3).metric == "geodesic"
    assert dr.combine([field, derived]).fields == (field, derived) and "nu" in dir(field)
    with pytest.raises(AttributeError, match="read-only"):
        field.nu = 2
    assert not hasattr(field, "hurst")


def test_info_reaches_derived_fields(V):
    field, other = dr.RieszField(V, 0.3), dr.KernelField(V, 0.3)
    posterior = field.normalized().on(space_of(V.mesh, "DG0")).condition(POINTS, VALUES)
    assert posterior.info() == field.info() | {"observations": 3}
    assert dr.combine([field, other]).info() == {
        "unknowns": 50,
        "parts": [field.info(), other.info()],
    }


DERIVED = {
    "cellwise": lambda f: f.on(space_of(f.function_space.mesh, "DG0")).normalized(pointwise=True),
    "exact data": lambda f: f.condition(POINTS, VALUES),
    "noisy data": lambda f: f.condition(POINTS, VALUES, noise=0.2, unknown_mean=False),
    "uncertain constant": lambda f: f.condition(POINTS, VALUES, noise=[0.2, 0.1, 0.3]),
    "mixed data": lambda f: f.condition(POINTS, VALUES, noise=[0.2, 0, 0.3]),
    "sum": lambda f: dr.combine([f, f.condition(POINTS, VALUES, noise=0.1)], [(1, 0.5), (0, 2)]),
}


@pytest.mark.parametrize("name", DERIVED)
def test_standard_normal_coefficients_give_the_derived_law(V, name):
    prior = dr.RieszField(V, 0.4, mean=2, method=MODES)
    field = DERIVED[name](prior)
    count, mean = field.info()["coefficients"], gather(field.mean)
    assert count - prior.info()["modes"] == {"uncertain constant": 1, "sum": count // 2 + 1}.get(
        name, 0
    )
    close(gather(field.from_coefficients(np.zeros(count))), mean, 1e-12)
    A = np.array([gather(field.from_coefficients(z)) - mean for z in np.eye(count)]).T
    close((A**2).sum(axis=1), gather(field.variance()), 1e-9)
    x = coordinates(field.function_space)[4]
    close(
        A @ A[4 * len(A) // len(coordinates(field.function_space))],
        gather(field.covariance(x, component=0)),
        1e-9,
    )


def test_the_matern_formula_has_tau(V):
    nu, length = 1.5, 0.8
    field = dr.MaternField(V, nu, length, sigma=3, method=MODES)
    values, modes = field.eigenpairs()
    tau = np.sqrt(4 * np.pi * nu) * (np.sqrt(8 * nu) / length) ** nu
    expected = 3 * tau * values[2] ** -(nu / 2 + 0.5) * gather(modes[2])
    close(gather(field.from_coefficients(np.eye(len(values))[2])), expected, 1e-10)


def test_components_with_their_own_sigma_take_a_column_each(V):
    blocked, z = lagrange(V.mesh, 1, (2,)), np.arange(6.0).reshape(3, 2)
    unit, field = (
        dr.MaternField(blocked, 1, 0.8, sigma=s, method=dr.Spectral(3)) for s in (1, (2, 3))
    )
    close(
        gather(field.from_coefficients(z)),
        np.tile([2, 3], 25) * gather(unit.from_coefficients(z)),
        1e-12,
    )
    assert field.retained_variance() == pytest.approx(unit.retained_variance())


def test_a_part_without_modes_is_refused(V):
    field = dr.combine([dr.RieszField(V, 0.4, method=MODES), dr.RieszField(V, 0.4)])
    with pytest.raises(ValueError, match="each field that it is made of"):
        field.from_coefficients(np.zeros(7))
