"""Compare the map from normal scores to values with closed forms and mpmath."""

from mpi4py import MPI

import mpmath as mp
import numpy as np
import pytest
import scipy
from dolfinx import fem, mesh
from helpers import COMM, gather, lagrange, space_of, square
from scipy import special, stats

import dolfinx_riesz as dr

SCORES = np.r_[-12, -9, np.linspace(-8.4, 8.4, 43) + 0.013, 9, 12]
NEWER = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a newer SciPy")


def mapped(distribution, z):
    """Each rank transforms all the scores on a mesh of its own."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, len(z)), ("DG", 0))
    X = fem.Function(V)
    X.x.array[:] = z
    return dr.marginal(X, distribution).x.array.real


def hazard(z):
    return -special.log_ndtr(-z)


def laplace(z):
    return -np.sign(z) * (np.log(2) + special.log_ndtr(-abs(z)))


@pytest.mark.parametrize(
    "distribution, formula",
    [
        (stats.norm(3, 2), lambda z: 3 + 2 * z),
        (stats.uniform(0, 5), lambda z: 5 * special.ndtr(z)),
        (stats.weibull_max(0.5), lambda z: -(hazard(-z) ** 2)),
        (stats.lognorm(4, scale=1e-12), lambda z: 1e-12 * np.exp(4 * z)),
        (stats.weibull_min(0.2, scale=3), lambda z: 3 * hazard(z) ** 5),
        (stats.weibull_min(c=12), lambda z: hazard(z) ** (1 / 12)),
        (stats.pareto(0.5), lambda z: np.exp(2 * hazard(z))),
        (stats.beta(0.5, 0.5), lambda z: np.sin(np.pi / 2 * special.ndtr(z)) ** 2),
        (stats.cauchy(), lambda z: np.sign(z) / np.tan(np.pi * special.ndtr(-abs(z)))),
        (stats.f(2, 4), lambda z: 2 * np.expm1(hazard(z) / 2)),  # SciPy's isf is infinite from 8.3.
        (stats.laplace(), laplace),
    ],
)
def test_closed_forms(distribution, formula):
    z = np.r_[-30, -15, np.random.default_rng(0).uniform(-9, 9, 4000), 15, 25]
    np.testing.assert_allclose(mapped(distribution, z), formula(z), rtol=1e-10)


def incomplete_beta(a, b):
    return lambda x, y: mp.betainc(a, b, x, min(y, 1), regularized=True)


@pytest.mark.serial
@pytest.mark.parametrize(
    "distribution, probability",
    [
        (stats.beta(2, 5), incomplete_beta(2, 5)),
        (stats.beta(0.5, 2), incomplete_beta(0.5, 2)),  # SciPy's ppf is wrong near -8.
        (stats.gamma(0.15), lambda x, y: mp.gammainc(0.15, x, y, regularized=True)),
        (stats.gamma(40), lambda x, y: mp.gammainc(40, x, y, regularized=True)),
    ],
)
def test_the_true_quantile_is_within_a_relative_1e_10(distribution, probability):
    with mp.workdps(60):
        for z, x in zip(SCORES, mapped(distribution, SCORES), strict=True):
            less, more = (probability(0, mp.mpf(x) * (1 + s * mp.mpf(1e-10))) for s in (-1, 1))
            assert less < mp.ncdf(z) < more, z


@pytest.mark.serial
@pytest.mark.parametrize(
    "distribution",
    [
        stats.beta(2, 5, loc=1, scale=3),
        stats.beta(0.05, 0.05),
        stats.gamma(0.01),
        stats.pareto(0.1),
        stats.t(3),
        stats.triang(0.3),
        stats.truncnorm(-1, 2),
        stats.invgauss(1),
        stats.exponnorm(1.5),
        stats.geom(0.2),
        stats.zipf(2.5),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_values_are_finite_increasing_and_in_the_support(distribution):
    far = np.array([10, 15, 20, 30, 37, 40, 1e3, 1e300])
    values = mapped(distribution, np.r_[-far[::-1], np.linspace(-8.5, 8.5, 17409), far])
    lowest, highest = distribution.support()
    assert np.isfinite(values).all() and lowest <= values[0] and values[-1] <= highest
    # Before SciPy 1.16, this one's own quantiles wobble in their last digits.
    old = (
        distribution.dist.name == "truncnorm" and np.lib.NumpyVersion(scipy.__version__) < "1.16.0"
    )
    assert (values[1:] >= values[:-1] - 1e-14 * old).all()


def test_kinks_and_a_gap():
    z = np.r_[np.linspace(-6, 6, 3001), special.ndtri(0.25) + np.array([-1e-9, 1e-9])]
    u = special.ndtr(z)
    histogram = stats.rv_histogram(([1, 0, 3], [0.0, 1, 2, 3]))
    expected = np.where(u < 0.25, 4 * u, 2 + (u - 0.25) / 0.75)
    np.testing.assert_allclose(mapped(histogram, z), expected, rtol=1e-10)
    expected = np.where(u < 0.3, np.sqrt(0.3 * u), 1 - np.sqrt(0.7 * special.ndtr(-z)))
    np.testing.assert_allclose(mapped(stats.triang(0.3), z), expected, rtol=1e-10)


def test_discrete_values_are_exact():
    with mp.workdps(60):
        F = np.cumsum([mp.exp(-3) * mp.mpf(3) ** k / mp.factorial(k) for k in range(80)])
        expected = np.array([sum(F < mp.ncdf(z)) for z in SCORES])  # noqa: SIM300
    np.testing.assert_array_equal(mapped(stats.poisson(3, loc=0.1), SCORES), expected + 0.1)
    for p in 0.2, 1e-6:  # The second has too many values to list.
        expected = np.maximum(np.ceil(hazard(SCORES) / -np.log1p(-p)), 1)
        np.testing.assert_array_equal(mapped(stats.geom(p), SCORES), expected)
    assert list(mapped(stats.binom(5, 0.5), [-50, 0, 1e-9, 50])) == [0, 2, 3, 5]
    listed = stats.rv_discrete(values=([-1.5, 0.1, 7], [0.25, 0.5, 0.25]))
    assert list(mapped(listed, [-0.7, -0.6, 0.6, 0.7])) == [-1.5, 0.1, 0.1, 7]
    assert list(mapped(listed(loc=1), [-9, 9])) == [-0.5, 8]


@NEWER
def test_newer_objects():
    np.testing.assert_allclose(mapped(stats.Normal(mu=1, sigma=2), SCORES), 1 + 2 * SCORES, 1e-10)
    np.testing.assert_allclose(mapped(stats.exp(stats.Normal()), SCORES), np.exp(SCORES), 1e-10)
    assert list(mapped(stats.Binomial(n=5, p=0.5), [-50, -0.1, 0.1, 50])) == [0, 2, 3, 5]


def test_a_table_is_built_once_and_only_some_are_kept(monkeypatch):
    asked, family = [], type(stats.weibull_min)
    original = family.ppf
    monkeypatch.setattr(family, "ppf", lambda *a, **k: asked.append(1) or original(*a, **k))

    def builds(distribution):
        asked.clear()
        mapped(distribution, SCORES[2:-2])
        return bool(asked)

    assert builds(stats.weibull_min(1.75))
    assert not builds(stats.weibull_min(1.75)) and not builds(stats.weibull_min(c=1.75))
    assert builds(stats.weibull_min(1.75, scale=2))
    for mean in range(70):
        mapped(stats.bernoulli(mean / 70), [0.0])
    assert builds(stats.weibull_min(1.75))


def test_families_of_one_name_are_told_apart():
    def power_law(power):
        class Family(stats.rv_continuous):
            def _cdf(self, x):
                return x**power

        return Family(a=0, b=1, name="beta")()

    z = np.linspace(-3, 3, 7)
    for power in 2, 3:
        np.testing.assert_allclose(mapped(power_law(power), z) ** power, special.ndtr(z), 1e-10)
    for edges in [0.0, 1], [0.0, 2]:
        assert mapped(stats.rv_histogram(([1], edges))(), [0.0]) == pytest.approx(edges[1] / 2)


def test_bad_distributions_raise_on_all_ranks():
    X = fem.Function(fem.functionspace(mesh.create_unit_interval(COMM, 2), ("Lagrange", 1)))
    cases = [
        (stats.beta, "whole family beta"),
        (stats.norm, "whole family"),
        ("beta", "must be a frozen"),
        (stats.multivariate_normal([0, 0]), "must be a frozen"),
        (stats.beta(-1, 2), "invalid parameters"),
        (stats.norm(scale=0), "invalid parameters"),
        (stats.poisson(np.nan), "invalid parameters"),
        (stats.beta([1, 2], 2), "arrays as parameters"),
        (stats.norm(loc=[1.0]), "arrays as parameters"),
        (stats.gamma(-1 if COMM.rank == COMM.size - 1 else 1), "invalid parameters"),
    ]
    if COMM.size > 1:
        cases.append((stats.gamma(1 + 1e-12 * COMM.rank), "distribution differs between ranks"))
    for distribution, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            dr.marginal(X, distribution)


def test_each_component_takes_its_own_distribution():
    V, laws = lagrange(square(3), 1, (2,)), [stats.beta(2, 5), stats.weibull_min(8)]
    X = dr.RieszField(V, 0.4).on(space_of(V.mesh, "Q2", (2,))).sample(1)
    found, z = (gather(f).reshape(-1, 2).T for f in (dr.marginal(X, laws, sigma=(1, 2)), X))
    for law, values, scores in zip(laws, found, z / [[1], [2]], strict=True):
        np.testing.assert_allclose(values, law.ppf(stats.norm.cdf(scores)), rtol=1e-9)
    with pytest.raises(ValueError, match="one for each of the 2 components"):
        dr.marginal(X, [*laws, laws[0]])
