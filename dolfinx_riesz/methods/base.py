"""What a method gives a law."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import extremes, warn
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.sparse_map import SparseMap

_ROUNDOFF = 1e-16  # in a row of L, beside its diagonal
_WORST_CASE = 10  # over the usual effect of that
_NEARLY_SINGULAR = 1e9  # a condition. Otherwise it is about the square of the cells along a side.
_CAUSES = "Look for a tiny Robin coefficient, a vast range or a vast contrast in diffusion."


class Exponent(NamedTuple):
    """The power s: one number, or one for each free node."""

    values: np.ndarray
    low: float
    high: float

    @classmethod
    def of(cls, pencil: Pencil, s: float | np.ndarray) -> "Exponent":
        """From a number, or from values at all owned nodes. Collective."""
        if not isinstance(s, np.ndarray):
            return cls(np.array([s]), s, s)
        values = pencil.restrict(s)
        low, high = map(float, extremes(pencil.comm, values))
        return cls(values, low, high) if high - low > 1e-12 else cls.of(pencil, high)

    @property
    def varies(self) -> bool:
        """Whether there is a value for each node."""
        return self.low != self.high


def without_roundoff(variances: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """Zero for the variances that are only roundoff, beside the `magnitudes` of their terms."""
    return np.where(variances > 1e-14 * magnitudes, variances, 0)


def roundoff_error(
    comm: MPI.Comm, condition: float, s: Exponent, tolerated: float, ratio: float = 1.0
) -> float:
    """A bound on the share of an amplitude that rounding L costs, with a warning if it is large.

    Collective. `condition` is the largest ψᵀ diag(L) ψ / ψᵀ L ψ of any mode, and `ratio` is the
    highest eigenvalue over the lowest.
    """
    orders = s.high * math.log10(ratio)
    if (lost := _ROUNDOFF * condition * s.high) > tolerated:
        warn(
            comm,
            f"The operator is nearly singular, and roundoff may cost the lowest mode of some part "
            f"of the mesh {lost:.0e} of its amplitude. {_CAUSES}",
        )
    elif condition > _NEARLY_SINGULAR and orders > math.log10(tolerated / _ROUNDOFF):
        warn(
            comm,
            f"The operator is nearly singular, and its lowest mode is up to 1e{orders:.0f} times "
            "as strong as its highest. A sample's digits cannot hold both, so the finest modes "
            f"and the gradients in the smallest cells are partly roundoff. {_CAUSES}",
        )
    return _WORST_CASE * lost


class Power(ABC):
    """The matrix T = Σ λ^(-s) ψ ψᵀ on the free nodes, in the mesh's units.

    All methods are collective. Blocks have at most `LANES` columns, or `block_width` in `apply`.
    """

    #: How many columns cost little more than one.
    block_width = LANES
    #: Whether a few columns cost much less than a block.
    by_column = False
    #: A bound on the relative error of any mode's amplitude.
    error: float
    #: The part of `error` that differs from one solve to the next, as an iterative solver's does.
    solve_error = 0.0

    @abstractmethod
    def apply(self, b: np.ndarray) -> np.ndarray:
        """T b. The C-ordered block `b` may be overwritten."""

    def apply_to_smooth(self, b: np.ndarray) -> np.ndarray:
        """T b for a load whose high modes are faint, and matter all the same."""
        return self.apply(b)

    @abstractmethod
    def transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v, which differs from T v if the power varies or the field is pinned at a point."""

    def unrounded_transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v for a covariance, whose high modes are far fainter than a sample's."""
        return self.transpose(v)

    def rough_transpose(self, v: np.ndarray) -> np.ndarray:
        """Tᵀ v to a few per cent, if that is cheaper."""
        return self.transpose(v)

    @abstractmethod
    def variance(
        self, reading: SparseMap, high_accuracy: bool, avoid_estimate: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The diagonal of R T M Tᵀ Rᵀ and a bound on its error, if there is a direct way to them.

        With `high_accuracy` the result must bear the subtraction of a nearly equal number. With
        `avoid_estimate` it is worth a direct solver of its own.
        """

    @abstractmethod
    def gram(self, reading: SparseMap) -> np.ndarray | None:
        """R T M Tᵀ Rᵀ for rows that are all on rank 0, if that is cheaper than its columns."""

    @abstractmethod
    def info(self) -> dict[str, Any]:
        """What was chosen and achieved. Not collective."""

    def destroy(self) -> None:  # noqa: B027
        """Free what the garbage collector cannot free at once."""


class Method(ABC):
    """Settings that say how to compute a field: `CIM` or `Spectral`."""

    @abstractmethod
    def set_up(self, pencil: Pencil, s: Exponent, anchors: Anchors) -> Power:
        """Set the method up. Collective."""

    @abstractmethod
    def set_up_after(
        self, method: "Method", power: Power, pencil: Pencil, s: Exponent, anchors: Anchors
    ) -> Power:
        """Like `set_up`, with whatever is still valid of a method's power on the same space."""
