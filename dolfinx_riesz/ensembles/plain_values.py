"""Numbers and arrays that every rank holds whole, with the interface of `PointValues`."""

from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.ensembles.fingerprints import projections

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class PlainValues:
    """The entries of arrays of one shape. Rank 0 owns them, and the others' copies are ghosts.

    Attributes:
        shape: That of every sample: () for a number, and None before the first.
    """

    space = None

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...] | None = None) -> None:
        self.comm, self.shape = comm, shape
        self.size = 0 if shape is None else prod(shape)
        self.owned = self.size if comm.rank == 0 else 0
        spread = np.arange(1, self.owned + 1, dtype=np.uint64) * _GOLDEN_RATIO
        self.weights = projections(spread, self.size)

    def read(self, X: Any) -> np.ndarray:
        """The entries of `X` in double precision, in its shape. Collective."""
        with collective(self.comm):
            x = _as_numbers(X)
            if self.shape not in (None, x.shape):
                raise ValueError(
                    f"X has the shape {x.shape}, but earlier samples had {self.shape}. Keep one "
                    "Statistics for each quantity."
                )
        require_same(
            self.comm,
            "Sum a rank's share with comm.allreduce first. If ranks draw different samples, give "
            "Statistics the communicator of their group, and call merged at the end.",
            X=x,
        )
        return x

    def keys(self) -> np.ndarray:
        """A key for each owned entry. They ascend, so a file has the entries in their order."""
        return np.arange(self.owned, dtype=np.uint64) * np.uint64((2**64 - 1) // (self.size or 1))

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A row for each entry on every rank, from those of rank 0. Collective."""
        return self.comm.bcast(owned)

    def prepare(self, dtype: type) -> None:
        """Arrays need no preparation."""

    def result(self, values: np.ndarray, name: str) -> Any:
        """A new array of the samples' shape, or a Python number."""
        return values.reshape(self.shape).copy() if self.shape else values.item()


def _as_numbers(X: Any) -> np.ndarray:
    if isinstance(X, ufl.core.expr.Expr | ufl.Form):
        raise TypeError(
            f"These statistics are of numbers, and X is a {type(X).__name__}. Assemble a form "
            "first. For Functions use Statistics(X.function_space)."
        )
    x = as_array("X", X)
    if x.dtype.kind not in "biufc":
        raise TypeError(f"X must be a number or an array of numbers, got {X!r:.80}.")
    if x.size == 0:
        raise ValueError("X is empty. Pass the same numbers on every rank, and at least one.")
    # Adding 0 turns -0.0 into 0.0, which ranks compare by their bytes.
    return np.asarray(x.astype(complex if x.dtype.kind == "c" else float) + 0.0)
