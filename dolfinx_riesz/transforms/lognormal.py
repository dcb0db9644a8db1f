"""A positive coefficient with a chosen mean and standard deviation."""

from typing import Any

import ufl

from dolfinx_riesz._runtime import checks
from dolfinx_riesz.discretization.coefficients import scalar


def lognormal(X: Any, mean: Any, std: Any, *, sigma: float = 1.0) -> ufl.core.expr.Expr:
    """The coefficient exp(μ + s X / sigma) whose own mean and standard deviation are given.

    Here s² = ln(1 + (std / mean)²) and μ = ln(mean) - s²/2. The correlation range, like the Hurst
    parameter, belongs to X, the logarithm: where X has the correlation ρ, the coefficient has the
    smaller (exp(s²ρ) - 1) / (exp(s²) - 1). Not collective.

    Args:
        X: A scalar sample with mean 0 and standard deviation `sigma` at every point, as from a
            `MaternField` or from `normalized(pointwise=True)`. The result follows changes to it.
        mean: Positive: a number, Function or UFL expression.
        std: At least 0: a number, Function or UFL expression.
        sigma: The standard deviation of X.
    """
    if getattr(X, "ufl_shape", None) != ():
        raise TypeError(
            "X must be a scalar Function or UFL expression, such as field.sample(seed)."
        )
    mean, std = scalar("mean", mean, above=0), scalar("std", std, at_least=0)
    log_variance = ufl.ln(1 + (std / mean) ** 2)
    slope = ufl.sqrt(log_variance) / checks.real("sigma", sigma, above=0)
    return mean * ufl.exp(slope * X - log_variance / 2)
