"""A field's covariance and variance as Functions, and its mean and deviation at points."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import bulky, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.fields.observations import read_points
from dolfinx_riesz.fields.variance import best_variance
from dolfinx_riesz.fields.view import View


class Variance(fem.Function):
    """A Function of nodal variances that knows its accuracy.

    Attributes:
        error: A Function: the standard error at each node if the variance was estimated, and
            otherwise a bound on its distance from the law on this mesh, `tol` included.
        relative_error: The root mean square of `error / variance` over the nodes that are not
            pinned.
    """

    error: fem.Function
    relative_error: float


class _MeanAndStd(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


class Prediction(_MeanAndStd):
    """The named tuple (mean, std), with an entry or a row of components for each point.

    Attributes:
        error: The error of `std`: a standard error if it was estimated, and otherwise a bound.
    """

    error: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, variance: np.ndarray, error: np.ndarray) -> "Prediction":
        """From variances and their errors."""
        result = cls(mean, np.sqrt(variance))
        result.error = np.sqrt(variance + error) - result.std
        return result


def prediction(view: View, x: np.ndarray) -> Prediction:
    """The result of `Field.predict`. Collective."""
    function = view.function
    shape = (len(x), view.output.count) if view.output.V.value_shape else (len(x),)
    if not len(x):
        return Prediction.of(*np.empty((3, *shape)))
    reading = read_points(function, x)
    A, count = function.source, reading.matrix.rows
    values, errors = best_variance(A, reading, lambda: np.ones(count), high_accuracy=True)
    found = bulky(A.comm).bcast((reading.mean, values, errors + A.error * values))
    rows = (np.broadcast_to(x.reshape(-1, shape[0]), (view.output.count, shape[0])) for x in found)
    return Prediction.of(*(np.array(row.T).reshape(shape) for row in rows))


def variance_function(view: View, samples: int | None, seed: int) -> Variance:
    """The result of `Field.variance`. Collective."""
    values, errors = view.variance(samples, seed)
    if not samples:
        errors = errors + view.map.error * values
    result = view.output.new(values, "variance", Variance)
    result.error = view.output.new(errors, "variance_error")
    varies = values > 0
    sums = [np.sum((errors[varies] / values[varies]) ** 2), varies.sum()]
    squares, count = total(view.map.comm, sums)
    result.relative_error = float(np.sqrt(squares / max(count, 1)))
    return result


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
    return view.output.new(values, "covariance")
