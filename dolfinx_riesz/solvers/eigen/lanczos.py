"""The largest eigenpairs of C M, where C is a covariance that is known only by its products.

A product with 16 columns costs little more than two with one. SLEPc's Krylov methods take one
column at a time, and its block methods keep no history, so both need several times the work.
Hence the basis is built here, by block Lanczos with thick restarts, and SLEPc solves the projected
problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.database import foreign_options_hidden
from dolfinx_riesz._runtime.lanes import LANES, block_of, chunks, transpose_into
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.errors import ConvergenceError

#: An eigenvalue below this share of the largest cannot be told from 0.
SMALLEST_EIGENVALUE = 1e-12
_TOLERANCE = 1e-5  # of a residual, relative to its eigenvalue
_ROUNDOFF = 1e-14  # of a product, relative to the largest eigenvalue
# A sample adds nothing to a basis that holds all but this share of its norm.
_SPANNED = 1e-7
# One pass leaves directions orthogonal to 1e-12, down to this share of the longest.
_RESOLVED = 1e-2
_PRODUCTS_PER_MODE, _SPARE_PRODUCTS = 20, 3000
_LARGEST_CLUSTER = 500


class RitzPairs(NamedTuple):
    """Descending eigenvalues, and a column of weights on the basis for each."""

    values: np.ndarray
    weights: np.ndarray


class BlockLanczos:
    """An M-orthonormal Krylov basis of C M, which grows as more is asked of it. Collective.

    Args:
        covariance: C times a block.
        mass: M.
        new_samples: Gives a further block of samples of N(0, C) at each call.

    Attributes:
        products: How many columns C has been applied to.
    """

    def __init__(
        self,
        covariance: Callable[[np.ndarray], np.ndarray],
        mass: SparseMap,
        new_samples: Callable[[], np.ndarray],
    ) -> None:
        self._covariance, self._mass, self._new_samples = covariance, mass, new_samples
        self._comm, self.products = mass.comm, 0
        self._begin(LANES)

    @staticmethod
    def most_vectors(count: int) -> int:
        """The size at which a basis for `count` eigenpairs is restarted."""
        return 4 * count + 16 * LANES

    def leading(self, count: int, share: float) -> RitzPairs:
        """The first `count` pairs, and all others above `share` times the last one's eigenvalue.

        There are fewer if C has a lower rank.
        """
        with Task(f"Finding {count} modes", steps=self.most_vectors(count) // LANES) as task:
            while True:
                pairs = self._converge(count, share, task)
                # A basis holds no more copies of an eigenvalue than it had starting vectors.
                first, last = pairs.values[: -self._starts + 1], pairs.values[self._starts - 1 :]
                if not np.any(last > (1 - 100 * _TOLERANCE) * first):
                    return pairs
                self._begin(2 * self._starts)

    def functionals(self, weights: np.ndarray) -> np.ndarray:
        """A row M v for each column of weights that make a vector v of the basis."""
        rows = weights.T @ self._basis[: self._done]
        for some in chunks(len(rows)):
            transpose_into(np.ascontiguousarray(self._mass.apply(block_of(rows[some]))), rows[some])
        return rows

    def trace(self, error: float) -> float:
        """The sum of all eigenvalues, with a relative standard error of about `error`.

        The part within the basis is known. Only the small rest is estimated, from samples.
        """
        known, squares = np.trace(self._projected[: self._done]), np.empty(0)
        while True:
            rest = self._new_samples()
            self._remove(rest, slice(self._done))
            squares = np.r_[squares, self._norms(rest) ** 2]
            trace = float(known + squares.mean())
            if len(squares) > LANES and squares.var() <= len(squares) * (error * trace) ** 2:
                return trace

    def _begin(self, starts: int) -> None:
        # C M has been applied to the first `_done` of the `_size` vectors, which are rows. Column j
        # of `_projected` holds that product's weights on the basis.
        self._basis, self._projected = np.empty((0, self._mass.rows)), np.empty((0, 0))
        self._done, self._size, self._starts, self._largest = 0, 0, starts, 0.0
        for _ in range(starts // LANES):
            self._add_samples()

    def _converge(self, count: int, share: float, task: Task) -> RitzPairs:
        wanted, began = count, self.products
        while self.products - began < _PRODUCTS_PER_MODE * wanted + _SPARE_PRODUCTS:
            self._reserve(self.most_vectors(wanted) + 2 * self._starts)
            # A large projected problem costs more than a product, so it is not solved after each.
            goal = max(wanted + 1, self._done + 1 + self._done // 25)
            while self._done < goal and (self._done < self._size or self._add_samples()):
                self._step()
                task.advance()
            exhausted = self._done < goal
            if self._done == 0:
                return RitzPairs(np.empty(0), np.empty((0, 0)))
            square = self._projected[: self._done, : self._done]
            values, weights = on_root(self._comm, lambda: _eigenpairs(square))  # noqa: B023
            coupling = self._projected[self._done : self._size, : self._done] @ weights
            residuals = np.linalg.norm(coupling, axis=0)
            converged = residuals <= _TOLERANCE * values + _ROUNDOFF * values[0]
            bound = max(share * values[:count][-1], SMALLEST_EIGENVALUE * values[0])
            found = int(np.sum(values > bound))
            following = (converged | (values + residuals < bound))[found : found + 1]
            if exhausted or (converged[:found].all() and following.any()):
                return RitzPairs(values[:found], weights[:, :found])
            wanted = max(count, found)
            if wanted > 2 * count + _LARGEST_CLUSTER:
                break
            if self._done >= self.most_vectors(wanted):
                kept = self._done // 2
                self._restart(values[:kept], weights[:, :kept], coupling[:, :kept])
        raise ConvergenceError(
            f"The first {count} modes did not converge in {self.products:,} products with the "
            "covariance. Its eigenvalues fall too slowly for any to lead, as when the correlation "
            "range is tiny beside the domain. Few numbers cannot describe such a field: use its "
            "samples."
        )

    def _step(self) -> None:
        columns = slice(self._done, min(self._done + LANES, self._size))
        block = self._covariance(self._mass.apply(block_of(self._basis[columns])))
        self._largest = self._largest or self._norms(block).max()
        weights = self._absorb(block, _ROUNDOFF * self._largest)
        self._projected[: len(weights), columns] = weights
        self._done, self.products = columns.stop, self.products + block.shape[1]

    def _add_samples(self) -> bool:
        """Whether they brought a new direction."""
        block, before = self._new_samples(), self._size
        self._absorb(block, _SPANNED * self._norms(block).max())
        return self._size > before

    def _absorb(self, block: np.ndarray, negligible: float) -> np.ndarray:
        """Extend the basis until it spans a block, and give the block's weights on it."""
        self._reserve(self._size + block.shape[1])
        weights = np.zeros((self._size + block.shape[1], block.shape[1]))
        # A product lies mostly along the latest vectors. After those, one pass over all is enough.
        latest = slice(max(self._done - self._starts, 0), self._size)
        weights[latest] = self._remove(block, latest)
        while self._size < len(weights):
            removed = self._remove(block, slice(self._size))
            weights[: self._size] += removed
            lengths, directions = self._principal_axes(block)
            if lengths[0] <= negligible:
                break
            # Scaling up a short direction magnifies roundoff, so it waits for a later pass.
            new = lengths > max(negligible, _RESOLVED * max(lengths[0], np.linalg.norm(removed)))
            new[len(weights) - self._size :] = False
            rows = slice(self._size, self._size + int(new.sum()))
            np.matmul((directions[:, new] / lengths[new]).T, block.T, out=self._basis[rows])
            weights[rows], self._size = (directions[:, new] * lengths[new]).T, rows.stop
            if self._size < len(weights):
                block -= block_of(weights[rows].T @ self._basis[rows])
        return weights[: self._size]

    def _remove(self, block: np.ndarray, rows: slice) -> np.ndarray:
        """Make a block orthogonal to some of the basis, and give the weights that it had on it."""
        basis = self._basis[rows]
        weights = total(self._comm, basis @ self._mass.apply(block))
        block -= block_of(weights.T @ basis)
        return weights

    def _principal_axes(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A block's descending singular values in the norm of M, and its right singular vectors."""
        gram = total(self._comm, block.T @ self._mass.apply(block))
        squares, directions = on_root(self._comm, lambda: np.linalg.eigh(gram))
        return np.sqrt(np.maximum(squares[::-1], 0)), directions[:, ::-1]

    def _norms(self, block: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self._comm, np.einsum("ij,ij->j", block, self._mass.apply(block))))

    def _restart(self, values: np.ndarray, weights: np.ndarray, coupling: np.ndarray) -> None:
        kept, size = len(values), len(values) + len(coupling)
        self._basis[:kept] = weights.T @ self._basis[: self._done]
        self._basis[kept:size] = self._basis[self._done : self._size]
        self._projected[:] = 0
        self._projected[:size, :kept] = np.vstack([np.diag(values), coupling])
        self._done, self._size = kept, size

    def _reserve(self, size: int) -> None:
        if (more := size - len(self._basis)) > 0:
            basis = np.empty((size + 4 * LANES, self._mass.rows))
            basis[: self._size] = self._basis[: self._size]
            self._basis, self._projected = basis, np.pad(self._projected, (0, more + 4 * LANES))


@foreign_options_hidden()
def _eigenpairs(projected: np.ndarray) -> RitzPairs:
    """Of a small matrix that is symmetric but for the errors of the products."""
    from slepc4py import SLEPc

    size, scale = len(projected), np.abs(projected).max()
    entries = np.asarray((projected + projected.T) / (2 * scale), PETSc.ScalarType)
    matrix = PETSc.Mat().createDense((size, size), array=entries, comm=PETSc.COMM_SELF)
    eps, vector = SLEPc.EPS().create(PETSc.COMM_SELF), matrix.createVecRight()
    try:
        matrix.assemble()
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.solve()
        values, vectors = np.empty(size), np.empty((size, size))
        for k in range(size):
            values[k], vectors[k] = eps.getEigenpair(k, vector).real, vector.array_r.real
    finally:
        for thing in (eps, vector, matrix):
            thing.destroy()
    return RitzPairs(scale * values, vectors.T)
