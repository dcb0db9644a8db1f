"""The law in time and the work, from a path's weights on its noises. No mesh enters here."""

import math

import numpy as np
import pytest
from weights import Weights, scheme_of, variogram

from dolfinx_riesz.models import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable
from dolfinx_riesz.processes.lattice import Instant, TimeLattice
from dolfinx_riesz.processes.realization import Realization

pytestmark = pytest.mark.serial
STEP = 1e-3
LAGS = np.array([1, 2, 5, 13, 50, 1024, 3000, 10**5])
# The origin, the end of a long interval, a node of alternating bits, and seconds since 1970.
NODES = 0, -3 * 2**14, 87381, 1_800_000_000_000
ROUGH, SMOOTH, FRACTIONAL = Matern(0.1, 1.0), Gaussian(0.008), Brownian(0.25)
EXACT = Brownian(), Matern(0.5, 0.7), Stable(1, 0.004)


def variogram_errors(model, starts):
    errors = []
    for node in NODES:
        path = Weights(model, STEP)
        for lag in LAGS.tolist():
            for start in starts(node, lag):
                found = np.square(path.increment(start * STEP, (start + lag) * STEP)).sum() / 2
                errors.append(found / variogram(model, lag * STEP) - 1)
    return np.abs(errors)


@pytest.mark.parametrize(
    "model",
    [
        *(ROUGH, Matern(2.5, 0.3), Matern(30, 100.0), SMOOTH, Gaussian(1e4), Gaussian(2e-4)),
        *(Stable(0.3, 0.1), Stable(1.9, 0.3), Cauchy(0.5, 0.02)),
        *(PowerLaw(0, 100.0, 1e-3), PowerLaw(0, 1e3, 1e-9), PowerLaw(-0.5, 10.0, 0.01)),
        *(PowerLaw(0.3, 3.0), Brownian(0.02), FRACTIONAL, Brownian(0.75), Brownian(0.99)),
    ],
    ids=str,
)
def test_the_variogram_holds_over_five_decades_at_any_time(model):
    assert variogram_errors(model, lambda node, lag: (node, node - lag // 2 - 1)).max() < 0.03


@pytest.mark.parametrize("model", EXACT, ids=str)
def test_wiener_and_exponential_laws_are_exact(model):
    assert variogram_errors(model, lambda node, lag: (node, node - lag // 2 - 1)).max() < 1e-12
    path, t = Weights(model, STEP), STEP * np.array([-70000, -5, -1, 0, 1, 2, 7, 600, 2**20 + 1])
    X, lags = np.array([path.value(time) for time in t]), np.abs(t[:, None] - t)
    wiener = (np.abs(t)[:, None] + np.abs(t) - lags) / 2
    expected = wiener if isinstance(model, Brownian) else model(lags)
    np.testing.assert_allclose(X @ X.T, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("length", [8.0, 9.5, 11.3, 13.5])
def test_every_pair_of_nodes_has_the_hardest_model_and_the_variance_1(length):
    # The weights repeat after 256 nodes, so these are all the phases that there are.
    model, nodes = Gaussian(length), np.arange(-40, 300)
    path = Weights(model, 1.0, size=1000)
    X = np.array([path.value(float(node)) for node in nodes])
    np.testing.assert_allclose(np.square(X).sum(axis=1), 1, rtol=0, atol=1e-14)
    i, j = np.triu_indices(len(nodes), 1)
    np.testing.assert_allclose(1 - (X @ X.T)[i, j], variogram(model, j - i), rtol=0.03)


@pytest.mark.parametrize("model", [ROUGH, PowerLaw(0, 100.0, 1e-3), EXACT[1]], ids=str)
def test_stationary_values_have_the_variance_1(model):
    path = Weights(model, STEP)
    variances = [np.square(path.value((n + k) * STEP)).sum() for n in NODES for k in range(-4, 4)]
    np.testing.assert_allclose(variances, 1, rtol=0, atol=1e-14)


@pytest.mark.parametrize("model", [ROUGH, SMOOTH, FRACTIONAL, *EXACT], ids=str)
def test_halving_the_step_keeps_the_values_and_adds_those_between(model):
    for step in STEP, 4096 * STEP:  # The second is beyond level 0, and some models' top level.
        coarse, fine = Weights(model, step), Weights(model, step / 8)
        fine.places = coarse.places
        for t in step * np.array([0, 1, -3, 12345]):
            np.testing.assert_allclose(fine.value(t), coarse.value(t), rtol=0, atol=1e-15)
        middle = (coarse.value(0.0) + coarse.value(step)) / 2
        np.testing.assert_allclose(coarse.value(step / 2), middle, rtol=0, atol=1e-15)
        assert np.abs(fine.value(step / 2) - middle).max() > 1e-4


@pytest.mark.parametrize("model", [SMOOTH, FRACTIONAL, *EXACT[:2]], ids=str)
def test_an_increment_is_the_difference_of_two_values(model):
    path = Weights(model, STEP)
    for t0, t1 in (0, 0.0003), (0.0101, 0.0108), (-1.23456, 7.5), (3.0, -0.0415), (2.0, 2.0):
        expected = path.value(t1) - path.value(t0)
        np.testing.assert_allclose(path.increment(t0, t1), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("step", [0.1, 1e-3, 1 / 3, 3600.0])
def test_a_time_counts_as_the_multiple_that_is_meant(step):
    lattice = TimeLattice(step)
    for node in *range(-50, 50), 10**9 + 7, -(10**12) - 1, 1_800_000_000_001:
        assert lattice.locate(node * step) == Instant(node)
        assert lattice.locate(11 * step + (node - 11) * step) == Instant(node)
        assert lattice.locate((node + 0.25) * step) == (node, pytest.approx(0.25, abs=1e-3))
    assert TimeLattice(1e-3).locate(1800000000.001) == Instant(1_800_000_000_001)
    assert lattice.locate((3 - 1e-9) * step) == (2, pytest.approx(1 - 1e-9, abs=1e-14))


class Counted:
    """A path that counts each block as 16 samples, however few of them it uses."""

    def __init__(self, model):
        self.samples = self.peak = 0
        self.path = Realization(scheme_of(model, STEP), self._draw, 16, 1)

    def _draw(self, variables):
        self.samples += 16
        self.peak = max(self.peak, len(self.path.store))
        return np.ones((len(variables), 1))

    def cost(self, steps):
        before = self.samples
        for n in steps:
            self.path.value(n * STEP)
        return self.samples - before


def adaptive(count, stride):
    """Stages of steps that vary in length, one in five of them after a longer one that failed."""
    rng, n = np.random.default_rng(0), 0.0
    while n < count:
        length = stride * rng.uniform(0.5, 1.5)
        yield from n + length * np.array([1.5, 3, 0.5, 1] if rng.random() < 0.2 else [0.5, 1])
        n += length


@pytest.mark.parametrize(
    ("model", "samples"), [(ROUGH, 2), (SMOOTH, 2), (FRACTIONAL, 2), (EXACT[0], 1.1)], ids=str
)
def test_a_step_takes_few_samples_however_the_stepper_moves(model, samples):
    count = 600
    walks = range(count), range(0, -count, -1), range(0, count, 3), range(0, count, 8)
    for steps in *walks, adaptive(count, 0.7), adaptive(count, 6):
        counted = Counted(model)
        counted.cost([12345])
        assert counted.cost(12345 + n for n in steps) < samples * count


@pytest.mark.parametrize("model", [Brownian(), FRACTIONAL, Matern(1.5, 1e9)], ids=str)
def test_a_jump_takes_samples_in_proportion_to_the_logarithm_of_its_span(model):
    for span in 10**3, 10**6, 10**12:
        counted = Counted(model)
        counted.cost([1])
        assert counted.cost([span + 1]) < 25 * math.log2(span)


@pytest.mark.parametrize("model", [EXACT[1], SMOOTH], ids=str)
def test_what_a_path_keeps_does_not_grow_with_the_steps(model):
    counted, kept = Counted(model), []
    for n in range(3000):
        counted.cost([n])
        kept.append(len(counted.path.store))
    assert max(kept[1000:]) <= 1.1 * max(kept[:1000]) < 400


@pytest.mark.parametrize("model", [FRACTIONAL, Matern(1.5, 1e9)], ids=str)
def test_a_jump_holds_little_more_than_it_keeps(model):
    counted = Counted(model)
    counted.cost([10**12])
    assert counted.peak < 1.3 * len(counted.path.store)
