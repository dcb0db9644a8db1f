"""Distance in ranges: the metric in which a Matérn field has no grain and a range of 1."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.coefficients import Expression
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.snapshot import Snapshot
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element, owned_cell_count

_CHUNK = 1 << 16


class Metric:
    """The range and grain in each owned cell. Construction is collective, and nothing else is."""

    def __init__(
        self, space: fem.FunctionSpace, correlation_range: float | np.ndarray, D: Expression | None
    ) -> None:
        self.space = space
        self._mesh = mesh = space.mesh
        self._range, self._gdim = np.array([correlation_range]), mesh.geometry.dim
        if isinstance(correlation_range, np.ndarray):
            halo = Halo(mesh.comm, owned_count(space), space.dofmap.index_map.ghosts)
            nodes = space.dofmap.list[: owned_cell_count(mesh)]
            self._range = halo.extended(correlation_range)[nodes].min(axis=1)
        self._varies = D is not None and not isinstance(D, fem.Constant)
        self._D = Snapshot(mesh, (1 if D is None else D) * ufl.Identity(self._gdim))
        self._centre = basix.geometry(coordinate_element(mesh).cell_type).mean(axis=0)[None]

    def frames(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, the 3 by 3 matrix that turns a row of coordinates into ranges."""
        g, chosen = self._gdim, cells if self._varies else np.zeros(1, int)
        values, vectors = np.linalg.eigh(self._D.at(chosen, self._centre).real.reshape(-1, g, g))
        frames = np.zeros((len(cells), 3, 3))
        frames[:, :g, :g] = vectors / np.sqrt(values)[:, None] @ vectors.transpose(0, 2, 1)
        return frames / self._range[cells % len(self._range), None, None]

    def sizes(self) -> np.ndarray:
        """The longest side of the box round each cell, in ranges."""
        nodes, x, sizes = cell_nodes(self._mesh), self._mesh.geometry.x, [np.empty(0)]
        uniform = len(nodes) and not self._varies and len(self._range) == 1
        y = x @ self.frames(np.zeros(1, int))[0] if uniform else None
        for c in chunks(len(nodes), _CHUNK):
            if y is None:
                corners = (x[nodes[c]] @ self.frames(np.arange(c.start, c.stop))).swapaxes(0, 1)
            else:
                corners = y[nodes[c].T]
            sizes.append(np.ptp(corners, axis=0).max(axis=1))
        return np.concatenate(sizes)
