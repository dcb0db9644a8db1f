"""The models against closed forms and integrals, and their mixtures against the models."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import exp1

import dolfinx_riesz as dr
from dolfinx_riesz.models import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable
from dolfinx_riesz.models.mixtures import mixture

pytestmark = pytest.mark.serial
R = np.array([0, 1e-6, 0.01, 0.3, 1, 2.5, 9])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Matern(0.5, 2), np.exp(-R)),
        (Matern(1.5, math.sqrt(12)), (1 + R) * np.exp(-R)),
        (Matern(2.5, math.sqrt(20)), (1 + R + R**2 / 3) * np.exp(-R)),
        (Stable(1, 2), np.exp(-R / 2)),
        (Stable(2, 3), np.exp(-R * R / 9)),
        (Gaussian(3), np.exp(-R * R / 9)),
        (Cauchy(2, 2), 4 / (4 + R * R)),
        (PowerLaw(0.5, 1), [math.exp(-r * r) - math.pi**0.5 * r * math.erfc(r) for r in R]),
        (
            PowerLaw(0, 4, 0.1),
            [1, *(exp1((R[1:] / 4) ** 2) - exp1(100 * R[1:] ** 2)) / math.log(1600)],
        ),
    ],
    ids=lambda value: repr(value) if callable(value) else "",
)
def test_closed_forms(model, expected):
    np.testing.assert_allclose(model(R), expected, rtol=0, atol=1e-12)
    assert model(0.3) == model(R)[3]
    assert isinstance(model(1), float)
    assert model(np.inf) == 0


@pytest.mark.parametrize("hurst", [-8, -0.3, 1e-9, 0.1, 1, 6])
def test_power_law_is_its_integral(hurst):
    def integral(r):
        def integrand(v):
            return math.exp(2 * hurst * v - (r / math.exp(v)) ** 2)

        return quad(integrand, math.log(0.02), math.log(5), epsabs=0, epsrel=1e-12, limit=200)[0]

    expected = [integral(r) / integral(0) for r in R]
    np.testing.assert_allclose(PowerLaw(hurst, 5, 0.02)(R), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        *(Matern(nu, 3) for nu in (0.001, 0.5, 4, 300)),
        *(Stable(power, 3) for power in (0.01, 0.5, 1, 1.7, 1.99, 2 - 1e-9, 2)),
        *(Cauchy(power, 3) for power in (0.001, 1, 500)),
        *(
            PowerLaw(*given)
            for given in [(0.2, 3), (2, 3), (0, 3, 1e-3), (-2, 3, 0.1), (1, 3, 2.99)]
        ),
        *(Brownian(hurst) for hurst in (0.001, 0.5, 0.999)),
    ],
    ids=repr,
)
def test_a_mixture_has_its_models_variogram(model):
    r, scales = np.geomspace(1e-4, 1e6, 41), mixture(model, stretch=7)
    x = (7 * r[:, None] / 2**scales.log_lengths) ** 2
    expected = r ** (2 * model.hurst) / 2 if isinstance(model, Brownian) else 1 - model(r)
    # A length is off by up to half a step of the grid, and the variogram feels its square.
    np.testing.assert_allclose(scales.white - np.expm1(-x) @ scales.weights, expected, rtol=0.011)


def test_models_are_frozen_values_that_print_themselves():
    model = dr.models.Matern(np.float32(1.5), correlation_range=2)
    assert repr(model) == "Matern(nu=1.5, correlation_range=2.0)"
    assert len({model, Matern(1.5, 2.0), Stable(1.5, 2.0), Cauchy(1.5, 2.0)}) == 3
    assert dataclasses.replace(model, nu=3) == Matern(3, 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.nu = 2


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Matern(0, 1), ValueError, "nu must be greater than 0"),
        (lambda: Matern(1, lambda x: x), TypeError, "correlation_range must be a real number"),
        (lambda: Stable(2.1, 1), ValueError, "power must be at most 2"),
        (lambda: Gaussian(np.inf), ValueError, "length must be finite"),
        (lambda: Cauchy(-1, 1), ValueError, "power must be greater than 0"),
        (lambda: PowerLaw(0, 1), ValueError, "Give a positive shortest"),
        (lambda: PowerLaw(0.5, 1, 1), ValueError, "shortest must be less than longest"),
        (lambda: Brownian(1), ValueError, "hurst must be less than 1"),
        (lambda: Brownian()(1), TypeError, "no correlation"),
        (lambda: Gaussian(1)([1, -1]), ValueError, "none negative"),
        (lambda: Gaussian(1)(np.nan), ValueError, "none negative or NaN"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
