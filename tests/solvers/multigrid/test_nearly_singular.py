"""Under a tiny Robin coefficient the iterative solver keeps the lowest mode, or warns."""

import warnings

import numpy as np
import pytest
from graded import graded_square
from helpers import gather, integral, lagrange, mesh_from
from reference import close, load

import dolfinx_riesz as dr


def graded_line(cells):
    x = np.r_[0, np.cumsum(np.geomspace(1, 1e4, cells))]
    return mesh_from(x[:, None] / x[-1], np.c_[:cells, 1 : cells + 1], "interval")


def sample_and_warnings(V, hurst, coefficient, solver):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        method = dr.CIM(solver=solver)
        with dr.RieszField(V, hurst, bcs=[dr.Robin(coefficient)], method=method) as field:
            X = field.sample(1)
    return X, [str(each.message)[:31] for each in caught]


@pytest.mark.parametrize(
    ("domain", "coefficient", "warns"),
    [
        (lambda: graded_line(30), 1e-8, False),
        (lambda: graded_line(200), 1e-8, True),
        (lambda: graded_square(8, 1e4), 1e-8, False),
        (lambda: graded_square(24, 1e4), 1e-6, False),
    ],
)
def test_the_lowest_mode_has_its_closed_form(domain, coefficient, warns):
    V, hurst = lagrange(domain()), 0.25
    d = V.mesh.topology.dim
    # It is the constant 1, whose eigenvalue is the coefficient times the boundary's measure.
    expected = (2 * d * coefficient) ** -(d / 4 + hurst / 2) * load(V, 1).sum()
    X, said = sample_and_warnings(V, hurst, coefficient, "iterative")
    assert said == ["The operator is nearly singular"] * warns
    close(integral(V.mesh, X), expected, 0.02 if warns else 2e-3)
    if not warns:
        found, direct = gather(X), gather(sample_and_warnings(V, hurst, coefficient, "batched")[0])
        close(found - found.mean(), direct - direct.mean(), 2e-3)


@pytest.mark.parametrize("solver", ["batched", "iterative"])
def test_finest_modes_that_a_vast_constant_rounds_away_draw_the_warning(solver):
    V = lagrange(graded_square(8, 1e4))
    assert sample_and_warnings(V, 0.75, 1e-8, solver)[1] == ["The operator is nearly singular"]
    assert sample_and_warnings(V, 0.75, 1.0, solver)[1] == []
