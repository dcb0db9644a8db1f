"""The solver for very many observations, whose covariance is never formed."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, on_root
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz._runtime.progress import Task, tracked
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.model import KrigingSolver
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
_IMPOSSIBLE = 100.0  # deviations of the jitter that a redundant observation keeps


class Determinant(NamedTuple):
    """log det K and its standard error, and blocks for which tr(K⁻¹ D) ≈ mean of leftᵀ D right."""

    log: float
    error: float
    left: np.ndarray
    right: np.ndarray


class IterativeSolver(KrigingSolver):
    """Conjugate gradients on K = A Aᵀ + the errors' covariance.

    Collective throughout. Arguments and results are equal on all ranks.

    Args:
        A: The map, with all its rows on rank 0.
        x: The point of each row.
        errors: Those of the rows.
        basis: B, of full rank.
        seed: Seeds the preconditioner and the determinant.
        why: The end of the message if a solve fails.

    Attributes:
        rtol: The accuracy of a solve.
        products: How many products with K its solves have taken.
    """

    def __init__(
        self,
        A: RandomMap,
        x: np.ndarray,
        errors: Errors,
        basis: np.ndarray,
        seed: int = 0,
        why: str = _NEARLY_SINGULAR,
    ) -> None:
        if needed := free_memory(A.comm).shortfall(*[BYTES_EACH * len(x)] * 2):
            raise MemoryError(f"{len(x):,} points need {needed}. Use fewer, or a larger node.")
        self._A, self._seed, self._why, self.basis = A, seed, why, basis
        self._error_covariance = errors.covariance[: A.rows, : A.rows]
        self._whitening = Z = Whitening(A, x, errors, seed)
        self.scale, self.singular = bulky(A.comm).bcast((Z.scale, bool(Z.redundant.any())))
        self.rtol = solve_accuracy(A)
        self.products, self._steps_a_digit = 0, 0.0
        self._solved_basis = self._inverse(basis)
        self._among_factors = basis.T @ self._solved_basis

    def solve(
        self, residuals: np.ndarray, on_factors: np.ndarray | None = None, transposed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factors first, by generalised least squares. The asymmetry is below `rtol`."""
        factors = self._factors(residuals, 0.0 if on_factors is None else on_factors)
        return self._inverse(residuals - self.basis @ factors), factors

    def log_determinant(self) -> tuple[float, float]:
        """That of K, and what the factors add."""
        B, found = self.basis, self.determinant
        extra = np.linalg.slogdet(self._among_factors)[1] - np.linalg.slogdet(B.T @ B)[1]
        return found.log + float(extra), found.error

    def precisions(self) -> np.ndarray:
        """Those of the preconditioner, corrected by the probes. They are good to about 10%."""
        _, _, left, right = self.determinant
        diagonal = on_root(self._A.comm, self._whitening.inverse_diagonal)
        diagonal += np.mean((left - right) * right, axis=1).clip(-diagonal / 2)
        spread = np.linalg.solve(self._among_factors, self._solved_basis.T).T
        return diagonal - np.sum(self._solved_basis * spread, axis=1)

    def conflicts(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The observations that their neighbours predict exactly, and wrongly."""
        Z = self._whitening
        misses = np.abs(Z.apply(self._detrended(values - mean))).max(axis=1)
        return Z.order[Z.redundant & (misses > _IMPOSSIBLE)]

    def standardized_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """In deviations of the prior, as samples gave them."""
        return np.abs(self._detrended(residuals)).max(axis=1) / self.scale

    @cached_property
    def determinant(self) -> Determinant:
        """The preconditioner's, corrected by one block of random probes."""
        Z, rng, comm = self._whitening, np.random.default_rng([self._seed, 1]), self._A.comm
        signs = rng.choice([-1.0, 1.0], (self._A.rows, LANES))
        solution = self._whitened(signs, _PROBE_RTOL)
        logs = comm.bcast(Z.log_determinant) + solution.log_forms()
        probes = bulky(comm).bcast((Z.transpose(solution.x), Z.transpose(signs)))
        return Determinant(float(logs.mean()), float(logs.std(ddof=1) / np.sqrt(LANES)), *probes)

    def inverse_on_root(self, b: np.ndarray) -> np.ndarray:
        """K⁻¹ b, for any number of columns. Here only rank 0 has rows."""
        Z, result = self._whitening, np.empty(b.shape)
        with tracked("Kriging", chunks(b.shape[1])) as blocks:
            for c in blocks:
                result[:, c] = Z.transpose(self._whitened(Z.apply(b[:, c]), self.rtol).x)
        return result

    def _inverse(self, b: np.ndarray) -> np.ndarray:
        return bulky(self._A.comm).bcast(self.inverse_on_root(b[: self._A.rows]))

    def _factors(self, residuals: np.ndarray, on_factors: np.ndarray | float = 0.0) -> np.ndarray:
        return np.linalg.solve(self._among_factors.T, self._solved_basis.T @ residuals - on_factors)

    def _detrended(self, residuals: np.ndarray) -> np.ndarray:
        return residuals - self.basis @ self._factors(residuals)

    def _whitened(self, b: np.ndarray, rtol: float) -> Solution:
        def apply(block: np.ndarray) -> np.ndarray:
            self.products += 1
            loads = self._whitening.transpose(block)
            images = self._A.covariance(loads) + self._error_covariance @ loads
            task.advance()
            return self._whitening.apply(images)

        # The last solve's pace for each digit is the best guess at this one's.
        digits, before = -math.log10(rtol), self.products
        with Task(
            "Solving for the observations", steps=round(digits * self._steps_a_digit)
        ) as task:
            solution = conjugate_gradients(self._A.comm, apply, b, rtol, self._why)
        self._steps_a_digit = (self.products - before) / digits
        return solution


def solve_accuracy(A: RandomMap) -> float:
    """One that adds nothing to the error of the map's method."""
    return float(np.clip(1e-4 * A.error, 1e-10, 1e-7))


def inverse_covariance(A: RandomMap, x: np.ndarray) -> Operator:
    """(A Aᵀ)⁻¹ for a map with this rank's rows at `x`. Collective. Rank 0 holds whole vectors."""
    x = np.concatenate(bulky(A.comm).allgather(x))
    rows = np.arange(len(x) * (A.comm.rank == 0))[:, None]
    gather = SparseMap.of_rows(A.comm, rows, np.ones(rows.shape), A.rows)
    why = (
        "This field is too smooth on its mesh for its covariance to be inverted in double "
        "precision. Work with its normals through noise_map()."
    )
    exact = Errors.of_variances(np.zeros(len(x)))
    solver = IterativeSolver(Product(gather, A), x, exact, x[:, :0], why=why)
    solver.rtol = _INVERSE_RTOL
    return lambda block: gather.transpose(solver.inverse_on_root(gather.apply(block)))
