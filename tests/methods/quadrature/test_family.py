"""One family of shifts serves every power, and most of it every κ²."""

import numpy as np
import pytest

from dolfinx_riesz.methods.quadrature.family import family_shifts, family_spacing, rules_on
from dolfinx_riesz.methods.quadrature.rules import choose_rules, split_powers

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("kappa2", [0.01, 0.3, 1, 10])
def test_the_family_keeps_its_tolerance_as_kappa_changes(tol, kappa2):
    highest, spacings = 1e6, set()
    x = np.geomspace(1, (highest + kappa2) / kappa2, 3001)
    for s in (0.03, 0.3, 0.55, 0.8, 0.99, 1.4, 2.7):
        pieces = split_powers(s, s, x[-1], tol)
        spacings.add(spacing := family_spacing(pieces, highest, tol))
        shifts = family_shifts(spacing, kappa2, highest, kappa2)
        [rule] = rules_on(shifts / kappa2 - 1, pieces, x[-1], tol)
        np.testing.assert_allclose(rule(s, x), x**-s, rtol=tol)
    assert len(spacings) == 1
    assert len(set(shifts) & set(family_shifts(spacing, 1, highest, 1))) >= 0.4 * len(shifts)
    assert len(shifts) <= 1.5 * len(choose_rules(0.5, 0.5, x[-1], "rational", tol, None)[0].shifts)


def test_shifts_that_do_not_serve_are_refused():
    assert rules_on(np.geomspace(1, 1e3, 4), split_powers(0.5, 0.5, 1e6, 1e-3), 1e6, 1e-3) is None
