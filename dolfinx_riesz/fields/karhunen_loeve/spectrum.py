"""The leading L² eigenpairs of a field's covariance, and the functionals that read them off."""

import itertools
import math
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, on_root, require_same, total
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.fields.karhunen_loeve.inner_product import InnerProduct
from dolfinx_riesz.fields.karhunen_loeve.orientation import (
    CLUSTER_SHARE,
    oriented,
    template_products,
)
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.solvers.eigen.lanczos import SMALLEST_EIGENVALUE, BlockLanczos

_TRACE_ERROR = 1e-3


class LeadingModes(NamedTuple):
    """What an expansion is made from."""

    eigenvalues: np.ndarray
    #: Of the shape (modes, copies, rows). Their values on a sample are nearly standard normals.
    functionals: np.ndarray
    retained_variance: float


def check_modes(comm: MPI.Comm, modes: Any) -> int | float:
    """A count as an int, or a share of the variance as a float. Collective."""
    with collective(comm):
        if isinstance(modes, int | np.integer) and not isinstance(modes, bool):
            modes = checks.integer("modes", modes, at_least=1)
        elif not 0 < (modes := checks.real("modes", modes)) < 1:
            raise ValueError(
                "modes must be a count, as an int, or a share of the variance strictly between 0 "
                f"and 1, got {modes!r}."
            )
    require_same(comm, modes=modes)
    return modes


def leading_modes(view: View, modes: int | float) -> LeadingModes:
    """So many modes, or the fewest that hold such a share of the variance. Collective."""
    search = _ModeFinder(view)
    if isinstance(modes, int):
        if (most := search.unknowns) < modes or (most := search.find(modes)) < modes:
            raise too_many_modes(modes, most)
        return search.first(modes)
    count = LANES
    while True:
        found = search.find(count)
        if search.shares[-1] >= modes or found < count:
            return search.first(min(int(np.searchsorted(search.shares, modes)) + 1, found))
        # No later mode adds more than the last one did.
        fewest = (modes - search.shares[-1]) / (search.shares[-1] - search.shares[-2])
        count = min(count + max(int(fewest), count // 2), search.unknowns + 1)


def too_many_modes(count: int, most: int) -> ValueError:
    """The error for a covariance whose rank is at most `most`."""
    return ValueError(
        f"This field has at most {most:,} modes, so it cannot give {count:,}. Their number is "
        "limited by the unknowns that are free to vary, by the n of Spectral(n), and for a very "
        f"smooth field by accuracy: an eigenvalue below {SMALLEST_EIGENVALUE:g} of the largest "
        "counts as 0. Ask for fewer, or for a share of the variance."
    )


class _ModeFinder:
    """Copies share their eigenpairs, so those of one are found and then repeated.

    Attributes:
        shares: Of the variance, in the first one, two and more modes of the latest `find`.
    """

    def __init__(self, view: View) -> None:
        A, self._mesh, self._product = view.map, view.output.V.mesh, InnerProduct(view)
        self._copies = view.function.copies
        self._source_rows = int(total(A.comm, A.inner.rows)) * self._copies
        self.unknowns = int(total(A.comm, A.rows)) * self._copies
        draws = (consecutive_draws(0, start, LANES) for start in itertools.count(0, LANES))
        blocks = (A.draw(draw, PROBE_STREAM) for draw in draws)
        first = next(blocks)
        # The search takes fourth powers of the values, so it works in a unit that is near them.
        largest = float(total(A.comm, np.abs(first).max(initial=0), MPI.MAX))
        self._unit = unit = 2.0 ** math.frexp(largest)[1]
        scaled = (block / unit for block in itertools.chain([first], blocks))
        self._lanczos = BlockLanczos(
            lambda loads: A.covariance(loads) / unit**2, self._product.mass, lambda: next(scaled)
        )

    def find(self, count: int) -> int:
        """Find `count` modes, or all if there are fewer, and give their number."""
        comm, weights = self._mesh.comm, self._product.copy_weights
        alike = int(np.sum(weights == weights.max()))
        each = -(-count // alike)
        self._require_room(count, each)
        values, ritz = self._lanczos.leading(each, CLUSTER_SHARE)
        if len(values) == 0:
            raise ValueError("This field does not vary anywhere in its space, so it has no modes.")
        self._functionals = self._lanczos.functionals(ritz)
        values = np.outer(weights, values).ravel()
        order, count = np.argsort(-values, kind="stable"), min(count, len(values))
        products = template_products(self._mesh, self._product, self._functionals, count)
        products = (np.sqrt(weights)[:, None, None] * products).reshape(len(values), count)
        rotation = np.empty((len(values), count))
        rotation[order] = on_root(comm, lambda: oriented(values[order], products[order]))
        trace = weights.sum() * self._lanczos.trace(_TRACE_ERROR)
        self.shares = np.minimum(np.cumsum(values @ rotation**2) / trace, 1)
        self._eigenvalues, deviations = self._unit**2 * values[order], self._unit * np.sqrt(values)
        whitening = (rotation / deviations[:, None]).reshape(self._copies, -1, count)
        self._whitening = np.sqrt(weights)[:, None, None] * whitening
        return count

    def first(self, count: int) -> LeadingModes:
        """The first of the modes that were found."""
        functionals = np.tensordot(self._whitening.T[:count], self._functionals, (1, 0))
        return LeadingModes(self._eigenvalues[:count], functionals, float(self.shares[count - 1]))

    def _require_room(self, count: int, each: int) -> None:
        comm, rows = self._mesh.comm, self.unknowns // self._copies
        basis = min(BlockLanczos.most_vectors(each), rows)
        shared = (basis + 2 * each) * rows + count * (self.unknowns + self._source_rows)
        on_rank, room = 8 * (shared / comm.size + 8 * basis**2), free_memory(comm)
        if needed := room.shortfall(on_rank * room.ranks, on_rank):
            raise MemoryError(
                f"{count:,} modes of {self.unknowns:,} unknowns need {needed}. Ask for fewer, or "
                "for a smaller share, and let `remainder` supply the rest of the variance."
            )
