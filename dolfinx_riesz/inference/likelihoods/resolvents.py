"""The covariance of a mesh's law for every shape, from one set of factors."""

import math

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import collective, on_root, sum_on_root
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.matrices import compressed
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.inference.likelihoods.meshed import OnMesh, Pilot
from dolfinx_riesz.laws.operator_parameters import OperatorParametrization
from dolfinx_riesz.laws.parameters import Shape
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.contour import ContourPower

# The ratio of two shifts, and how far in log λ they go past the spectrum.
_RATIO, _MARGIN = 2.0, 3.5
# Modes this faint beside a plain resolvent's need no close fit; and the resolvents' roundoff.
_FLOOR, _RIDGE = 1e-6, 1e-14
_MOST_NODES = 3_000  # between which a table is made for reflecting walls


class ResolventTable:
    """Resolvents between the observations at geometric shifts, which the ranks share. Collective.

    The covariance of any smoothness and range is a combination of them, so it needs no new solve.
    Reflecting walls rescale each node, so their table is between the nodes round the points. With
    a Dirichlet condition the scale comes from another operator, which no such table holds.

    Attributes:
        shifts: Empty if there was no room for the table, no time for its factors, or no such table.
    """

    def __init__(self, law: OperatorParametrization, pilot: Pilot) -> None:
        operator, P, comm = pilot.function.source, pilot.at.matrix, law.comm
        assert isinstance(operator, OperatorMap)
        self._law, self._pencil, self.shifts = law, operator.pencil, np.empty(0)
        self._pilot = pilot
        self._interpolation: sparse.csr_array | None = None
        if law.rescales_nodes:
            self._interpolation, nodes = compressed(pilot.at.sites.interpolation(law.space).matrix)
            P = SparseMap.of_rows(comm, nodes[:, None], np.ones((len(nodes), 1)), P.columns)
        assert isinstance(operator.power, ContourPower)
        count = comm.bcast(P.rows)
        if law.rescales_nodes and (count > _MOST_NODES or self._pencil.fixed_count):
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

    def on_mesh(self, shape: Shape, rough: bool = False) -> OnMesh:
        """`rough` leaves out some shifts."""
        comm, triangle = self._law.comm, np.zeros((1, self._lower.sum()))
        weights = on_root(comm, lambda: self._weights(shape, rough))
        for k, R in self._triangles.items():
            triangle += weights[k] * R
        triangle, K = sum_on_root(comm, triangle), np.empty((0, 0))
        if comm.rank == 0:
            K = np.empty(self._lower.shape)
            K[self._lower] = K.T[self._lower] = triangle[0]
        if comm.rank > 0 or self._interpolation is None:
            return OnMesh(K, self._pilot.factors)
        at, inverses = self._pilot.at, np.where(K.diagonal() > 0, K.diagonal(), np.inf) ** -0.5
        mixing = sparse.csr_array(at.weights @ (self._interpolation * inverses))
        tau = at.at_points.matrix.matrix.sum(axis=1).max()  # which the table lacks
        factors = self._pilot.factors * (self._interpolation @ inverses) / tau
        return OnMesh(mixing @ (mixing @ K).T, factors)

    def _weights(self, shape: Shape, rough: bool) -> np.ndarray:
        x = self._grid
        target = self._law.spectrum(shape, self._pencil.unit * x, self._pencil)
        used = (np.arange(len(self.shifts)) % 6 != 3) | (not rough)
        size = target + _FLOOR * np.max(x * target) / np.maximum(x, x[np.argmax(x * target)])
        terms = 1 / (x[:, None] + self.shifts[used]) / size[:, None]
        norms, weights = np.linalg.norm(terms, axis=0), np.zeros(len(used))
        stacked = np.vstack([terms / norms, _RIDGE * np.eye(len(norms))])
        axes, triangle = np.linalg.qr(stacked)
        weights[used] = np.linalg.solve(triangle, (target / size) @ axes[: len(x)]) / norms
        return weights / self._pencil.mass_unit
