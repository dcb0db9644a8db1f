"""A field conditioned on point observations."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import collective, on_root, require_same, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.memory import gigabytes, memory_per_node
from dolfinx_riesz.discretization.evaluation import PointValues
from dolfinx_riesz.discretization.philox import (
    OBSERVATION_STREAM,
    PROBE_STREAM,
    consecutive_draws,
    standard_normals,
)
from dolfinx_riesz.fields.base import Field
from dolfinx_riesz.fields.derived import DerivedField
from dolfinx_riesz.fields.kriging import krige
from dolfinx_riesz.fields.observations import Observations, check_observations
from dolfinx_riesz.fields.variance import VarianceEstimate
from dolfinx_riesz.geometry.points import locate

_PINNED = 1e-14  # of the field's typical variance
_ROUNDOFF = 1e-11  # of the prior variance, left by subtracting the explained part


def condition(field: Field, points: Any, values: Any, noise: Any, unknown_mean: Any) -> Field:
    """Check the arguments of `Field.condition` and build its result. Collective."""
    with collective(field._comm):
        if unknown_mean not in (None, True, False):
            raise TypeError(f"unknown_mean must be True, False or None, got {unknown_mean!r}.")
    require_same(field._comm, unknown_mean=unknown_mean)
    data = check_observations(
        field._space.mesh, field._output.components.count, points, values, noise
    )
    if isinstance(field, ConditionedField):
        # Starting again from the prior lets the new data inform constants that the old did not.
        unknown_mean = field._unknown_mean if unknown_mean is None else bool(unknown_mean)
        try:
            return ConditionedField(field._parent, field._data.joined(data), unknown_mean)
        except ValueError as error:
            earlier = len(field._data.points)
            raise ValueError(
                f"{error} The {earlier} earlier observations are counted first."
            ) from None
    floats = field._floating_parts() is not None
    return ConditionedField(field, data, floats if unknown_mean is None else bool(unknown_mean))


class ConditionedField(DerivedField):
    """A prior sample, corrected by kriging its misfit to the data (Matheron's rule).

    With P the point values, C the prior covariance, K = P C Pᵀ + noise², F the functions of the
    unknown constants and R their fit, a residual r corrects the field by F R r + G K⁺ r, where
    G = C Pᵀ - F R K. Each rank holds its rows of G and a few dense matrices of the size of K.
    """

    def __init__(self, parent: Field, data: Observations, unknown_mean: bool) -> None:
        super().__init__(parent)
        self._data, self._unknown_mean = data, unknown_mean
        count, owned = len(data.points), self._mean.shape[1]
        self._require_room(count)
        # Errors of observations that the parent already knows have taken the first keys.
        self._keys = parent._observed + np.arange(count)
        self._observed = parent._observed + count
        self._P = P = PointValues(self._space, locate(self._space.mesh, data.points))

        G = np.empty((owned, count))
        for columns in chunks(count):
            G[:, columns] = parent._apply_covariance(P.loads(columns))
        F = self._constants() if unknown_mean else sparse.csr_array((owned, 0))
        basis = total(self._comm, (P.matrix @ F).toarray())
        observed = np.flatnonzero(np.abs(basis).sum(axis=0) > 0.5)
        F, basis, prior, mean = F[:, observed], basis[:, observed], P(G), P(self._mean.T)

        # Where the field is pinned its variance is roundoff, which must not pass for information.
        probe = parent._draw(consecutive_draws(0, 0, 1), PROBE_STREAM)
        typical = total(self._comm, np.sum(probe**2)) / self._space.dofmap.index_map.size_global
        pinned = np.diag(prior) <= _PINNED * typical
        G[:, pinned] = prior[:, pinned] = prior[pinned] = 0
        K = prior + np.diag(data.noise**2)
        self._kriging = on_root(self._comm, lambda: krige(K, typical, basis, data.values, mean))

        R = self._kriging.trend
        # The covariance of the field less its fitted constants is C - F Eᵀ - E Fᵀ.
        self._F, self._E = F, G @ R.T - F @ (R @ K @ R.T) / 2
        fitted = R @ K
        for rows in chunks(owned, 1024):
            G[rows] -= F[rows] @ fitted
        self._G = G
        self._mean = parent._mean + self._correction(data.values - mean).T
        self._adopt()

    def _draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._corrected(self._parent._draw(draws, stream), draws, stream)

    def _from_loads(self, b: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._corrected(self._parent._from_loads(b, draws, stream), draws, stream)

    def _apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        F, E, G, B = self._F, self._E, self._G, self._kriging.contrasts
        on_F, on_E, on_G = (total(self._comm, matrix.T @ loads) for matrix in (F, E, G))
        return self._parent._apply_covariance(loads) - F @ on_E - E @ on_F - G @ (B @ (B.T @ on_G))

    def _variance(self) -> VarianceEstimate | None:
        prior = self._parent._tight_variance()
        if prior is None:
            return None
        values = prior.values - 2 * (self._F * self._E).sum(axis=1)
        errors = prior.errors + _ROUNDOFF * np.maximum(values, prior.values)
        for rows in chunks(len(values), 1024):
            values[rows] -= ((self._G[rows] @ self._kriging.contrasts) ** 2).sum(axis=1)
        return VarianceEstimate(np.maximum(values, 0), errors)

    def _release(self) -> None:
        del self._G, self._kriging
        super()._release()

    def _corrected(self, X: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
        errors = standard_normals(self._keys, draws, OBSERVATION_STREAM + stream)
        return X - self._correction(self._P(X) + self._data.noise[:, None] * errors)

    def _correction(self, residuals: np.ndarray) -> np.ndarray:
        trend, contrasts, solve = self._kriging
        return self._F @ (trend @ residuals) + self._G @ (contrasts @ (solve @ residuals))

    def _constants(self) -> sparse.csr_array:
        """One constant for each floating part, or else one for the whole mesh."""
        owned = self._mean.shape[1]
        labels, count = self._parent._floating_parts() or (np.zeros(owned, int), 1)
        return sparse.csr_array((np.ones(owned), labels, np.arange(owned + 1)), (owned, count))

    def _require_room(self, count: int) -> None:
        free, ranks = memory_per_node(self._comm)
        nodes = self._space.dofmap.index_map.size_global * ranks / self._comm.size
        needed = 8 * count * (nodes + (4 * ranks + 6) * count)
        if needed > free:
            raise MemoryError(
                f"{count:,} observations on this mesh need about {gigabytes(needed)} on a node, "
                f"and {gigabytes(free)} is free. Thin the observations, or use more nodes."
            )
