"""A map conditioned on observations of its output."""

from functools import cached_property

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, on_root, total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.discretization.philox import OBSERVATION_STREAM, standard_normals
from dolfinx_riesz.kriging.dense import DenseSolver
from dolfinx_riesz.kriging.errors import Errors
from dolfinx_riesz.kriging.iterative import solve_accuracy
from dolfinx_riesz.kriging.strategy import Strategy
from dolfinx_riesz.maps.base import Loads, RandomMap, all_maps

WIDE = 64  #: Columns that are worth a dense product.


class Conditioned(RandomMap):
    """A prior sample, corrected by kriging its misfit to the data (Matheron's rule).

    Its rows are the prior's and then, on rank 0, the unknown factors. With C the prior covariance,
    a residual adds C Pᵀ w to the former and β to the latter, where the solver gives w and β.
    Blocks over the observations or the factors are equal on all ranks.

    Args:
        prior: The map that is observed.
        strategy: How it is observed, and which solver serves.
    """

    def __init__(self, prior: RandomMap, strategy: Strategy) -> None:
        model = strategy.model
        count, factors = model.basis.shape
        self.factor_rows = factors if prior.comm.rank == 0 else 0
        super().__init__(
            prior.comm,
            prior.rows + self.factor_rows,
            lambda: prior.columns + model.P.rows,
            (prior,),
        )
        self.prior, self.model, self.strategy = prior, model, strategy
        # Errors of observations that the prior already knows have taken the first keys.
        self._keys = observation_count(prior) + np.arange(count)
        if not strategy.may_be_dense:
            self.solve_error += solve_accuracy(prior)
        if self.coefficients is not None:
            self.coefficients += self._drawn_errors.shape[1]

    def images(self, weights: np.ndarray) -> np.ndarray:
        """C Pᵀ times any number of columns."""
        if self.strategy.stored is not None:
            return self.strategy.stored @ weights
        P, result = self.model.P, np.empty((self.prior.rows, weights.shape[1]))
        with tracked("Kriging", chunks(weights.shape[1])) as blocks:
            for c in blocks:
                result[:, c] = self.prior.covariance(P.transpose(weights[: P.rows, c]))
        return result

    def transposed_images(self, loads: np.ndarray) -> np.ndarray:
        """P C times a block."""
        if self.strategy.stored is not None:
            return total(self.comm, self.strategy.stored.T @ loads)
        return self.observe(self.prior.covariance(np.ascontiguousarray(loads)))

    def observe(self, block: np.ndarray) -> np.ndarray:
        """P times a block."""
        return bulky(self.comm).bcast(self.model.P.apply(block))

    def error_normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The standard normals behind the observations' errors."""
        return standard_normals(self._keys, draws, OBSERVATION_STREAM + stream)

    def correction(self, residuals: np.ndarray) -> np.ndarray:
        """What a block of residuals at the observations adds to the rows."""
        weights, factors = self.strategy.solve(residuals)
        return self._with_factors(self.images(weights), factors)

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        """The prior's, and then on rank 0 the observations' errors."""
        errors = self.error_normals(draws, stream)[: self.model.P.rows]
        return np.vstack([self.prior.normals(draws, stream), errors])

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The corrected prior sample."""
        normals, errors = np.split(block, [self.prior.columns])
        return self._corrected(self.prior.apply(normals), self.comm.bcast(errors))

    def transpose(self, block: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        loads, errors = self._contrasted(block)
        return np.vstack([self.prior.transpose(loads), errors[: self.model.P.rows]])

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        """Samples of the prior, corrected."""
        return self._corrected(
            self.prior.draw(draws, stream, loads), self.error_normals(draws, stream)
        )

    def draw_with_magnitudes(self, draws: np.ndarray, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """Samples, and the magnitudes of the prior's terms plus that of the correction."""
        X, magnitudes = self.prior.draw_with_magnitudes(draws, stream)
        result = self._corrected(X, self.error_normals(draws, stream))
        return result, np.vstack(
            [magnitudes + np.abs(result[: len(X)] - X), np.abs(result[len(X) :])]
        )

    def covariance(self, block: np.ndarray) -> np.ndarray:
        """A Aᵀ times a block. Unlike C - C Pᵀ K⁻¹ P C, it loses no digits amid dense data."""
        loads, errors = self._contrasted(block)
        return self._corrected(self.prior.covariance(loads), errors)

    def expand(self, z: np.ndarray) -> np.ndarray:
        """The prior's coefficients, stretched to make up for errors that are not drawn.

        Errors that are correlated, or that a factor absorbs, take a coefficient each.
        """
        axes, stretch = self._stretch
        z, extra = np.split(z, [len(axes)])
        z = z + axes @ (stretch[:, None] * (axes.T @ z))
        return self._corrected(self.prior.expand(z), self._drawn_errors @ extra)

    def _with_factors(self, block: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.vstack([block, factors]) if self.factor_rows else block

    def _corrected(self, X: np.ndarray, errors: np.ndarray) -> np.ndarray:
        result = self.correction(-self.observe(X) - self.model.errors.root @ errors)
        result[: len(X)] += X
        return result

    def _contrasted(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `_corrected`: loads on the prior, and on the observations' errors."""
        (loads, factors), P = np.split(block, [self.prior.rows]), self.model.P
        images, factors = self.transposed_images(loads), self.comm.bcast(factors)
        weights = self.strategy.solve(images, factors, transposed=True)[0]
        return loads - P.transpose(weights[: P.rows]), -(self.model.errors.root.T @ weights)

    @cached_property
    def _drawn_errors(self) -> np.ndarray:
        """Orthonormal axes among the errors' normals, each of which takes a coefficient."""
        basis, errors = self.model.basis, self.model.errors
        if not errors.independent:
            return np.eye(len(basis))
        return on_root(self.comm, lambda: _errors_along_factors(basis, errors))

    @cached_property
    def _stretch(self) -> tuple[np.ndarray, np.ndarray]:
        """Axes among the prior's coefficients, and by how much each is lengthened.

        The data explain a share s² of an axis. Without errors the rule leaves 1 - s² of its
        amplitude, and the posterior has the square root of that.
        """
        count, errors = self.prior.coefficients or 0, self.model.errors
        if not (errors.independent and errors.std.any()):
            return np.empty((count, 0)), np.empty(0)
        units = (np.eye(count, c.stop - c.start, -c.start) for c in chunks(count, WIDE))
        H = np.hstack([self.observe(self.prior.expand(z)) for z in units])
        axes, shares = self._explained_axes(H)
        return axes, np.where(1 - shares > 1e-10, 1 - shares, 1) ** -0.5 - 1

    def _explained_axes(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvectors and eigenvalues of Hᵀ times the w of H."""
        if isinstance(solver := self.strategy.solver, DenseSolver):
            axes, roots, _ = on_root(
                self.comm, lambda: np.linalg.svd(H.T @ solver.contrasts, full_matrices=False)
            )
            return axes, roots**2
        gram = H.T @ self.strategy.solve(H)[0]
        shares, axes = on_root(self.comm, lambda: np.linalg.eigh((gram + gram.T) / 2))
        return axes, shares


def observation_count(A: RandomMap) -> int:
    """How many observations a map and its parts have been conditioned on."""
    return sum(len(part.model.x) for part in all_maps(A) if isinstance(part, Conditioned))


def _errors_along_factors(basis: np.ndarray, errors: Errors) -> np.ndarray:
    """Orthonormal errors that look like a change in a factor which no exact datum settles."""
    from scipy.linalg import null_space

    exact = errors.std == 0
    touched = basis[exact].any(axis=0)
    free, bound = basis[:, ~touched], basis[:, touched]
    free = free[:, np.argsort((free != 0).argmax(axis=0), kind="stable")]
    if touched.any():
        free = np.c_[free, bound @ null_space(np.linalg.qr(bound[exact], mode="r"), 1e-10)]
    axes, triangle = np.linalg.qr(free / np.where(exact, np.inf, errors.std)[:, None])
    return axes * np.sign(triangle.diagonal())
