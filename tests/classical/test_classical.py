"""Each model's linear map against its exact covariance, and its samples against that too."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from dolfinx_riesz import classical
from dolfinx_riesz.classical.circulant import Circulant
from dolfinx_riesz.classical.fractional_difference import hosking_model
from dolfinx_riesz.classical.motion import _autocovariance, fbm_model, fgn_model
from dolfinx_riesz.classical.series import series_model
from dolfinx_riesz.classical.sheets import sheet_model
from dolfinx_riesz.classical.surface import disc_model, rectangle_model

pytestmark = pytest.mark.serial

HURSTS = [1e-4, 0.1, 0.5, 0.75, 0.7501, 0.9, 0.9999]


def matrix(model):
    return model.apply(np.eye(model.sources)).reshape(model.sources, -1).T


def covariance(model):
    A = matrix(model)
    return A @ A.T


def grid(shape, extent):
    axes = [np.linspace(0, side, n) for n, side in zip(shape, extent, strict=True)]
    return np.array(list(itertools.product(*axes)))


def brownian(x, hurst):
    x = x.reshape(len(x), -1)
    r = np.linalg.norm(x, axis=1) ** (2 * hurst)
    return (r[:, None] + r - cdist(x, x) ** (2 * hurst)) / 2


def assert_close(actual, exact, tol=1e-11):
    np.testing.assert_allclose(actual, exact, rtol=0, atol=tol * np.abs(exact).max())


@pytest.mark.parametrize("hurst", HURSTS)
@pytest.mark.parametrize("n", [1, 2, 37])
def test_motion_and_noise_are_exact(n, hurst):
    exact = brownian(np.linspace(0, 2.5, n + 1), hurst)
    assert_close(covariance(fbm_model(n, hurst, 2.5)), exact)
    assert_close(covariance(fgn_model(n, hurst, 2.5)), np.diff(np.diff(exact).T))


@pytest.mark.parametrize("hurst", [0.01, 0.99])
def test_noise_covariance_keeps_its_digits_at_long_lags(hurst):
    with mpmath.workdps(50):
        k, a = mpmath.mpf(10**6), 2 * mpmath.mpf(hurst)
        exact = float(((k + 1) ** a - 2 * k**a + (k - 1) ** a) / 2)
    assert _autocovariance(10**6, hurst)[-1] == pytest.approx(exact, rel=1e-12, abs=0)


def test_noise_is_the_increments_of_the_motion():
    assert_close(classical.fgn(50, 0.3, seed=4), np.diff(classical.fbm(50, 0.3, seed=4)))


def test_an_indefinite_embedding_is_refused():
    with pytest.raises(ArithmeticError, match="wrong covariance"):
        Circulant(np.array([1, 0.9, 0, 0.9]))


@pytest.mark.parametrize("alpha", [-1, 0, 0.5, 1, 2, 3.3, 9])
def test_one_sided_hosking_undoes_a_fractional_difference(alpha):
    lag = np.subtract.outer(np.arange(12), np.arange(12))
    difference = np.tril((-1.0) ** lag * special.binom(alpha / 2, np.abs(lag)))
    assert_close(difference @ matrix(hosking_model(12, alpha, False)), np.eye(12), 1e-10)


@pytest.mark.parametrize("alpha", [-1, 0, 0.5, 1.7])
def test_two_sided_hosking_has_the_power_law_gain(alpha):
    def weight(k):
        smooth = lambda w: np.sinc(w / 2 / np.pi) ** (-alpha / 2) * np.cos(k * w)  # noqa: E731
        return integrate.quad(smooth, 0, np.pi, weight="alg", wvar=(-alpha / 2, 0))[0] / np.pi

    lag = np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
    exact = np.array([weight(k) for k in range(9)])[lag]
    assert_close(matrix(hosking_model(9, alpha, True)), exact, 1e-8)


def test_steep_hosking_noise_keeps_its_first_values():
    short, long = (classical.hosking(n, 9, seed=1) for n in (5, 100_000))
    assert_close(long[:5], short)


@pytest.mark.parametrize("hurst", HURSTS)
@pytest.mark.parametrize(
    "shape, extent",
    [((2, 2), (1, 1)), ((7, 5), (1, 1)), ((9, 3), (4e5, 1e5)), ((3, 4), (1e-6, 3e-6))],
)
def test_surface_is_exact_on_rectangles(shape, extent, hurst):
    exact = brownian(grid(shape, extent), hurst)
    assert_close(covariance(rectangle_model(shape, hurst, extent)), exact)


@pytest.mark.parametrize("hurst", HURSTS)
@pytest.mark.parametrize("n", [3, 11])
def test_surface_is_exact_on_discs(n, hurst):
    x = (grid((n, n), (n - 1, n - 1)).round() - n // 2) * 3 / (n // 2)
    A = matrix(disc_model(n, hurst, 3.0))
    given = np.isfinite(A).all(axis=1)
    assert given[np.hypot(*x.T) <= 3].all()
    assert_close(A[given] @ A[given].T, brownian(x[given], hurst))


@pytest.mark.parametrize("hurst", [1e-9, 0.75, 0.7501, 1 - 1e-9])
def test_fine_embeddings_stay_definite(hurst):
    assert np.isfinite(classical.fbs((200, 150), hurst, seed=0)).all()
    assert np.isfinite(classical.fbm(200_000, hurst, seed=0)).all()


@pytest.mark.parametrize("unit", [1e-7, 0.3, 1e9])
def test_a_change_of_units_only_rescales_a_surface(unit):
    # With sides 3 and 4 the diameter is a whole number of steps, which rounding could tip.
    scaled = classical.fbs((4, 5), 0.3, seed=2, extent=(3 * unit, 4 * unit))
    assert_close(scaled, unit**0.3 * classical.fbs((4, 5), 0.3, seed=2, extent=(3, 4)))


def sheet_covariance(x, hursts):
    return np.prod([brownian(t, hurst) for t, hurst in zip(x.T, hursts, strict=True)], axis=0)


@pytest.mark.parametrize(
    "shape, hursts, extent", [((6, 4), (0.2, 0.9), (2, 3)), ((3, 4, 2), (0.7, 0.1, 0.4), (1, 2, 3))]
)
def test_sheet_is_exact(shape, hursts, extent):
    exact = sheet_covariance(grid(shape, extent), hursts)
    assert_close(covariance(sheet_model(shape, hursts, extent)), exact)


@pytest.mark.parametrize(
    "dirichlet, green",
    [
        (True, lambda s, t: s * (2 - t) / 2),
        ((True, False), lambda s, t: s),
        ((False, True), lambda s, t: 2 - t),
        (False, lambda s, t: 2 / 3 - t + (s**2 + t**2) / 4),
    ],
)
def test_series_at_one_half_is_the_greens_function(dirichlet, green):
    t, modes = np.array([0, 0.3, 0.77, 1.9, 2]), 600
    exact = green(np.minimum.outer(t, t), np.maximum.outer(t, t))
    tail = 4 / np.pi**2 / (modes - 1)
    actual = covariance(series_model(t, 0.5, modes, 2, dirichlet, 1))
    np.testing.assert_allclose(actual, exact, rtol=0, atol=tail)


def test_series_equals_the_direct_sum_in_a_box():
    sides = np.array([1, 2, 0.5])
    x = np.vstack([np.random.default_rng(0).random((9, 3)), np.zeros(3), np.ones(3)]) * sides
    exact = 0
    for i, j, k in itertools.product(range(1, 5), range(3), np.arange(2) + 0.5):
        w = np.pi * np.array([i, j, k]) / sides
        mode = np.sin(w[0] * x[:, 0]) * np.cos(w[1] * x[:, 1]) * np.sin(w[2] * x[:, 2])
        exact += 9 * (w @ w) ** -(1.5 - 0.4) * np.outer(mode, mode) * (8 if j else 4)
    model = series_model(x, -0.4, (4, 3, 2), sides, [True, False, (True, False)], 3)
    assert_close(covariance(model), exact, 1e-9)


def test_more_modes_refine_the_same_sample():
    x = np.random.default_rng(0).random((50, 2))
    coarse, fine = (classical.riesz_series(x, 2, modes=m, seed=3) for m in (40, 80))
    assert 0 < np.abs(fine - coarse).max() < 0.01 * fine.std()


T = np.array([0.1, 0.5, 0.8])
WALK = np.minimum.outer(np.arange(1, 6), np.arange(1, 6))
SAMPLERS = {
    "fbm": (lambda **o: classical.fbm(4, 0.3, length=2, **o), brownian(np.linspace(0, 2, 5), 0.3)),
    "fgn": (lambda **o: classical.fgn(4, 0.5, length=8, **o), 2 * np.eye(4)),
    "hosking": (lambda **o: classical.hosking(5, 2, **o), WALK),
    "two_sided": (
        lambda **o: classical.hosking(2, -4, two_sided=True, **o),
        np.array([[5, -4], [-4, 5]]),
    ),
    "fbs": (
        lambda **o: classical.fbs((3, 4), 0.9, extent=(2, 1), **o),
        brownian(grid((3, 4), (2, 1)), 0.9),
    ),
    "fbs_disc": (
        lambda **o: classical.fbs_disc(3, 0.3, radius=2, **o),
        brownian(grid((3, 3), (4, 4)) - 2, 0.3),
    ),
    "sheet": (
        lambda **o: classical.sheet((3, 3), (0.2, 0.8), extent=(2, 3), **o),
        sheet_covariance(grid((3, 3), (2, 3)), (0.2, 0.8)),
    ),
    "polar_sheet": (
        lambda **o: classical.polar_sheet((3, 4), (0.2, 0.8), radius=2, **o),
        sheet_covariance(grid((3, 4), (2, np.pi / 2)), (0.2, 0.8)),
    ),
    "riesz_series": (
        lambda **o: classical.riesz_series(T, 0.5, modes=256, dirichlet=True, **o),
        np.minimum.outer(T, T) - np.outer(T, T),
    ),
}
# The last value of sample 1 under seed 2024. Changing one breaks users' published seeds.
PINNED = {
    "fbm": 0.492337179501,
    "fgn": 0.580691687955,
    "hosking": 2.12641916863,
    "two_sided": 0.232881647961,
    "fbs": 1.28046161448,
    "fbs_disc": 1.63987319251,
    "sheet": 1.25719989297,
    "polar_sheet": -0.393358244294,
    "riesz_series": 0.407094384776,
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_samples_have_the_law(name):
    sampler, exact = SAMPLERS[name]
    count = 3000
    x = sampler(seed=11, count=count).reshape(count, -1)
    error = np.sqrt((np.outer(exact.diagonal(), exact.diagonal()) + exact**2) / count)
    assert np.all(np.abs(x.T @ x / count - exact) <= 4.5 * error + 1e-12)
    assert stats.kstest(x[:, -1] / np.sqrt(exact[-1, -1]), "norm").pvalue > 1e-4


@pytest.mark.parametrize("name", SAMPLERS)
def test_seeds_keep_their_numbers(name):
    sampler = SAMPLERS[name][0]
    many = sampler(seed=2024, count=40)
    assert many[1].ravel()[-1] == pytest.approx(PINNED[name], rel=1e-9)
    assert_close(sampler(seed=2024, count=3), many[:3], 1e-14)
    assert_close(sampler(seed=2024), many[0], 1e-14)
    assert sampler(seed=2024, count=0).shape == (0, *many.shape[1:])
    assert not np.allclose(sampler(seed=2025), many[:2])


def test_samples_in_later_batches_are_new():
    x = classical.fgn(2**16, 0.5, seed=2**64 - 1, count=5)
    assert np.abs(np.corrcoef(x) - np.eye(5)).max() < 4.5 / 2**8


def test_exponents():
    assert classical.alpha_from_hurst(0.5) == 2
    assert classical.alpha_from_hurst(0.25, dim=2) == 2.5
    assert classical.alpha_from_hurst(0.5, increments=True) == 0
    assert classical.hurst_from_alpha(1) == 0
    assert classical.hurst_from_alpha(4, dim=3) == 0.5
    assert classical.hurst_from_alpha(0.5, increments=True) == 0.75


def series(points, **options):
    return classical.riesz_series(points, 0.5, **{"modes": 4, "seed": 0} | options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: classical.fbm(8, 1.0, seed=0), "hurst must be less than 1"),
        (lambda: classical.fbm(0, 0.5, seed=0), "n must be at least 1"),
        (lambda: classical.fbm(8, 0.5, seed=None), "seed must be an integer"),
        (lambda: classical.fgn(8, 0.5, seed=0, count=-1), "count must be at least 0"),
        (lambda: classical.fgn(8, 0.5, seed=0, length=0), "length must be greater"),
        (lambda: classical.hosking(8, 2, seed=0, two_sided=True), "alpha < 2"),
        (lambda: classical.fbs(8, 0.5, seed=0), "each of 2 axes"),
        (lambda: classical.fbs((8, 1), 0.5, seed=0), "at least 2"),
        (lambda: classical.fbs((99, 99), 0.5, seed=0, extent=(1, 1e-7)), "wider spacing"),
        (lambda: classical.fbs_disc(8, 0.5, seed=0), "odd"),
        (lambda: classical.sheet((4, 4), (0.1, 0.2, 0.3), seed=0), "one for each axis"),
        (lambda: classical.polar_sheet((4, 4), 0.5, seed=0, angle=90), "radians"),
        (lambda: series([0.5, 1.1, np.nan]), "rows 1, 2 are not in the box"),
        (lambda: series([[0.1, 0.2, 0], [0.3, 0.4, 0]]), "padding"),
        (lambda: series([0.5], dirichlet="no"), "dirichlet must be"),
        (lambda: series([[0.5] * 3], modes=10**4), "fewer modes"),
        (lambda: classical.hurst_from_alpha(1, increments=True), "less than 1"),
        (lambda: classical.alpha_from_hurst(0.5, dim=2, increments=True), "one-dimensional"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
