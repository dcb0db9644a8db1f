import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_riesz.methods.quadrature.rules import choose_rules

pytestmark = pytest.mark.serial


def worst_error(rules, s, ratio):
    x, rule = np.geomspace(1, ratio, 3001), next(rule for rule in rules if s <= rule.high)
    return np.abs(rule(s, x) * x**s - 1).max()


@given(st.floats(1e-3, 4), st.floats(0.4, 13), st.floats(-11, -1))
def test_one_power_meets_its_tolerance_with_positive_terms(s, decades, digits):
    rules = choose_rules(s, s, 10**decades, "rational", 10**digits, None)
    assert worst_error(rules, s, 10**decades) <= 1.01 * 10**digits
    assert rules[0].shifts.min() >= 0 and rules[0].cancellation < 1.2


@given(st.floats(0.01, 2), st.floats(0.01, 0.6), st.floats(0, 1), st.floats(1, 10))
@pytest.mark.parametrize("quadrature", ["rational", "conformal"])
def test_a_range_of_powers_meets_its_tolerance(quadrature, low, width, place, decades):
    rules = choose_rules(low, low + width, 10**decades, quadrature, 1e-4, None)
    assert worst_error(rules, low + place * width, 10**decades) <= 1.02e-4


@pytest.mark.parametrize(("ratio", "coarse", "fine"), [(1e6, 7, 13), (1e8, 9, 17), (1e10, 11, 20)])
def test_no_more_shifts_than_zolotarevs_best_rule_for_the_square_root(ratio, coarse, fine):
    for tol, count in ((1e-3, coarse), (1e-6, fine)):
        assert len(choose_rules(0.625, 0.625, ratio, "rational", tol, None)[0].shifts) <= count


def test_a_varying_hurst_takes_under_one_and_a_half_times_the_shifts():
    constant, varying = (
        choose_rules(*s, 1e9, "rational", 1e-3, None) for s in ((0.75, 0.75), (0.525, 0.975))
    )
    assert len(varying) == 1 and len(varying[0].shifts) < 1.5 * len(constant[0].shifts)
