"""Conditioning a series that lacks some modes."""

import re
import warnings

import numpy as np
import pytest
from helpers import coordinates, lagrange, square
from reference import Reference, on_boundary

import dolfinx_riesz as dr

WELLS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))


@pytest.fixture(scope="module")
def V():
    return lagrange(square(10))


def series(V, modes, hurst=0.5):
    return dr.RieszField(V, hurst, bcs=[dr.Dirichlet()], method=dr.Spectral(modes))


def share(field, points=WELLS, **options):
    """That which the warning states, if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field.condition(points, np.zeros(len(points)), **options)
    texts = [str(w.message) for w in caught if "Spectral drops" in str(w.message)]
    assert all("CIM" in text and "karhunen_loeve" in text for text in texts)
    return float(re.search(r"have (\S+) times", texts[0])[1]) if texts else None


def test_the_stated_share_is_that_of_the_dense_modes(V):
    field, x = series(V, 12), coordinates(V)[:, :2]
    nodes = np.unique([np.linalg.norm(x - well, axis=1).argmin() for well in WELLS])
    modes = Reference(V, on_boundary).amplitudes(0.5)[nodes]
    kept, dropped = np.hsplit(modes, [field.info()["modes"]])
    ratio = np.linalg.solve(kept @ kept.T + 1e-3 * np.eye(len(nodes)), dropped @ dropped.T)
    expected = np.trace(ratio @ ratio) / np.trace(ratio)
    for each in (field, dr.combine([field, field], [0.6, 0.8])):
        # At worst the estimate is a χ² of 16 degrees over 16, and these are its 0.1% points.
        assert 0.25 < share(each, x[nodes], noise=1e-3**0.5) / expected < 2.45


@pytest.mark.serial
def test_many_noisy_observations_do_not_hide_the_dropped_modes(V):
    points = np.repeat(WELLS, 100, axis=0)  # as good as one measurement with a tenth of the noise
    once = share(series(V, 12), noise=0.05)
    assert once > 1
    assert share(series(V, 12), points, noise=0.5) == pytest.approx(once, rel=0.1)


@pytest.mark.serial
def test_it_warns_only_where_the_dropped_modes_matter(V):
    few = series(V, 12)
    assert share(few) > 1
    assert share(few, noise=1.0) is None
    assert share(series(V, 60, hurst=1.5)) is None
    assert share(series(V, "all")) is None


def test_it_looks_into_derived_fields(V):
    few, whole = series(V, 12), dr.RieszField(V, 0.5)
    assert share(dr.combine([whole, few], [1e-3, 1e3]).normalized()) > 1
    assert share(dr.combine([whole, few], [1, 0.1])) is None
    assert share(few.condition([(0.5, 0.5)], [0], noise=9).apply(lambda X: 2 * X, V)) > 1
    assert share(dr.MaternField(V, 0.5, 1, walls="open", method=dr.Spectral(20))) > 1


def test_a_field_that_cim_refuses_is_still_conditioned(V):
    field = dr.MaternField(V, 600, 5.0, walls="reflecting", method=dr.Spectral(5))
    with pytest.warns(UserWarning, match="CIM cannot take"):
        posterior = field.condition(WELLS[:1], [0.5])
    assert posterior.predict(WELLS[:1]).mean == pytest.approx([0.5])
