"""A coefficient that takes one of a few values at each point."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.transforms.pointwise import Pointwise, communicator, real_array
from dolfinx_riesz.transforms.steps import Steps

_SUM_TOLERANCE = 1e-7  # lets fractions in single precision pass


@guarded
def phases(
    X: fem.Function,
    fractions: Any,
    values: Any,
    *,
    sigma: Any = 1.0,
    out: fem.Function | None = None,
) -> fem.Function:
    """The coefficient that is `values[j]` where Φ(X / sigma) lies between c_(j-1) and c_j.

    Here Φ is the standard normal distribution function, and c_j is the sum of `fractions` up to j.
    So the lowest X goes to the first phase, a phase borders those next to it in the list, and each
    fills its fraction of the domain on average over samples. X exactly on a cut goes to the earlier
    phase.

    If `out` lies in another space, X is read at its points first and cut afterwards, so phases stay
    sharp. Reading between nodes loses variance, which shrinks the outer phases. To keep the
    fractions exact in a space W, draw X from `field.on(W).normalized(pointwise=True)`.

    Collective. A call that raises does so on all ranks, and leaves `out` as it was.

    Args:
        X: A sample with mean 0 and standard deviation `sigma` at every point, in a Lagrange, DG or
            quadrature space, or a part such as `w.sub(0)`. Each component is cut.
        fractions: For each phase a number of at least 0. They sum to 1.
        values: For each phase a number. If X is scalar and `out` is a vector or tensor, then for
            each phase a row of its components.
        sigma: The standard deviation of X: a number, or one for each component.
        out: The Function to fill: X itself, a part such as `w.sub(1)`, or any other on X's mesh.
            By default a new one in X's space, collapsed if X is a part.

    Returns:
        `out` or the new Function, with its ghosts up to date.
    """
    with collective(communicator(X, out)):
        pointwise = Pointwise(X, sigma, out)
        fractions = _checked_fractions(fractions)
        values = _checked_values(values, len(fractions), pointwise)
    return pointwise.apply(Steps(fractions, values), "phases", fractions=fractions, values=values)


def _checked_fractions(given: Any) -> np.ndarray:
    fractions = real_array("fractions", given)
    if fractions.ndim != 1:
        raise ValueError("fractions must list one number for each phase, such as [0.3, 0.7].")
    if (fractions < 0).any():
        raise ValueError(f"fractions must be at least 0, got {fractions.min():g}.")
    if abs(fractions.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"fractions must sum to 1, but sum to {fractions.sum():.10g}. List every phase, and "
            "divide by the sum if need be."
        )
    return fractions


def _checked_values(given: Any, count: int, pointwise: Pointwise) -> np.ndarray:
    values = real_array("values", given)
    if values.shape[:1] != (count,):
        raise ValueError(
            f"There are {count} fractions, but values has the shape {values.shape}. Give one value "
            "for each phase."
        )
    source, target = pointwise.source, pointwise.target
    if source.shape == () and target.shape != ():
        if not target.fits(values.shape[1:]):
            raise ValueError(
                f"out holds {target.components} components, but values has the shape "
                f"{values.shape}. Give a row of {target.components} numbers for each phase."
            )
        return values.reshape(count, -1)
    pointwise.require_equal_shapes()
    if values.ndim > 1:
        raise ValueError(
            "values has a row for each phase, which needs a scalar X and a vector or tensor "
            "Function as out=. Pass those, or give one number for each phase."
        )
    return values
