"""A random function: one random map, and a way to read its rows at any points."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import SparseMap, block_diagonal
from dolfinx_riesz.kriging.point_law import ClosedForm, PointLaw
from dolfinx_riesz.maps.base import RandomMap, VarianceEstimate
from dolfinx_riesz.maps.composed import Independent


class Reading(NamedTuple):
    """A random function at some sites: `mean + matrix · (a sample of its source)`.

    A rank's rows are its sites for the first component, then for the second, and so on.
    """

    matrix: SparseMap
    mean: np.ndarray  #: (components times copies, sites)
    inside: np.ndarray  #: For each site, whether the function is defined there.
    floating: np.ndarray  #: For each row, the number of its floating constant, or -1.
    known: VarianceEstimate | None = None  #: The rows' variances, if they were set.


class NoLawBetweenPointsError(ValueError):
    """A function has no terms, since it stands for no law between the points of its space."""


class LawTerm(NamedTuple):
    """One law within a random function, at some sites. The function sums its terms."""

    law: PointLaw
    first: int  #: Where the law's nodal values start among this rank's rows of the source.
    factors: np.ndarray  #: On the law's values: (components, sites).

    def weights(self, on_rows: sparse.csr_array) -> sparse.csr_array:
        """From weights on the rows of a reading, those on the law's values. Not collective."""
        (components, sites), each = self.factors.shape, np.arange(self.factors.size + 1)
        columns = np.tile(np.arange(sites), components)
        result = on_rows @ sparse.csr_array(
            (self.factors.ravel(), columns, each), (len(columns), sites)
        )
        result.eliminate_zeros()
        return result


class RandomFunction(ABC):
    """What a field is, whichever space it is written into. Collective throughout.

    Attributes:
        source: The random map.
        meshes: The meshes on which the function is defined.
        inner_meshes: Any others in which a reading looks for its sites, as those of a sum's parts.
        components: How many values the source gives at a point.
        copies: How many independent samples of the source make up one of the field. Components
            that share their law are copies, and so share their solves. One of the two counts is 1.
        floating_count: How many floating constants there are: those that the law leaves open.
        has_closed_form: Whether its terms are all `ClosedForm`, and give its whole covariance.
        is_one_law: Whether it is a law's own function, maybe scaled; and no sum or posterior.
        is_one_vector: Whether an operator ties its components together, as those of a curl.
        smoothness: The least ν or H of its laws, less the order of any derivative taken of them.
        derivatives: The highest order of the derivatives that were taken of its laws.
        lies_in: A space of which it is known to be a Function.
    """

    has_closed_form = is_one_law = is_one_vector = False
    smoothness, derivatives = math.inf, 0
    lies_in: fem.FunctionSpace | None = None
    inner_meshes: tuple[Mesh, ...] = ()

    def __init__(
        self,
        source: RandomMap,
        meshes: tuple[Mesh, ...],
        components: int,
        copies: int,
        floating_count: int,
    ) -> None:
        self.source, self.meshes, self.floating_count = source, meshes, floating_count
        self.components, self.copies = components, copies

    @abstractmethod
    def read(self, sites: Sites) -> Reading:
        """The function at the sites."""

    def terms(self, sites: Sites) -> list[LawTerm]:
        """Its laws, which know what the mesh misses. They come in the same order for any sites."""
        return []

    def joint(self) -> RandomFunction:
        """The same function and samples, with its copies as components of one source."""
        return self if self.copies == 1 else _Joint(self)

    def inherit(self, *parts: RandomFunction) -> None:
        """Take on what holds for any function that is made from these. Not collective."""
        self.smoothness = min(part.smoothness for part in parts)
        self.derivatives = max(part.derivatives for part in parts)
        self.is_one_vector = any(part.is_one_vector for part in parts)
        meshes = (mesh for part in parts for mesh in (*part.meshes, *part.inner_meshes))
        self.inner_meshes = tuple({id(mesh): mesh for mesh in meshes}.values())


class Derived(RandomFunction):
    """A function with the source and layout of another."""

    def __init__(self, parent: RandomFunction) -> None:
        layout = parent.components, parent.copies, parent.floating_count
        super().__init__(parent.source, parent.meshes, *layout)
        self.parent, self.has_closed_form = parent, parent.has_closed_form
        self.is_one_law = parent.is_one_law
        self.inherit(parent)


class Nodal(RandomFunction):
    """The finite element function of mean zero whose nodal values are a source's rows.

    Args:
        source: The random map.
        space: The scalar space.
        copies: The number of components.
        floating: The floating part of each owned node and their number, if every part floats.
        factor: A number that multiplies the source.
    """

    is_one_law = True

    def __init__(
        self,
        source: RandomMap,
        space: fem.FunctionSpace,
        copies: int,
        floating: tuple[np.ndarray, int] | None = None,
        factor: float = 1.0,
    ) -> None:
        super().__init__(source, (space.mesh,), 1, copies, floating[1] if floating else 0)
        self._space, self._floating, self._factor = space, floating, factor

    def read(self, sites: Sites) -> Reading:
        """By interpolation."""
        matrix, floating = sites.interpolation(self._space), np.full(sites.count, -1)
        if self._floating:
            floating += matrix.apply(self._floating[0][:, None] + 1.0)[:, 0].round().astype(int)
        mean = np.broadcast_to(0.0, (self.copies, sites.count))
        matrix = matrix if self._factor == 1 else matrix.scaled(np.full(sites.count, self._factor))
        return Reading(matrix, mean, sites.inside(self._space.mesh), floating)


class Stated(Derived):
    """A scalar function of mean zero on a mesh, together with the law that it stands for.

    `fading` gives a factor on that law's values at any sites, if the function is pinned somewhere.
    """

    def __init__(
        self,
        parent: RandomFunction,
        law: PointLaw,
        fading: Callable[[Sites], np.ndarray] | None = None,
    ) -> None:
        super().__init__(parent)
        self._law, self._fading, self.has_closed_form = law, fading, isinstance(law, ClosedForm)
        self.smoothness = law.least_smoothness()

    def read(self, sites: Sites) -> Reading:
        """The parent's reading."""
        return self.parent.read(sites)

    def terms(self, sites: Sites) -> list[LawTerm]:
        """The law, where the function is defined."""
        factors = sites.inside(self.meshes[0]) * (self._fading(sites) if self._fading else 1.0)
        return [LawTerm(self._law, 0, factors[None])]


class Affine(Derived):
    """mean + scale · parent, with both coefficients evaluated where the function is read."""

    def __init__(self, parent: RandomFunction, scale: Profile, mean: Profile) -> None:
        super().__init__(parent if scale.components == 1 else parent.joint())
        self._scale, self._mean = scale, mean

    def read(self, sites: Sites) -> Reading:
        """The parent's reading, scaled and shifted."""
        reading, scale = self.parent.read(sites), self._scale.at(sites)
        mean = self._mean.at(sites) + scale * reading.mean
        return rescaled(reading, scale)._replace(mean=mean)

    def terms(self, sites: Sites) -> list[LawTerm]:
        """The parent's, scaled."""
        return rescaled_terms(self.parent.terms(sites), self._scale.at(sites))


class _Joint(RandomFunction):
    def __init__(self, parent: RandomFunction) -> None:
        source, count = Independent([parent.source] * parent.copies), parent.copies
        super().__init__(source, parent.meshes, count, 1, count * parent.floating_count)
        self._parent, self.has_closed_form = parent, parent.has_closed_form
        self.is_one_law = parent.is_one_law
        self.inherit(parent)

    def read(self, sites: Sites) -> Reading:
        matrix, mean, inside, floating, known = self._parent.read(sites)
        firsts = self._parent.floating_count * np.arange(self.components)[:, None]
        floating = np.where(floating < 0, -1, firsts + floating).ravel()
        known = known and VarianceEstimate(*np.tile(known, self.components))
        return Reading(block_diagonal([matrix] * self.components), mean, inside, floating, known)

    def terms(self, sites: Sites) -> list[LawTerm]:
        terms, rows = self._parent.terms(sites), self._parent.source.rows
        return [
            LawTerm(law, copy * rows + first, unit[:, None] * factors)
            for copy, unit in enumerate(np.eye(self.components))
            for law, first, factors in terms
        ]


def rescaled_terms(terms: list[LawTerm], factors: np.ndarray) -> list[LawTerm]:
    """Terms multiplied by factors: (1 or components, 1 or sites)."""
    return [term._replace(factors=factors * term.factors) for term in terms]


def rescaled(reading: Reading, factors: np.ndarray) -> Reading:
    """A reading whose fluctuations are multiplied by factors: (1 or components, 1 or sites)."""
    sites = len(reading.inside)
    shape = reading.matrix.rows // sites if sites else len(factors), sites
    factors = np.broadcast_to(factors, shape).ravel()
    known = reading.known and reading.known.times(factors)
    return reading._replace(matrix=reading.matrix.scaled(factors), known=known)
