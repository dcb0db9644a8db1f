"""Kriging with a function's stated covariance, where all its laws have one in closed form."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, collective, on_root, total, warn
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.discretization.matrices import compressed
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.fields.observing.supports import SupportReading, Supports
from dolfinx_riesz.fields.random_function import LawTerm, RandomFunction
from dolfinx_riesz.kriging.model import KrigingSolver
from dolfinx_riesz.kriging.observed import MatrixCovariance
from dolfinx_riesz.kriging.point_law import ClosedForm
from dolfinx_riesz.models.tables import JITTER

_MOST_POINTS = 20_000  # whose pairs take some seconds
_ROWS, _ENTRIES = 256, 1 << 18  # that are worked on at once
_MOST_JITTER = 1e-3  # of a functional's variance


class _PointSums(NamedTuple):
    """Weighted sums of one law's values at distinct points."""

    law: ClosedForm
    features: np.ndarray
    weights: sparse.csr_array

    def covariance(self, rows: slice, other: _PointSums) -> np.ndarray:
        """Between some of these sums and all of the others."""
        weights, used = compressed(self.weights[rows])
        result = np.zeros((weights.shape[0], len(other.features)))
        for c in chunks(len(used), 1 + _ENTRIES // max(len(other.features), 1)):
            part = weights[:, c]
            felt = np.flatnonzero(np.diff(part.indptr))
            result[felt] += part[felt] @ self.law.covariance(self.features[used[c]], other.features)
        return (other.weights @ result.T).T

    def variances(self, rows: slice | np.ndarray) -> np.ndarray:
        """Of some of the sums."""
        weights = self.weights[rows]
        result = weights.power(2) @ self.law.variances(self.features)
        for row in np.flatnonzero(np.diff(weights.indptr) > 1):
            own = slice(*weights.indptr[row : row + 2])
            features, w = self.features[weights.indices[own]], weights.data[own]
            pieces = chunks(len(w), 1 + _ENTRIES // len(w))
            result[row] = sum(w[c] @ self.law.covariance(features[c], features) @ w for c in pieces)
        return result


class StatedCovariance:
    """That of some observations, and between them and any points. Collective throughout.

    No mesh enters it. Every rank holds the observations' points.
    """

    def __init__(
        self, function: RandomFunction, terms: list[LawTerm], at: SupportReading, rows: np.ndarray
    ) -> None:
        self._function, self._comm, self._count = function, function.source.comm, len(rows)
        self._observed = _sums(terms, at, rows)
        _warn_of_short_steps(self._comm, self._observed, at.supports)

    @classmethod
    def of(
        cls, function: RandomFunction, at: SupportReading, rows: np.ndarray
    ) -> StatedCovariance | None:
        """For some rows of a reading; or None if it is not known, or too dear."""
        if at.supports.forms or len(at.supports.x) > _MOST_POINTS or not function.has_closed_form:
            return None
        return cls(function, function.terms(at.sites), at, rows)

    def among_observations(self) -> MatrixCovariance:
        """Without their errors."""
        K = np.zeros((self._count * (self._comm.rank == 0),) * 2)
        with collective(self._comm):
            for sums in self._observed if len(K) else ():
                for c in chunks(len(K), _ROWS):
                    K[c] += sums.covariance(c, sums)
                own = sparse.diags_array(JITTER * sums.law.variances(sums.features))
                jitter = sparse.coo_array(sums.weights @ own @ sums.weights.T)
                K[jitter.row, jitter.col] += jitter.data
        positive = K.diagonal()[K.diagonal() > 0]
        return MatrixCovariance(self._comm, K, float(positive.min()) if len(positive) else 1.0)

    def images(self, sites: Sites, weights: np.ndarray) -> np.ndarray:
        """The covariance of a reading's rows at the sites with the observations, times a block."""
        result = np.zeros((self._function.components, sites.count, weights.shape[1]))
        for term, (law, observed, sums) in zip(
            self._function.terms(sites), self._observed, strict=True
        ):
            features, loads = law.features(sites), sums.T @ weights
            felt = np.flatnonzero(term.factors.any(axis=0))
            with tracked(
                "Kriging", chunks(len(felt), 1 + _ENTRIES // max(len(observed), 1))
            ) as blocks:
                for c in blocks:
                    values = law.covariance(features[felt[c]], observed) @ loads
                    result[:, felt[c]] += term.factors[:, felt[c], None] * values
        return result.reshape(-1, weights.shape[1])

    def kriging_variances(
        self, at: SupportReading, basis: np.ndarray, solver: KrigingSolver
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of a reading's rows, which have those rows of the basis; and a bound on their errors.

        The ranks share the work, and each gets the whole result.
        """
        targets = _sums(self._function.terms(at.sites), at, np.arange(len(basis)))
        _warn_of_short_steps(self._comm, targets, at.supports)
        pairs, result = list(zip(targets, self._observed, strict=True)), np.zeros((2, len(basis)))
        mine = list(chunks(len(basis), _ROWS))[self._comm.rank :: self._comm.size]
        with collective(self._comm), tracked("Predicting", mine) as blocks:
            for c in blocks:
                cross = np.sum([sums.covariance(c, observed) for sums, observed in pairs], axis=0).T
                weights, factors = solver.solve(cross, basis[c].T)
                prior = np.sum([sums.variances(c) for sums in targets], axis=0)
                explained = np.sum(cross * weights, axis=0) + np.sum(basis[c].T * factors, axis=0)
                result[0, c] = np.maximum(prior - explained, 0)
                result[1, c] = JITTER * (prior + solver.scale**2 @ weights**2)
        values, errors = total(self._comm, result)
        return values, errors


def _sums(terms: list[LawTerm], at: SupportReading, rows: np.ndarray) -> list[_PointSums]:
    """Each term's part in some rows of a reading, on all ranks."""
    result, chosen = [], at.weights[rows[: at.weights.shape[0]]]
    for term in terms:
        assert isinstance(term.law, ClosedForm)
        weights, used = compressed(term.weights(chosen))
        features, places = np.unique(term.law.features(at.sites)[used], axis=0, return_inverse=True)
        entries = weights.tocoo()
        shape = weights.shape[0], len(features)
        weights = sparse.csr_array(
            (entries.data, (entries.row, places.ravel()[entries.col])), shape
        )
        result.append(_PointSums(term.law, *bulky(at.sites.comm).bcast((features, weights))))
    return result


def _warn_of_short_steps(comm: MPI.Comm, terms: list[_PointSums], supports: Supports) -> None:
    """A difference of close points magnifies the jitter, which then acts as noise."""

    def any_is_lost() -> bool:
        # Only where the weights cancel can that happen.
        rows = np.flatnonzero(sum((sums.weights < 0).sum(axis=1) for sums in terms))
        jitter = JITTER * sum(t.weights[rows].power(2) @ t.law.variances(t.features) for t in terms)
        return bool(np.any(jitter > _MOST_JITTER * sum(sums.variances(rows) for sums in terms)))

    if not supports.plain and on_root(comm, any_is_lost):
        warn(
            comm,
            "Some functionals are differences of points so close together that roundoff blurs "
            "them. For a gradient, take a step of about a thousandth of the range.",
        )
