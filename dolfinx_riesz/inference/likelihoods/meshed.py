"""The observations of a law on the mesh, for one shape after another. Collective throughout."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, collective
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.observing.missed import Refinement
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.fields.observing.trend import TrendBasis
from dolfinx_riesz.fields.random_function import Derived, LawTerm, RandomFunction, Reading
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.kriging.covariance import covariance_matrix
from dolfinx_riesz.kriging.point_law import PointLaw
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Shape
from dolfinx_riesz.maps.composed import Product

_TOL = 1e-6  # of the fields behind a dense matrix
_COLUMNS = 256  # that are worked on at once


class OnMesh(NamedTuple):
    """The observations of one shape at the variance 1. Only rank 0 has rows and points."""

    matrix: np.ndarray  #: The covariance of the mesh's field.
    factors: np.ndarray  #: On what the mesh misses at each point: (1, points).


class Pilot:
    """What the fields of all shapes have in common, as one cheap field shows it.

    Attributes:
        function: That field.
        at: Its reading at the observations, whose weights hold the given amplitude.
        constants: What the observations give for each constant that the law leaves open.
        factors: Its own, as in `OnMesh`. They are 0 where every field is pinned.
    """

    def __init__(self, law: OperatorParametrization, data: Data, field: Field) -> None:
        self._law, self.function = law, sampler_of(field).view.function
        supports = data.observed.supports
        plain, none = SupportReading(self.function, supports), np.empty((len(data.x), 0))
        seen = np.flatnonzero(data.seen.any(axis=1))
        found = TrendBasis(self.function, plain, seen, None, (), none).constants
        self.constants = np.zeros((len(data.x), found.shape[1]))
        self.constants[seen] = found
        weights = sparse.csr_array(supports.weights @ sparse.diags_array(data.amplitudes[0]))
        self.at = SupportReading(self.function, supports._replace(weights=weights, plain=False))
        self.factors = self._factors(self.function)

    @contextmanager
    def observed(
        self, shape: Shape, tol: float, missed: "MissedVariance | None" = None
    ) -> Iterator[Product]:
        """The map to the observations, on rank 0, of a new field at the variance 1."""
        with self._law.unit_field(shape, tol) as field:
            function, more = sampler_of(field).view.function, None
            if missed is not None:
                more = missed.refinement(function, shape, self._factors(function))
            yield _refined(self._reading(function), function, more)

    def on_mesh(self, shape: Shape) -> OnMesh:
        """From a new field."""
        with self._law.unit_field(shape, _TOL) as field:
            function = sampler_of(field).view.function
            A = Product(self._reading(function), function.source)
            factors = self._factors(function) if self._law.rescales_nodes else self.factors
            return OnMesh(_matrix(A, len(self.constants)), factors)

    def missed(self, anchor: Shape) -> "MissedVariance":
        """What the mesh misses, for shapes whose grain is near that of `anchor`."""
        return MissedVariance(self, self._law.subgrid(anchor))

    def _reading(self, function: RandomFunction) -> SparseMap:
        return self.at.of_maps(lambda sites, _: function.read(sites).matrix)

    def _factors(self, function: RandomFunction) -> np.ndarray:
        [term] = function.terms(self.at.sites)
        return term.factors


class MissedVariance:
    """What the mesh misses at the observations, as `missed_variance=True` counts it.

    `factors` is always as in `OnMesh`.
    """

    def __init__(self, pilot: Pilot, subgrid: Callable[[Shape], PointLaw]) -> None:
        self._pilot, self._subgrid = pilot, subgrid

    def refinement(self, function: RandomFunction, shape: Shape, factors: np.ndarray) -> Refinement:
        """Of a function with that shape."""
        stated = _WithTerm(function, LawTerm(self._subgrid(shape), 0, factors))
        return Refinement(stated, self._pilot.at, np.arange(len(self._pilot.constants)))

    def matrix(self, shape: Shape, factors: np.ndarray) -> np.ndarray:
        """Its covariance at the variance 1, on rank 0. It does not depend on the mesh's field."""
        found = self.refinement(self._pilot.function, shape, factors)
        prior, regression = found.source.prior, found.source.regression
        R = found.matrix.split([prior.rows, len(regression.std)])[1].matrix
        with collective(prior.comm):
            K = np.empty((R.shape[0],) * 2)
            for c in chunks(len(K), _COLUMNS):
                K[:, c] = R @ regression.covariance(R[c].T.toarray())
        return (K + K.T) / 2

    def variances(self, shape: Shape) -> np.ndarray:
        """At the points, on all ranks, for the amplitude 1 and the pilot's factors."""
        law, sites = self._subgrid(shape), self._pilot.at.sites
        features = law.features(sites)[:, None]
        with collective(sites.comm):
            known = np.isfinite(features).all(axis=(1, 2))
            variances = np.zeros(len(features))
            variances[known] = law.covariance(features[known], features[known]).ravel()
        return bulky(sites.comm).bcast(variances * self._pilot.factors[0] ** 2)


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
