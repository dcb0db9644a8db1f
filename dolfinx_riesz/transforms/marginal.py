"""A coefficient with any chosen distribution at each point."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.transforms.distributions import Distribution
from dolfinx_riesz.transforms.pointwise import Pointwise, communicator
from dolfinx_riesz.transforms.quantile_table import QuantileTable
from dolfinx_riesz.transforms.quantiles import (
    FARTHEST,
    continuous_quantiles,
    discrete_quantiles,
    is_direct,
)
from dolfinx_riesz.transforms.slopes import quantile_slopes
from dolfinx_riesz.transforms.steps import discrete_steps

_MOST_KEPT = 64
# How many deviations a table covers. One value in a million lies beyond the shorter one, which is
# for a tail whose quantiles must be searched for: tabulating that of skewnorm would take minutes.
_LONG_TABLE, _SHORT_TABLE = 8.5, 4.75


class _Prepared(NamedTuple):
    """What is kept for a distribution. The object itself is not, since its owner may change it."""

    fast: Callable[[np.ndarray], np.ndarray]  #: gives NaN where `exact` is needed
    exact: Callable[[Distribution, np.ndarray], np.ndarray]
    probes: np.ndarray  #: some quantiles
    probabilities: np.ndarray  #: F at those


_KEPT: dict[str, _Prepared] = {}  # the least recently used first


@guarded
def marginal(
    X: fem.Function,
    distribution: Any,
    *,
    sigma: Any = 1.0,
    out: fem.Function | None = None,
    derivative: bool = False,
) -> fem.Function:
    """The coefficient F⁻¹(Φ(X / sigma)), which has the distribution F at each degree of freedom.

    Φ is the standard normal distribution function. The map is increasing, so the coefficient is
    high where X is. The correlation range belongs to X; the coefficient's is somewhat shorter.

    The first call with a family and its parameters tabulates the map to a relative 1e-10, in both
    tails, and later calls reuse the table. Values are finite and within the support, and those of a
    discrete distribution are exact. Beyond 37.5 deviations they stay constant. The far tails are as
    accurate as the better of SciPy's distribution and quantile functions for the family. A discrete
    family with no formula for either, such as `zipf`, stops 2²⁰ values from its median.

    If `out` lies in another space, X is read at its points first and transformed afterwards, so
    bounds hold. Reading between nodes loses variance, which narrows the distribution. To keep it
    exact in a space W, draw X from `field.on(W).normalized(pointwise=True)`.

    The result is a plain Function, so `ufl.derivative` does not see through it: it takes a form in
    `k = marginal(X, F)` to be independent of X. Chain `dk = marginal(X, F, derivative=True)`
    yourself. If k lies in X's space, multiply the assembled gradient with respect to k by dk,
    entry by entry. If k and dk lie in a quadrature space, the derivative of a form J in the
    direction v of X's space is `ufl.derivative(J, k, dk * v)`.

    Collective. A call that raises does so on all ranks, and leaves `out` as it was.

    Args:
        X: A sample with mean 0 and standard deviation `sigma` at every point, in a Lagrange, DG or
            quadrature space, or a part such as `w.sub(0)`. Each component is transformed.
        distribution: A frozen `scipy.stats` distribution, such as `stats.beta(2, 5)`, or one of
            SciPy's newer objects, such as `stats.Uniform(a=1, b=2)`. A list gives one for each
            component.
        sigma: The standard deviation of X: a number, or one for each component.
        out: The Function to fill: X itself, a part such as `w.sub(1)`, or any other of X's shape
            on its mesh. By default a new one in X's space, collapsed if X is a part.
        derivative: Give instead the derivative of each value with respect to X at the same point,
            φ(X / sigma) / (sigma f(k)) for the densities φ and f. It holds as far into the tails
            as the values do, and is 0 beyond 37.5 deviations. A histogram has that of the bin in
            which k lies. A discrete distribution is refused, as is a value at which f is 0.

    Returns:
        `out` or the new Function, with its ghosts up to date.
    """
    with collective(communicator(X, out)):
        pointwise = Pointwise(X, sigma, out)
        pointwise.require_equal_shapes()
        given, count = distribution, pointwise.source.components
        distributions = [
            Distribution(x) for x in (given if isinstance(given, list | tuple) else [given])
        ]
        if len(distributions) not in (1, count):
            raise ValueError(
                f"distribution lists {len(distributions)} entries. Give one distribution, or one "
                f"for each of the {count} components of X."
            )
        pairs = [(each, _prepared(each)) for each in distributions]
        if not isinstance(derivative, bool | np.bool_):
            raise TypeError(
                f"derivative must be True or False, not {type(derivative).__name__}. To fill a "
                "Function with the derivative, pass derivative=True and that Function as out."
            )
        maps = [
            _slope_map(each) if derivative else partial(_quantiles, each, p) for each, p in pairs
        ]

    def transform(z: np.ndarray) -> np.ndarray:
        columns = z.clip(-FARTHEST, FARTHEST, out=z).reshape(-1, len(distributions)).T
        values = [each(column) for each, column in zip(maps, columns, strict=True)]
        result = values[0] if len(values) == 1 else np.stack(values, axis=1)
        return result.reshape(-1, count) / pointwise.sigma if derivative else result

    names = [
        f"{each.name}, quartiles {[f'{x:.6g}' for x in p.probes[3:12:4]]}" for each, p in pairs
    ]
    name = "marginal_derivative" if derivative else "marginal"
    return pointwise.apply(transform, name, distribution=names, derivative=bool(derivative))


def _slope_map(distribution: Distribution) -> Callable[[np.ndarray], np.ndarray]:
    """From normal scores to the derivative of their quantiles."""
    if distribution.is_discrete():
        raise ValueError(
            f"The distribution {distribution.name} is discrete, so marginal is a step function of "
            "X, which has no derivative to follow. Use a continuous distribution, such as "
            "scipy.stats.rv_histogram for a table."
        )
    standard, scale = distribution.standardized()
    prepared = _prepared(standard)
    return lambda z: scale * quantile_slopes(standard, z, _quantiles(standard, prepared, z))


def _quantiles(distribution: Distribution, prepared: _Prepared, z: np.ndarray) -> np.ndarray:
    values = prepared.fast(np.ascontiguousarray(z))
    if (missing := np.isnan(values)).any():
        values[missing] = prepared.exact(distribution, z[missing])
    return values


def _prepared(distribution: Distribution) -> _Prepared:
    """The kept table for this distribution, or a new one."""
    prepared = _KEPT.pop(distribution.name, None)
    if prepared is None or not (distribution.standard or _matches(distribution, prepared)):
        prepared = _prepare(distribution)
    _KEPT[distribution.name] = prepared
    if len(_KEPT) > _MOST_KEPT:
        del _KEPT[next(iter(_KEPT))]
    return prepared


def _matches(distribution: Distribution, prepared: _Prepared) -> bool:
    now = distribution.tail(prepared.probes, upper=False)
    return np.array_equal(now, prepared.probabilities, equal_nan=True)


def _prepare(distribution: Distribution) -> _Prepared:
    distribution.median()  # It refuses bad parameters.
    probes = distribution.quantile(np.arange(1, 16) / 16, upper=False)
    probabilities = distribution.tail(probes, upper=False)
    if distribution.is_discrete():
        return _Prepared(discrete_steps(distribution), discrete_quantiles, probes, probabilities)
    ends = [
        side * (_LONG_TABLE if is_direct(distribution, side * _LONG_TABLE) else _SHORT_TABLE)
        for side in (-1, 1)
    ]
    table = QuantileTable(partial(continuous_quantiles, distribution), *ends)
    return _Prepared(table, continuous_quantiles, probes, probabilities)
