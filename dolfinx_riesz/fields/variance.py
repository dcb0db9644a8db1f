"""The variance at every node: computed where that is affordable, and otherwise estimated."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.discretization.matrices import first_row
from dolfinx_riesz.discretization.pencil import assemble_rows, mass_form
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws

if TYPE_CHECKING:
    from dolfinx_riesz.fields.base import Field

# Up to this many nodes, every column of the covariance matrix is computed.
EXACT_LIMIT = 5_000
_DEFAULT_SAMPLES = 500
_MOST_MODES = 256
_DOUBTFUL = 0.05
_PINNED = 1e-6  # A variance this far below the computed one's error is roundoff in the samples.


class Variance(fem.Function):
    """A Function of nodal variances that knows its accuracy.

    Attributes:
        error: A Function: the standard error at each node if the variance was estimated, and
            otherwise a bound on the error, which is zero for an exact result.
        relative_error: The root mean square of `error / variance` over the nodes that vary.
    """

    error: fem.Function
    relative_error: float


class VarianceEstimate(NamedTuple):
    """Variances at the owned nodes, and their errors."""

    values: np.ndarray
    errors: np.ndarray


def variance_function(field: Field, samples: Any, seed: Any) -> Variance:
    """Check the arguments of `Field.variance` and build its result. Collective."""
    comm = field._comm
    with collective(comm):
        samples = None if samples is None else checks.integer("samples", samples, at_least=16)
        seed = checks.integer("seed", seed)
    require_same(comm, samples=samples, seed=seed)
    values, errors = nodal_variance(field, samples, seed)
    result = field._output.new(values, "variance", Variance)
    result.error = field._output.new(errors, "variance_error")
    varies = values > errors
    squares, count = total(comm, [np.sum((errors[varies] / values[varies]) ** 2), varies.sum()])
    result.relative_error = float(np.sqrt(squares / max(count, 1)))
    return result


@logged("Variance")
def nodal_variance(field: Field, samples: int | None = None, seed: int = 0) -> VarianceEstimate:
    """The best variance that the field can give, or an estimate if asked for. Collective."""
    found = None if samples else field._variance()
    if found is None:
        return _estimate(field, samples or _DEFAULT_SAMPLES, seed)
    # Dense data on a smooth field leave less variance than the prior's error. Samples still see it.
    doubtful = total(field._comm, np.sum(found.errors > _DOUBTFUL * found.values))
    if doubtful <= field._observed + field._space.dofmap.index_map.size_global // 100 + 1:
        return found
    estimate = _estimate(field, _DEFAULT_SAMPLES, seed)
    better = (estimate.errors < found.errors) & (estimate.values > _PINNED * found.errors)
    return VarianceEstimate(
        *(np.where(better, *pair) for pair in zip(estimate, found, strict=True))
    )


def exact_if_small(field: Field) -> VarianceEstimate | None:
    """The diagonal of the covariance matrix, column by column, on a small mesh. Collective."""
    index_map = field._space.dofmap.index_map
    if index_map.size_global > EXACT_LIMIT:
        return None
    rows = first_row(field._comm, index_map.size_local) + np.arange(index_map.size_local)
    values = np.zeros(len(rows))
    for columns in chunks(index_map.size_global):
        units = (rows[:, None] == np.arange(columns.start, columns.stop)).astype(float)
        values += np.einsum("ij,ij->i", units, field._apply_covariance(units))
    return VarianceEstimate(np.maximum(values, 0), np.zeros_like(values))


def _estimate(field: Field, budget: int, seed: int) -> VarianceEstimate:
    """Treat the low modes exactly, and sample only what is left.

    For any functionals P, the field splits into its best prediction from Pᵀ X, whose variance is
    known, and an independent remainder. Smooth samples make good functionals, at the cost of three
    samples each.
    """
    comm, first = field._comm, field._space.dofmap.index_map.local_range[0]
    volumes = assemble_rows(mass_form(field._space)).diagonal(first)
    count = min(budget // 6, _MOST_MODES)
    count -= count % LANES if count > LANES else 0  # A partial block costs a whole one.
    P, images = np.empty((len(volumes), count)), np.empty((len(volumes), count))
    for c in chunks(count):
        draws = consecutive_draws(seed, c.start, c.stop - c.start)
        P[:, c] = np.sqrt(volumes)[:, None] * field._draw(draws, PROBE_STREAM + 1)
    P = np.sqrt(volumes)[:, None] * (P @ _whitening(total(comm, P.T @ P)))
    images = images[:, : P.shape[1]]
    for c in chunks(P.shape[1]):
        images[:, c] = field._apply_covariance(np.ascontiguousarray(P[:, c]))
    whitening = _whitening(total(comm, P.T @ images))
    P, images = P @ whitening, images @ whitening

    samples, remainder = budget - 3 * count, np.zeros(len(volumes))
    for c in chunks(samples):
        X = field._draw(consecutive_draws(seed, c.start, c.stop - c.start), PROBE_STREAM + 2)
        X = X - images @ total(comm, P.T @ X)
        remainder += np.einsum("ij,ij->i", X, X) / samples
    values = np.einsum("ij,ij->i", images, images) + remainder
    return VarianceEstimate(values, remainder * np.sqrt(2 / samples))


def _whitening(gram: np.ndarray) -> np.ndarray:
    """W with Wᵀ gram W = I, without the directions that are too faint to trust."""
    if len(gram) == 0:
        return gram
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    keep = values > 1e-9 * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep])
