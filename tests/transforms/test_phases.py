"""Cuts, rows of values, and bad fractions."""

import mpmath as mp
import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, gather, lagrange, square

import dolfinx_riesz as dr


@pytest.fixture(scope="module")
def X():
    return fem.Function(lagrange(square(3)))


def phase_at(X, z, fractions, **options):
    X.x.array[:] = z
    (phase,) = set(gather(dr.phases(X, fractions, range(len(fractions)), **options)))
    return phase


@pytest.mark.parametrize(
    "fractions",
    [[0.2, 0.5, 0.3], [1e-30, 0.4, 0.6, 1e-25], [1 - 3e-12, 2e-12, 1e-12], [1 / 40] * 40],
)
def test_cuts_lie_at_the_normal_quantiles(X, fractions):
    with mp.workdps(80):
        sums = np.cumsum([mp.mpf(f) for f in fractions])
        cuts = [float(mp.sqrt(2) * mp.erfinv(2 * s / sums[-1] - 1)) for s in sums[:-1]]
    for j, cut in enumerate(cuts):
        assert phase_at(X, 3 * (cut - 1e-12), fractions, sigma=3) == j
        assert phase_at(X, 3 * (cut + 1e-12), fractions, sigma=3) == j + 1


def test_empty_phases_never_appear(X):
    fractions = [0, 0.5, 0, 0.5, 0]
    assert [phase_at(X, z, fractions) for z in (-1e300, 0, 1e-300, 1e300)] == [1, 1, 3, 3]
    assert phase_at(X, 2, [1]) == 0


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
def test_rows_of_values_fill_a_dg0_vector_or_tensor(X, shape):
    X.interpolate(lambda x: x[0] - 0.5)
    out = fem.Function(fem.functionspace(X.function_space.mesh, ("DG", 0, shape)))
    values = np.arange(2.0 * np.prod(shape)).reshape(2, *shape)
    assert dr.phases(X, [0.5, 0.5], values, out=out) is out
    right = out.function_space.tabulate_dof_coordinates()[:, 0] > 0.5
    np.testing.assert_array_equal(out.x.array, values[right.astype(int)].ravel())


def test_bad_arguments_raise_on_all_ranks(X):
    vector = fem.Function(lagrange(X.function_space.mesh, shape=(2,)))
    cases = [
        ([0.5, 0.4], [1, 2], None, "sum to 0.9"),
        ([], [], None, "sum to 0"),
        ([1.5, -0.5], [1, 2], None, "at least 0"),
        ([np.nan, 1], [1, 2], None, "fractions must be finite"),
        (1, 1, None, "one number for each phase"),
        ([0.5, 0.5], [1, 2, 3], None, "2 fractions"),
        ([0.5, 0.5], [1, np.inf], None, "values must be finite"),
        ([0.5, 0.5], [1, 2j], None, "real numbers"),
        ([0.5, 0.5], [X, 2], None, "real numbers"),
        ([0.5, 0.5], [X, X], None, "real numbers"),
        ([0.5, 0.5], [[1, 2], [3]], vector, "equal length"),
        ([0.5, 0.5], [[1, 2], [3, 4]], None, "as out="),
        ([0.5, 0.5], [1, 2], vector, "row of 2 numbers"),
    ]
    if COMM.size > 1:
        cases.append(([0.5, 0.5], [1, COMM.rank], None, "values differs"))
        cases.append((np.roll([0.3, 0.7], COMM.rank), [1, 2], None, "fractions differs"))
    for fractions, values, out, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            dr.phases(X, fractions, values, out=out)
