"""The search finds the maximum on the designs that site data have, in any axes."""

import numpy as np
import pytest
from reference import log_density
from surveys import box_space, design, fit, free_space, simulated

import dolfinx_riesz as dr

DESIGNS = [
    "clusters",
    "pairs 1e-3",
    "pairs 1e-5",
    "tracks",
    "boreholes",
    "section 300",
    "section 1000",
    "stripes 20",
    "stripes 1000",
]


def survey(name, seed):
    """Points, the sides of their box, values, the options of a fit, and the truth's likelihood."""
    rng = np.random.default_rng([seed, *name.encode()])
    x, sides, ranges, rotation = design(name, rng)
    nu, noise = rng.choice([0.5, 1, 1.5]), rng.choice([0.03, 0.1, 0.3, 0.6])
    K = free_space(x @ rotation.T / ranges, nu, 1, 1, noise)
    y = 3 + simulated(K, seed)
    options = {"nu": nu if seed % 2 else None, "anisotropy": bool(np.ptp(ranges)) or seed % 5 == 4}
    return x, sides, y, options, log_density(K, y, np.ones((len(x), 1)))


def require_the_maximum(name, seed):
    x, sides, y, options, truth = survey(name, seed)
    result = fit(dr.MaternField, box_space(sides), x, y, walls="open", **options)
    assert result.converged and result.log_likelihood > truth - 0.1, (name, seed)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_fit_is_as_likely_as_the_truth(name):
    require_the_maximum(name, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_sweep_of_designs(name):
    for seed in range(40):
        require_the_maximum(name, seed)


def test_walls_start_from_the_same_maxima():
    x, sides, y, options, truth = survey("pairs 1e-5", 1)
    result = fit(dr.MaternField, box_space(sides, 16), x, y, **options)
    assert result.converged and result.log_likelihood > truth - 2  # The walls make it another law.


@pytest.mark.parametrize(
    ("name", "order", "units"),
    [("boreholes", [2, 0, 1], [1e3, 1, 30]), ("stripes 20", [1, 0], [1, 1e3])],
)
def test_the_order_and_units_of_the_axes_change_nothing(name, order, units):
    x, sides, y, options, _ = survey(name, 3)
    T = np.eye(len(order))[:, order] * units
    plain = fit(dr.MaternField, box_space(sides), x, y, walls="open", **options)
    other = fit(dr.MaternField, box_space(sides @ T), x @ T, y, walls="open", **options)
    assert other.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    before, after = (
        result.parameters["correlation_range"] ** 2 * result.parameters["diffusion"]
        for result in (plain, other)
    )
    ratios = np.linalg.eigvals(np.linalg.solve(T.T @ before @ T, after))
    np.testing.assert_allclose(ratios, 1, atol=0.03)
