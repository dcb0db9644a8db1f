"""A field's covariance and variance as Functions."""

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.fields.observing.supports import read_points
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.pinning import measure_cancelled


class Variance(fem.Function):
    """A Function of nodal variances that knows its accuracy.

    Attributes:
        error: A Function: the standard error at each node if the variance was estimated, which
            may be overstated; and otherwise a bound on its distance from the law on this mesh,
            `tol` included.
        relative_error: The root mean square of `error / variance` over the nodes that are not
            pinned.
    """

    error: fem.Function
    relative_error: float


def variance_function(view: View, samples: int | None, seed: int) -> Variance:
    """The result of `Field.variance`. Collective."""
    advice = "variance(samples=1000) estimates it instead, at the cost of 1,000 samples."
    values, errors = view.variance(samples, seed, advice=advice)
    if not samples:
        errors = errors + _method_error(view.map, values)
    result = view.output.pointwise.new(values, "variance", Variance)
    result.error = view.output.pointwise.new(errors, "variance_error")
    varies = values > 0
    sums = [np.sum((errors[varies] / values[varies]) ** 2), varies.sum()]
    squares, count = total(view.map.comm, sums)
    result.relative_error = float(np.sqrt(squares / max(count, 1)))
    return result


def _method_error(A: RandomMap, variances: np.ndarray) -> np.ndarray:
    """How far `tol` may move the variances of A's rows. Collective.

    An error that all nodes share is a share of any variance. One that differs between nodes
    stays when their values cancel, as they do in a posterior or a derivative.
    """
    errors = A.error * variances
    if A.row_error:
        stays = A.row_error * measure_cancelled(A).reshape(variances.shape)
        errors += np.where(variances > 0, stays * (2 * np.sqrt(variances) + stays), 0)
    return errors


def covariance_function(view: View, point: np.ndarray, component: int | None) -> fem.Function:
    """The result of `Field.covariance`. Collective."""
    function, R = view.function, view.reading.matrix
    P, count = read_points(function, point, "point").matrix, function.components
    picks = np.eye(P.rows, count)[:, slice(None) if component is None else [component % count]]
    loads = (P.transpose(picks[:, c]) for c in chunks(picks.shape[1]))
    images = np.hstack([R.apply(function.source.covariance(block)) for block in loads])
    images = images.reshape(count, view.output.sites.count, picks.shape[1])
    values = np.einsum("cic->ci", images) if component is None else images[:, :, 0]
    if component is not None and function.copies > 1:  # which are independent
        values = np.eye(function.copies)[:, [component]] * values
    return view.output.pointwise.new(values, "covariance")
