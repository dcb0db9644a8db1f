"""The spectral method: the series of eigenfunctions, whole or truncated."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import recorded_warnings, total, warn
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.methods.base import Exponent, Method, Power, roundoff_error, without_roundoff
from dolfinx_riesz.solvers.eigen.modes import lowest_modes
from dolfinx_riesz.solvers.eigen.pairs import cluster_ends
from dolfinx_riesz.solvers.options import Options, check_options

# The error of all modes together, and that of some, which mix with the next across a narrow gap.
_DENSE_ERROR, _TRUNCATED_ERROR = 1e-9, 1e-5
_TOLERATED_ROUNDOFF = 1e-4


@dataclass(frozen=True)
class Spectral(Method):
    """Compute the lowest eigenpairs, and sum λ^(-s) ψ ψᵀ b over them.

    The settings must agree on all ranks.

    Args:
        modes: How many modes to keep, not counting constants. It is raised to the end of a cluster
            of equal eigenvalues. "all" is the full decomposition, which rank 0 computes with dense
            matrices, for at most 10,000 unknowns.
        petsc_options: Options for SLEPc's eigensolver, such as `{"eps_tol": 1e-12}`. It is
            shift-and-invert, or LOBPCG with multigrid where a factor would be too large or too
            slow. `{"eps_type": "krylovschur"}` or `{"eps_type": "lobpcg"}` forces the choice.
    """

    modes: int | Literal["all"]
    _: KW_ONLY
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.modes, str):
            if self.modes != "all":
                raise ValueError(f'modes must be a count or "all", got {self.modes!r}.')
        else:
            checks.integer("modes", self.modes, at_least=1)
        check_options(self.petsc_options)

    def set_up(self, pencil: Pencil, s: Exponent, anchors: Anchors) -> Power:
        """Compute the eigenpairs. Collective."""
        count = None if self.modes == "all" else int(self.modes)
        options = Options(check_options(self.petsc_options))
        with recorded_warnings() as warnings:
            values, vectors = lowest_modes(pencil, count, options)
        vectors /= np.sqrt(pencil.mass_unit)
        return SpectralPower(pencil, s, anchors, pencil.unit * values, vectors, warnings)

    def set_up_after(
        self, method: Method, power: Power, pencil: Pencil, s: Exponent, anchors: Anchors
    ) -> Power:
        """Keep the eigenvectors, which a change of κ² leaves as they are. Collective."""
        if (
            isinstance(power, SpectralPower)
            and method == self
            and pencil.offset_from(power.pencil) is not None
        ):
            values = power.values + (pencil.kappa2 - power.pencil.kappa2)
            # Modes are kept up to the end of a cluster, and a smaller κ² may split that.
            ends = cluster_ends(values)[:-1]
            if values[0] > 0 and (self.modes == "all" or np.all(ends < self.modes)):
                for text in power.warnings:
                    warn(pencil.comm, text)
                return SpectralPower(pencil, s, anchors, values, power.vectors, power.warnings)
        return self.set_up(pencil, s, anchors)


class SpectralPower(Power):
    """T = A Ψᵀ.

    Attributes:
        values: The eigenvalues, ascending.
        vectors: Ψ, the M-orthonormal eigenvectors as columns.
        amplitudes: A, each of them pinned and multiplied by λ^(-s).
        warnings: Those that the search for the eigenpairs gave.
    """

    def __init__(
        self,
        pencil: Pencil,
        s: Exponent,
        anchors: Anchors,
        values: np.ndarray,
        vectors: np.ndarray,
        warnings: list[str],
    ) -> None:
        self.pencil, self.warnings = pencil, warnings
        self._comm, self.values, self.vectors = pencil.comm, values, vectors
        self.amplitudes = anchors.pin(vectors.copy())
        self.amplitudes *= (values / pencil.reference) ** -s.values[:, None]
        diagonal = pencil.unit * pencil.mass_unit * pencil.diagonal(pencil.L)
        magnitudes = total(self._comm, np.einsum("i,ik,ik->k", diagonal, vectors, vectors))
        condition, ratio = (magnitudes / values).max(), values[-1] / values[0]
        lost = roundoff_error(self._comm, condition, s, _TOLERATED_ROUNDOFF, ratio)
        whole = len(values) == pencil.size - pencil.means.count
        self.error = lost + (_DENSE_ERROR if whole else _TRUNCATED_ERROR)

    @logged("Solve")
    def apply(self, b: np.ndarray) -> np.ndarray:
        """T b."""
        return self.amplitudes @ self.analyse(b)

    def analyse(self, b: np.ndarray) -> np.ndarray:
        """Ψᵀ b, on all ranks."""
        return total(self._comm, self.vectors.T @ b)

    def transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v."""
        return self.vectors @ total(self._comm, self.amplitudes.T @ v)

    def variance(
        self, reading: SparseMap, high_accuracy: bool, avoid_estimate: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the modes' squares, which is exact."""
        values = np.zeros(reading.rows)
        for modes in chunks(len(self.values)):
            values += (reading.apply(self.amplitudes[:, modes]) ** 2).sum(axis=1)
        deviations = np.sqrt(np.einsum("ik,ik->i", self.amplitudes, self.amplitudes))[:, None]
        magnitudes = reading.absolute().apply(deviations)[:, 0] ** 2
        return without_roundoff(values, magnitudes), np.zeros_like(values)

    def gram(self, reading: SparseMap) -> np.ndarray:
        """The sum of the modes' outer products."""
        modes = reading.apply(self.amplitudes)
        return modes @ modes.T

    def info(self) -> dict[str, Any]:
        """The modes kept."""
        bounds = float(self.values[0]), float(self.values[-1])
        return {"method": "Spectral", "modes": len(self.values), "bounds": bounds}
