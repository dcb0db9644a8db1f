"""The observations of a law on the mesh, for one shape after another. Collective throughout."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, collective
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.missed import Refinement
from dolfinx_riesz.fields.random_function import Derived, LawTerm, RandomFunction, Reading
from dolfinx_riesz.fields.supports import SupportReading
from dolfinx_riesz.fields.trend import TrendBasis
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.kriging.covariance import covariance_matrix
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Shape
from dolfinx_riesz.maps.composed import Product

_TOL = 1e-6  # of the fields behind a dense matrix
_COLUMNS = 256  # that are worked on at once


class Pilot:
    """What the fields of all shapes have in common, as one cheap field shows it.

    Attributes:
        function: That field.
        at: Its reading at the observations, whose weights hold the given amplitude.
        constants: What the observations give for each constant that the law leaves open.
    """

    def __init__(self, law: OperatorParametrization, data: Data, field: Field) -> None:
        self._law, self.function, supports = (
            law,
            sampler_of(field).view.function,
            data.observed.supports,
        )
        plain, none = SupportReading(self.function, supports), np.empty((len(data.x), 0))
        seen = np.flatnonzero(data.seen.any(axis=1))
        found = TrendBasis(self.function, plain, seen, None, (), none).constants
        self.constants = np.zeros((len(data.x), found.shape[1]))
        self.constants[seen] = found
        weights = sparse.csr_array(supports.weights @ sparse.diags_array(data.amplitudes[0]))
        self.at = SupportReading(self.function, supports._replace(weights=weights, plain=False))
        [self._term] = self.function.terms(self.at.sites)

    @contextmanager
    def observed(
        self, shape: Shape, tol: float, missed: "MissedVariance | None" = None
    ) -> Iterator[Product]:
        """The map to the observations, on rank 0, of a new field at the variance 1."""
        with self._law.unit_field(shape, tol) as field:
            function = sampler_of(field).view.function
            P = self.at.of_maps(lambda sites, _: function.read(sites).matrix)
            yield _refined(P, function, missed.refinement(function, shape) if missed else None)

    def matrix(self, shape: Shape) -> np.ndarray:
        """That map's covariance, on rank 0."""
        with self.observed(shape, _TOL) as A:
            return _matrix(A, len(self.constants))

    def missed(self, anchor: Shape) -> "MissedVariance":
        """What the mesh misses, for shapes whose grain is near that of `anchor`."""
        subgrid = self._law.subgrid(anchor)
        return MissedVariance(self, lambda shape: self._term._replace(law=subgrid(shape)))


class MissedVariance:
    """What the mesh misses at the observations, as `missed_variance=True` counts it."""

    def __init__(self, pilot: Pilot, term_of: Callable[[Shape], LawTerm]) -> None:
        self._pilot, self._term_of = pilot, term_of
        self._rows = np.arange(len(pilot.constants))

    def refinement(self, function: RandomFunction, shape: Shape) -> Refinement:
        """Of a function with that shape."""
        return Refinement(_WithTerm(function, self._term_of(shape)), self._pilot.at, self._rows)

    def matrix(self, shape: Shape) -> np.ndarray:
        """Its covariance at the variance 1, on rank 0. It does not depend on the mesh's field."""
        source, matrix = (
            (found := self.refinement(self._pilot.function, shape)).source,
            found.matrix,
        )
        R = matrix.split([source.prior.rows, len(source.regression.std)])[1].matrix
        with collective(source.comm):
            K = np.empty((R.shape[0],) * 2)
            for c in chunks(len(K), _COLUMNS):
                K[:, c] = R @ source.regression.covariance(R[c].T.toarray())
        return (K + K.T) / 2

    def variances(self, shape: Shape) -> np.ndarray:
        """At the observations' points, for the amplitude 1, on all ranks."""
        term, sites = self._term_of(shape), self._pilot.at.sites
        features = term.law.features(sites)[:, None]
        with collective(sites.comm):
            known = np.isfinite(features).all(axis=(1, 2))
            variances = np.zeros(len(features))
            variances[known] = term.law.covariance(features[known], features[known]).ravel()
        return bulky(sites.comm).bcast(variances * term.factors[0] ** 2)


def observed_matrix(function: RandomFunction, at: SupportReading, missed: bool) -> np.ndarray:
    """The covariance of a reading on rank 0, with what the mesh misses if that counts."""
    count = len(at.supports.sizes)
    refinement = Refinement(function, at, np.arange(count)) if missed else None
    return _matrix(_refined(at.matrix, function, refinement), count)


def _refined(P: SparseMap, function: RandomFunction, more: Refinement | None) -> Product:
    if more is None:
        return Product(P, function.source)
    return Product(P.widened(more.source.rows) + more.matrix, more.source)


def _matrix(A: Product, count: int) -> np.ndarray:
    K = covariance_matrix(A, np.zeros(count))[0]
    return (K + K.T) / 2


class _WithTerm(Derived):
    """A function that stands for another law between its nodes, at the observations' points."""

    def __init__(self, parent: RandomFunction, term: LawTerm) -> None:
        super().__init__(parent)
        self._term = term

    def read(self, sites: Sites) -> Reading:
        return self.parent.read(sites)

    def terms(self, sites: Sites) -> list[LawTerm]:
        return [self._term]
