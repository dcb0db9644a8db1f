"""The covariance that a mesh gives to the observations, for one shape after another."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, collective, on_root, sum_on_root
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.matrices import compressed
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.inference.coordinates import LONGEST
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family, Shape
from dolfinx_riesz.kriging.covariance import covariance_matrix
from dolfinx_riesz.laws.matern.bessel import variance_constant
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.maps.pinning import measure_magnitudes
from dolfinx_riesz.methods.cim import CIM, ContourPower

# The ratio of two shifts, and how far in log λ they reach past the spectrum.
_RATIO, _MARGIN = 2.0, 3.5
# Modes this faint beside a plain resolvent's need no close fit; and the resolvents' roundoff.
_FLOOR, _RIDGE = 1e-6, 1e-14
_MOST_NODES = 3_000  # between which a table is made for reflecting walls


@contextmanager
def observed(family: Family, data: Data, shape: Shape, tol: float) -> Iterator[Product]:
    """The map to the points of the field with that shape, on rank 0. Collective."""
    given = family.fixed.get("method")
    method = replace(given, tol=tol, nodes=None) if isinstance(given, CIM) else CIM(tol)
    with family.build(shape, method) as field:
        function = sampler_of(field).view.function
        yield Product(function.read(data.sites).matrix, function.source)


def rebuilt(family: Family, data: Data) -> Callable[[Shape], Callable[[np.ndarray], np.ndarray]]:
    """The covariance from a new field for each shape."""

    @lru_cache(maxsize=1)
    def covariance(shape: Shape) -> Callable[[np.ndarray], np.ndarray]:
        with observed(family, data, shape, 1e-6) as A:
            K = covariance_matrix(A, np.zeros(len(data.x)))[0]
        K = (K + K.T) / 2
        return lambda rows: K[np.ix_(rows, rows)]

    return covariance


class Pilot:
    """One cheap field of the family, which shows what all have in common. Collective throughout.

    Attributes:
        places: For each point, the number of the constant that the law leaves open there, or -1.
        pinned: For each point, whether the field cannot vary there.
        table: The resolvents, if they were wanted and could be had.
    """

    def __init__(self, family: Family, data: Data, stretch: float, tabulate: bool) -> None:
        comm, shape = family.comm, Shape(0.5, LONGEST * stretch * diameter(family.V.mesh) / 2)
        plain = {"walls": None, "bcs": family.fixed.get("bcs", ())} if family.matern else {}
        with family.build(shape, CIM(nodes=min(comm.size, 32)), **plain) as field:
            function = sampler_of(field).view.function
            reading, source = function.read(data.sites), function.source
            pinned = measure_magnitudes(Product(reading.matrix, source)).pinned
            labels, self.pinned = bulky(comm).bcast((reading.floating, pinned))
            self.places = np.where(
                labels < 0, -1, np.unique(labels[labels >= 0]).searchsorted(labels)
            )
            assert isinstance(source, OperatorMap)
            table = Table(family, shape, source, reading.matrix) if tabulate else None
            self.table = table if table and table.shifts.size else None


class Table:
    """Resolvents between the points at geometric shifts, which the ranks share.

    The covariance of any smoothness and range is a combination of them, so it needs no new solve.
    Reflecting walls rescale each node, so their table is between the nodes round the points. With
    a Dirichlet condition the scale comes from another operator, which no such table holds.

    Attributes:
        shifts: Empty if there was no room for the table, no time for its factors, or no such table.
    """

    def __init__(self, family: Family, pilot: Shape, operator: OperatorMap, P: SparseMap) -> None:
        self._family, self._pilot, self._pencil = family, pilot, operator.pencil
        comm, self.shifts = family.comm, np.empty(0)
        self._mixing: sparse.csr_array | None = None
        if family.walls == "reflecting":
            self._mixing, nodes = compressed(P.matrix)
            self._mixing /= self._mixing.sum(axis=1).max(initial=0) or 1  # which is the pilot's τ
            P = SparseMap.of_rows(comm, nodes[:, None], np.ones((len(nodes), 1)), P.columns)
        assert isinstance(operator.power, ContourPower)
        count = comm.bcast(P.rows)
        if self._mixing is not None and (count > _MOST_NODES or self._pencil.fixed_count):
            return
        if not (found := operator.power.resolvents(P.after(self._pencil.extension()))):
            return
        resolvents, (lowest, highest, _) = found
        lowest = max(lowest, self._pencil.kappa2 / self._pencil.unit)
        span = math.log(highest / lowest) + 2 * _MARGIN
        shifts = lowest * np.exp(np.linspace(0, span, math.ceil(span / math.log(_RATIO))) - _MARGIN)
        if free_memory(comm).shortfall(*[8 * count**2 * (len(shifts) / 2 + 20)] * 2):
            return
        self.shifts, self._grid = shifts, np.geomspace(lowest, highest, 12 * len(shifts))
        self._lower = np.tri(count, dtype=bool)
        with collective(comm):
            self._triangles = {k: R[self._lower] for k, R in resolvents.mine(shifts)}

    def covariance(self, shape: Shape, rough: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the matrix among some rows, on rank 0. `rough` leaves out some shifts."""
        comm, triangle = self._family.comm, np.zeros((1, self._lower.sum()))
        weights = on_root(comm, lambda: self._weights(shape, rough))
        for k, R in self._triangles.items():
            triangle += weights[k] * R
        triangle, K = sum_on_root(comm, triangle), np.empty((0, 0))
        if comm.rank == 0:
            K = np.empty(self._lower.shape)
            K[self._lower] = K.T[self._lower] = triangle[0]
        if comm.rank == 0 and self._mixing is not None:
            variances = K.diagonal()
            mixing = self._mixing * np.where(variances > 0, variances, np.inf) ** -0.5
            K = mixing @ (mixing @ K).T
        return lambda rows: K[np.ix_(rows, rows)]

    def _spectrum(self, shape: Shape) -> np.ndarray:
        """The variance of the modes on the grid, over the square of the pilot's τ."""
        family, pencil, d = self._family, self._pencil, self._family.dimension
        values = pencil.unit * self._grid
        if not family.matern:
            return values ** -(family.arguments(shape)["hurst"] + d / 2)
        nu, before = (family.arguments(s)["nu"] for s in (shape, self._pilot))
        growth = nu / before * ((self._pilot.reach or 1) / shape.reach if shape.reach else 1) ** 2
        gain = variance_constant(nu, d) / variance_constant(before, d) * growth ** (-d / 2)
        return gain * (1 + (values / pencil.kappa2 - 1) / growth) ** -(nu + d / 2)

    def _weights(self, shape: Shape, rough: bool) -> np.ndarray:
        x, target = self._grid, self._spectrum(shape)
        used = (np.arange(len(self.shifts)) % 6 != 3) | (not rough)
        size = target + _FLOOR * np.max(x * target) / np.maximum(x, x[np.argmax(x * target)])
        terms = 1 / (x[:, None] + self.shifts[used]) / size[:, None]
        norms, weights = np.linalg.norm(terms, axis=0), np.zeros(len(used))
        stacked = np.vstack([terms / norms, _RIDGE * np.eye(len(norms))])
        axes, triangle = np.linalg.qr(stacked)
        weights[used] = np.linalg.solve(triangle, (target / size) @ axes[: len(x)]) / norms
        return weights / self._pencil.mass_unit
