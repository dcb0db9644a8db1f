"""The state behind a Field: its views, the block that was read ahead, and its hold on solvers."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.buffers import release_spares
from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.built_geometry import BuiltGeometry
from dolfinx_riesz.fields.construction import Construction
from dolfinx_riesz.fields.facet_parts import require_facets_seen
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.fields.read_ahead import Draw, ReadAhead
from dolfinx_riesz.fields.view import Batch, View
from dolfinx_riesz.maps.composed import has_many_parts
from dolfinx_riesz.maps.lifetime import hold, let_go

_READ_AHEAD_BYTES = 1e9  # a rank, for blocks beyond the second


class Sampler:
    """Keeps a function's solvers alive until `destroy`. Collective throughout.

    Attributes:
        construction: What built the function, if a law did and it has not been destroyed.
    """

    def __init__(
        self, function: RandomFunction, output: Output, construction: Construction | None = None
    ) -> None:
        self.comm, self.construction = output.V.mesh.comm, construction
        self._view: View | None = View(function, output)
        self._others: dict[Any, View] = {}  # by element
        self._read_ahead: ReadAhead[tuple[Batch, int]] = ReadAhead(_affordable_blocks(self._view))
        self.geometry = BuiltGeometry((*function.meshes, *function.inner_meshes, output.V.mesh))
        self._mean = output.local_array(self._view.reading.mean)
        hold(function.source)

    @property
    def destroyed(self) -> bool:
        """Not collective."""
        return self._view is None

    @property
    def view(self) -> View:
        """The function in the field's own space. It raises once the field is destroyed."""
        if self._view is None:  # on every rank, as `destroy` is collective
            raise RuntimeError(
                "This field has been destroyed, by destroy() or at the end of its `with` block. "
                "Build a new one."
            )
        return self._view

    def mean(self) -> fem.Function:
        """The function's mean, as a new Function. Not collective."""
        return self.view.output.from_local_array(self._mean, "mean")

    def view_for(self, out: Any) -> View:
        """Check a user's `out`, and give the function in its space."""
        view = self.view
        view.output.check(out)
        if view.output.writes(out):
            return view
        if (element := out.ufl_element()) not in self._others:
            with self.geometry.as_built():
                other = View(view.function, view.output.serving(out))
                require_facets_seen(other.function, other.reading, other.output.sites, "out")
            self._others[element] = other
        return self._others[element]

    def sample(self, draw: Draw, out: Any) -> fem.Function:
        """One sample, from a block of the draws that are likely to follow it."""
        view = self.view_for(out)

        def compute(draws: np.ndarray) -> list[tuple[Batch, int]]:
            batch = Batch(view.function, draws)
            return [(batch, column) for column in range(len(draws))]

        batch, column = self._read_ahead.get(draw, view.map.block_width, compute)
        return view.output.write(batch.read(view)[column], out)

    def destroy(self, jointly: bool = True) -> None:
        """Let go of everything. Idempotent.

        Unless `jointly` it does not communicate, and the solvers go as those of a dropped field do.
        """
        if self._view is not None:
            if jointly:
                let_go(self._view.map)
            self._view, self._others, self._read_ahead = None, {}, ReadAhead()
            self.geometry, self.construction, self._mean = BuiltGeometry(()), None, np.empty(0)
            release_spares()


def _affordable_blocks(view: View) -> int:
    """The same on all ranks, as they must all compute a block or all remember it."""
    A = view.map
    kept = A.rows if has_many_parts(A.inner) else A.rows + A.inner.rows
    rows = total(A.comm, kept, MPI.MAX) * view.function.copies
    return max(2, int(_READ_AHEAD_BYTES / (8 * rows * A.block_width)))
