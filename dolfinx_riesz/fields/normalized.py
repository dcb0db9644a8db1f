"""A field rescaled to a chosen variance."""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same, total, warn
from dolfinx_riesz.discretization.matrices import localised
from dolfinx_riesz.discretization.pencil import assemble_rows, mass_form
from dolfinx_riesz.fields.base import Field
from dolfinx_riesz.fields.derived import DerivedField
from dolfinx_riesz.fields.variance import VarianceEstimate, nodal_variance

# A variance this far below its neighbours' is roundoff at a pinned node.
_PINNED = 1e-13
# Past this error in the variance that we divide by, the result is not what was asked for.
_TOLERATED_ERROR = 0.03


class NormalizedField(DerivedField):
    """The parent's fluctuations times a factor: one number, or one for each node."""

    def __init__(self, parent: Field, sigma: float, pointwise: bool) -> None:
        super().__init__(parent)
        comm = self._comm
        with collective(comm):
            sigma = checks.real("sigma", sigma, above=0)
        require_same(comm, sigma=sigma, pointwise=bool(pointwise))
        values, errors = nodal_variance(parent)
        M, halo = localised(comm, assemble_rows(mass_form(self._space)))
        nearby = abs(M) @ halo.extended(values) / abs(M).sum(axis=1)
        varies = values > np.maximum(errors, _PINNED * nearby)
        if not total(comm, varies.sum()):
            raise ValueError("The field has no variance anywhere, so it cannot be normalised.")
        if pointwise:
            squares = np.divide(sigma**2, values, out=np.zeros_like(values), where=varies)
            worst = total(comm, (errors * squares).max(initial=0), MPI.MAX) / sigma**2
            if worst > _TOLERATED_ERROR:
                warn(comm, f"The pointwise variance is an estimate, with errors up to {worst:.0%}.")
        else:
            volumes = M.sum(axis=1)
            volume, integral = total(comm, [volumes.sum(), volumes @ values])
            squares = np.full(len(values), sigma**2 * volume / integral)
        self._factor = np.sqrt(squares)[:, None]
        self._known = VarianceEstimate(squares * values, squares * errors)
        self._adopt()

    def _draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._factor * self._parent._draw(draws, stream)

    def _from_loads(self, b: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._factor * self._parent._from_loads(b, draws, stream)

    def _apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        return self._factor * self._parent._apply_covariance(self._factor * loads)

    def _variance(self) -> VarianceEstimate:
        return self._known

    def _tight_variance(self) -> VarianceEstimate | None:
        found = self._parent._tight_variance()
        return found and VarianceEstimate(*(self._factor[:, 0] ** 2 * x for x in found))

    def _floating_parts(self) -> tuple[np.ndarray, int] | None:
        return self._parent._floating_parts()
