"""Solves with the covariance of very many observations, which is never formed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.whitening import BYTES_EACH, Whitening
from dolfinx_riesz.maps.base import Operator, RandomMap
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.solvers.cg import Solution, conjugate_gradients

_NEARLY_SINGULAR = (
    "The observations nearly repeat each other, or contradict each other, for so little noise. "
    "Give more noise, or thin them."
)
_INVERSE_RTOL = 1e-10
_PROBE_RTOL = 1e-4  # The logarithm's quadrature has about its square as an error.


class Determinant(NamedTuple):
    """log det K and its standard error, and blocks for which tr(K⁻¹ D) ≈ mean of leftᵀ D right."""

    log: float
    error: float
    left: np.ndarray
    right: np.ndarray


class System:
    """K = A Aᵀ + error_covariance. Collective throughout. Rank 0 has all rows, and the others none.

    Args:
        A: The map.
        x: The point of each row, on all ranks.
        error_covariance: That of the rows' errors, on all ranks.
        seed: Seeds the preconditioner and the determinant.
        why: The end of the message if a solve fails.

    Attributes:
        rtol: The accuracy of a solve that is to add nothing to the error of the map's method.
        steps: How many products with K the latest solve took.
    """

    def __init__(
        self,
        A: RandomMap,
        x: np.ndarray,
        error_covariance: sparse.csr_array,
        seed: int = 0,
        why: str = _NEARLY_SINGULAR,
    ) -> None:
        if needed := free_memory(A.comm).shortfall(*[BYTES_EACH * len(x)] * 2):
            raise MemoryError(f"{len(x):,} points need {needed}. Use fewer, or a larger node.")
        self._A, self._seed, self._why = A, seed, why
        self._error_covariance = error_covariance[: A.rows, : A.rows]
        self.whitening = Whitening(A, x, np.sqrt(error_covariance.diagonal()), seed)
        self.rtol, self.steps = float(np.clip(1e-4 * A.error, 1e-10, 1e-7)), 0

    def solve(self, b: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """K⁻¹ b, for any number of columns."""
        Z, result = self.whitening, np.empty(b.shape)
        for c in chunks(b.shape[1]):
            result[:, c] = Z.transpose(self._whitened(Z.apply(b[:, c]), rtol or self.rtol).x)
        return result

    def determinant(self, turn: int = 0) -> Determinant:
        """The preconditioner's, corrected by one block of random probes."""
        Z, rng = self.whitening, np.random.default_rng([self._seed, turn + 1])
        signs = rng.choice([-1.0, 1.0], (self._A.rows, LANES))
        solution = self._whitened(signs, _PROBE_RTOL)
        logs = self._A.comm.bcast(Z.log_determinant) + solution.log_forms()
        error = logs.std(ddof=1) / np.sqrt(LANES)
        return Determinant(logs.mean(), error, Z.transpose(solution.x), Z.transpose(signs))

    def _whitened(self, b: np.ndarray, rtol: float) -> Solution:
        def apply(block: np.ndarray) -> np.ndarray:
            loads = self.whitening.transpose(block)
            return self.whitening.apply(self._A.covariance(loads) + self._error_covariance @ loads)

        solution = conjugate_gradients(self._A.comm, apply, b, rtol, self._why)
        self.steps = len(solution.lengths)
        return solution


def inverse_covariance(A: RandomMap, x: np.ndarray) -> Operator:
    """(A Aᵀ)⁻¹ for a map with this rank's rows at `x`. Collective. Rank 0 holds whole vectors."""
    x = np.concatenate(bulky(A.comm).allgather(x))
    rows = np.arange(len(x) * (A.comm.rank == 0))[:, None]
    gather = SparseMap.of_rows(A.comm, rows, np.ones(rows.shape), A.rows)
    why = (
        "This field is too smooth on its mesh for its covariance to be inverted in double "
        "precision. Work with its normals through noise_map()."
    )
    system = System(Product(gather, A), x, sparse.csr_array((len(x), len(x))), why=why)
    return lambda block: gather.transpose(system.solve(gather.apply(block), _INVERSE_RTOL))
