"""The single-precision normals, against Box and Muller's formula in NumPy and the normal law."""

import numpy as np
import pytest
from scipy import stats

from dolfinx_riesz.discretization.philox import consecutive_draws, fill_words, lanes_of
from dolfinx_riesz.discretization.single_normals import quad_normals

pytestmark = pytest.mark.serial
KEYS, DRAWS = np.arange(20_003, dtype=np.uint64), consecutive_draws(3, 0, 16)


def test_they_follow_the_formula():
    words = np.empty((4, 16 * len(KEYS)), np.int32)
    fill_words(KEYS, 2, lanes_of(DRAWS), words)
    uniforms = ((words[::2] & 0x7FFFFFFF | 1) / 2**31).astype(np.float32).astype(float)
    pairs = np.sqrt(-2 * np.log(uniforms)) * np.exp(2j * np.pi * words[1::2] / 2**32)
    expected = np.stack([pairs.real, pairs.imag], axis=1).reshape(4, len(KEYS), 16).swapaxes(0, 1)
    np.testing.assert_allclose(quad_normals(KEYS, DRAWS, 2), expected.reshape(-1, 16), atol=1e-5)


def test_they_are_independent_standard_normals():
    z = np.hstack([quad_normals(KEYS, DRAWS, stream).reshape(len(KEYS), -1) for stream in (0, 1)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert abs(np.mean(z**4) - 3) < 4 * np.sqrt(96 / z.size)
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(128), atol=5 * np.sqrt(2 / len(z)))
