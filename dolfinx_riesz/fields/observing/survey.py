"""Observations of a random function, in the terms of the observation model."""

from functools import cached_property

import numpy as np

from dolfinx_riesz._runtime.collective import warn
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.fields.observing.closed_form import StatedCovariance
from dolfinx_riesz.fields.observing.intake import ObservedData
from dolfinx_riesz.fields.observing.missed import Refinement
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.fields.observing.trend import Trend, TrendBasis
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.kriging.bounds import Bounds
from dolfinx_riesz.kriging.covariance import covariance_matrix
from dolfinx_riesz.kriging.likelihood import LogLikelihood, log_likelihood
from dolfinx_riesz.kriging.observed import MapCovariance, MatrixCovariance, ObservedCovariance
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.lifetime import holding
from dolfinx_riesz.maps.octaves import OctaveMap

#: The most observations whose likelihood is computed rather than estimated.
LIKELIHOOD_LIMIT = 10_000
_TOL = 1e-8  # Every mode's error adds to a likelihood, so a field's own `tol` would show.
_MATRICES = 6  # of the size of K, that rank 0 then holds at once
_MOST_IN_COMMON = 1e10


class Survey:
    """A row for each value that was seen. Collective throughout; arrays are equal on all ranks.

    Args:
        function: What was observed.
        data: The observations.
        unknown_mean: As for `TrendBasis`.
        trend: Likewise.
        missed_variance: Whether the observations have what the mesh misses.

    Attributes:
        function: The same, but joint unless its copies can share their kriging.
        rows: Of its reading at the supports.
        numbers: The support of each row.
        x: Where it lies.
        values, mean: A column for each copy.
        basis, errors: Those of the observation model.
        bounds: On the values less the mean, if any are censored.
    """

    def __init__(
        self,
        function: RandomFunction,
        data: ObservedData,
        unknown_mean: bool | None,
        trend: Trend,
        missed_variance: bool,
    ) -> None:
        self.function = function = function if _are_alike(data, trend) else function.joint()
        self._missed_variance, (count, width) = missed_variance, data.values.shape
        _warn_of_remote_origins(function.source)
        self._at = at = SupportReading(function, data.supports)
        at.require_inside()
        self.rows = rows = np.flatnonzero(data.seen.T[: function.components])
        self.numbers = rows % count
        self.x = data.supports.centres[self.numbers]
        self.values, lower, upper = (
            table.T.reshape(function.copies, -1).T[rows]
            for table in (data.values, data.lower, data.upper)
        )
        self.mean = at.mean[rows]
        self.basis = TrendBasis(function, at, rows, unknown_mean, trend, data.covariates)
        self.errors = data.errors(width * self.numbers + rows // count)
        self.bounds: Bounds | None = None
        if len(censored := np.flatnonzero(data.censored.T.ravel()[rows])):
            self.bounds = Bounds(censored, *((x - self.mean)[censored, 0] for x in (lower, upper)))

    @cached_property
    def refinement(self) -> Refinement | None:
        """What the mesh misses at the observations, if it counts."""
        return Refinement(self.function, self._at, self.rows) if self._missed_variance else None

    @cached_property
    def stated(self) -> StatedCovariance | None:
        """Their covariance in closed form, if that counts and is known."""
        wanted = self._missed_variance
        return StatedCovariance.of(self.function, self._at, self.rows) if wanted else None

    @cached_property
    def observed(self) -> Product:
        """P X. Only rank 0 has rows."""
        P = self._at.matrix.take(self.rows[: self._at.matrix.rows])
        if (refinement := self.refinement) is None:
            return Product(P, self.function.source)
        return Product(P.widened(refinement.source.rows) + refinement.matrix, refinement.source)

    def log_likelihood(
        self, constants: np.ndarray, functions: np.ndarray, seed: int
    ) -> LogLikelihood:
        """That of the contrasts to some columns, at the best factors of some others."""
        covariance, residuals = self._accurate_covariance(seed), self.values - self.mean
        return log_likelihood(covariance, self.errors, constants, functions, residuals, self.bounds)

    def _accurate_covariance(self, seed: int) -> ObservedCovariance:
        comm, count = self.function.source.comm, len(self.rows)
        if count > LIKELIHOOD_LIMIT or free_memory(comm).shortfall(*[8 * _MATRICES * count**2] * 2):
            return MapCovariance(self.observed, self.x, seed)
        if self.stated:
            return self.stated.among_observations()
        accurate = self.observed.with_tolerance(_TOL)
        with holding(accurate):
            K = covariance_matrix(accurate, self.errors.std)[0]
        return MatrixCovariance(comm, (K + K.T) / 2)


def _are_alike(data: ObservedData, trend: Trend) -> bool:
    """Whether all components are observed in one way, and independently."""
    if data.supports.forms or data.error_covariance.nnz or data.censored.any():
        return False
    alike = all(np.all(x == x[:, :1]) for x in (data.seen, data.error_std))
    return alike and all(f.components == 1 for f in trend)


def _warn_of_remote_origins(source: RandomMap) -> None:
    """Kriging takes differences of covariances, so it needs their last digits. Collective."""
    for leaf in dict.fromkeys(source.leaves()):
        if isinstance(leaf, OctaveMap) and (ratio := leaf.common_variance()) > _MOST_IN_COMMON:
            warn(
                source.comm,
                f"The Brownian field's origin is so far away that its variance is {ratio:.0e} "
                "times that between neighbouring points, which roundoff can then hide from the "
                "observations. Give FreeSpaceField an origin near the mesh. With "
                "unknown_mean=True that changes nothing else.",
            )
