"""What observations or predictions are of: points, or linear functionals of the field."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz.discretization.sites import Sites, sites_on_root
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.geometry.points import require_found

_ROUNDOFF = 1e-14  # of the magnitude of a sum


class FormWeights(NamedTuple):
    """Assembled forms."""

    output: Output  #: The space of their test function.
    #: A row for each functional, and a column for each row of a reading at that space's sites on
    #: any rank. Only rank 0 has entries.
    matrix: sparse.csr_array


class Supports(NamedTuple):
    """Checked functionals, equal on all ranks. Nothing here communicates.

    One of points acts on each component by itself. A form gives one number, which counts as the
    first component.
    """

    x: np.ndarray  #: The points: (points, 3).
    weights: sparse.csr_array  #: (functionals, points)
    forms: tuple[FormWeights, ...]
    centres: np.ndarray  #: Where each functional lies: (functionals, 3).
    sizes: np.ndarray  #: About what it gives for a function that varies by 1 across the mesh.
    plain: bool  #: Whether each is the value at its own point.

    @classmethod
    def of_points(cls, x: np.ndarray) -> Supports:
        """The values at some points."""
        each = np.arange(len(x) + 1)
        weights = sparse.csr_array((np.ones(len(x)), each[:-1], each), (len(x), len(x)))
        return cls(x, weights, (), x, np.ones(len(x)), True)

    def take(self, rows: np.ndarray) -> Supports:
        """Some of the functionals, and only their points."""
        if self.plain:
            return Supports.of_points(self.x[rows])
        used = np.unique(self.weights[rows].indices)
        forms = tuple(FormWeights(output, matrix[rows]) for output, matrix in self.forms)
        weights = self.weights[rows][:, used]
        return Supports(self.x[used], weights, forms, self.centres[rows], self.sizes[rows], False)

    def joined(self, other: Supports) -> Supports:
        """These followed by the others."""

        def padded(form: FormWeights, before: int, after: int) -> FormWeights:
            data, indices, pointers = form.matrix.data, form.matrix.indices, form.matrix.indptr
            pointers = np.pad(pointers, (before, after), "edge")
            shape = len(pointers) - 1, form.matrix.shape[1]
            return FormWeights(form.output, sparse.csr_array((data, indices, pointers), shape))

        return Supports(
            np.vstack([self.x, other.x]),
            sparse.csr_array(sparse.block_diag([self.weights, other.weights])),
            tuple(padded(form, 0, len(other.sizes)) for form in self.forms)
            + tuple(padded(form, len(self.sizes), 0) for form in other.forms),
            np.vstack([self.centres, other.centres]),
            np.r_[self.sizes, other.sizes],
            self.plain and other.plain,
        )


class _Stencil(NamedTuple):
    sites: Sites
    reading: Reading
    weights: SparseMap  #: From the reading's rows to those of the supports.


class SupportReading:
    """A function at some supports, as rows of rank 0: all for the first component, and so on.

    Collective throughout. A function with copies can be read by forms only once it is `joint`.

    Attributes:
        sites: The supports' points.
        at_points: The function there.
        weights: From a reading at those to the rows. Only rank 0 has any.
        inside: For each point, on all ranks, whether the function is defined there.
        matrix: From the function's source to the rows.
        mean: On all ranks, with a column for each copy.
    """

    def __init__(self, function: RandomFunction, supports: Supports) -> None:
        self.supports, self._function = supports, function
        comm, components = function.source.comm, function.components
        count, root = components * len(supports.sizes), slice(None if comm.rank == 0 else 0)
        self.sites = sites_on_root(comm, supports.x)
        self.at_points = function.read(self.sites)
        self.inside = bulky(comm).bcast(self.at_points.inside)
        weights = sparse.csr_array(sparse.block_diag([supports.weights] * components))
        self.weights = weights[root][:, root]
        self._stencils = [_Stencil(self.sites, self.at_points, SparseMap.on_root(comm, weights))]
        for output, matrix in supports.forms:
            reading, matrix = function.read(output.sites), matrix.copy()
            output.sites.require_inside(reading.inside, function.meshes, "the field")
            matrix.resize(count, matrix.shape[1])
            on_nodes = SparseMap(comm, matrix[root], reading.matrix.rows)
            self._stencils.append(_Stencil(output.sites, reading, on_nodes))
        self.matrix = self.of_maps(lambda _, reading: reading.matrix)
        self.mean = self.of_values(
            lambda _, reading: reading.mean.reshape(function.copies, reading.matrix.rows).T
        )

    def require_inside(self) -> None:
        """Raise unless the function is defined at all points."""
        _require_inside(self._function, self.sites, self.at_points, self.supports.x, "points")

    def of_values(self, block_at: Callable[[Sites, Reading], np.ndarray]) -> np.ndarray:
        """The functionals, on all ranks, of a block that has the rows of a reading.

        What cancels but for roundoff becomes 0, as the gradient of a constant must.
        """
        sums, magnitudes = 0.0, 0.0
        for sites, at, weights in self._stencils:
            block = block_at(sites, at)
            sums += weights.apply(block)
            magnitudes += weights.absolute().apply(np.abs(block))
        return bulky(self.sites.comm).bcast(sums * (np.abs(sums) > _ROUNDOFF * magnitudes))

    def of_maps(self, map_at: Callable[[Sites, Reading], SparseMap]) -> SparseMap:
        """Likewise of a map, on rank 0."""
        pairs = [(weights, map_at(sites, at)) for sites, at, weights in self._stencils]
        sums = reduce(add, (weights.after(inner) for weights, inner in pairs))
        if self.supports.plain:
            return sums
        magnitudes = reduce(add, (w.absolute().after(inner.absolute()) for w, inner in pairs))
        return sums.without_roundoff(magnitudes, _ROUNDOFF)


def read_points(function: RandomFunction, x: np.ndarray, name: str = "points") -> Reading:
    """The function at points that all ranks share, as rows of rank 0. Collective."""
    reading = function.read(sites := sites_on_root(function.source.comm, x))
    _require_inside(function, sites, reading, x, name)
    return reading


def _require_inside(
    function: RandomFunction, sites: Sites, reading: Reading, x: np.ndarray, name: str
) -> None:
    if not (found := sites.comm.bcast(reading.inside)).all():
        mesh = function.meshes[0]
        require_found(mesh, x, found, name, sites.whereabouts(reading.inside, mesh))
