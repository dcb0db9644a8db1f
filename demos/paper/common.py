"""What the figures share. Every rank lays a figure out, but only rank 0 gets fields and saves."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class Run:
    """The settings of one figure."""

    path: Path
    quick: bool
    seed: int

    def save(self, figure: Figure) -> None:
        """Write the figure. Collective."""
        self._on_root(lambda: figure.savefig(self.path, dpi=50 if self.quick else 150))

    def write(self, suffix: str, text: str) -> None:
        """Write a text file beside the figure. Collective."""
        self._on_root(lambda: self.path.with_suffix(suffix).write_text(text, encoding="utf-8"))

    def _on_root(self, task: Callable[[], object]) -> None:
        failure = None
        if COMM.rank == 0:
            try:
                self.path.parent.mkdir(exist_ok=True)
                task()
            except Exception as error:
                failure = error
        if failure := COMM.bcast(failure):
            raise failure


def panels(columns: int, rows: int = 1, size: tuple[float, float] = (4.6, 3.9)) -> tuple:
    """A figure and its Axes."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def unit_square(cells: int, comm: MPI.Comm = COMM) -> fem.FunctionSpace:
    """Linear elements on the unit square, with this many cells a side."""
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))


def span(*arrays: np.ndarray) -> tuple[float, float]:
    """The lowest and highest entry of the arrays over all ranks. Collective."""
    values = np.concatenate(arrays).real
    return (
        float(COMM.allreduce(values.min(initial=np.inf), MPI.MIN)),
        float(COMM.allreduce(values.max(initial=-np.inf), MPI.MAX)),
    )


def largest(values: np.ndarray) -> float:
    """The largest magnitude over all ranks. Collective."""
    return span(np.abs(values))[1]


def mark(ax, point: np.ndarray, marker: str = "x") -> None:
    """Mark a point in red."""
    ax.plot(*point, marker, color="red", markersize=8, markeredgewidth=2, clip_on=False)
