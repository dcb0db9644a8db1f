"""Fields that are a power of an elliptic operator applied to white noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.fields.base import Field
from dolfinx_riesz.fields.modes import Modes
from dolfinx_riesz.fields.variance import VarianceEstimate
from dolfinx_riesz.methods.base import Exponent, Method, Power
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.spectral import SpectralPower

_TAIL_SAMPLES = 2 * LANES


class OperatorField(Field):
    """X = mean + scale · T b, where T = Σ λ^(-s) ψ ψᵀ and b is the white-noise load."""

    def _set_up(
        self,
        pencil: Pencil,
        s: float | np.ndarray,
        method: Method,
        *,
        scale: float | np.ndarray,
        anchors: Anchors | None = None,
    ) -> None:
        """`s` and `scale` are numbers or values at the owned nodes."""
        self._pencil, self._s = pencil, Exponent.of(pencil, s)
        self._anchors = anchors or pencil.means
        self._scale = scale[:, None] if isinstance(scale, np.ndarray) else scale
        self._power = method.set_up(pencil, self._s, self._anchors)
        self._block_width = self._power.block_width

    def info(self) -> dict[str, Any]:
        """What the method chose and reached, such as the solver and the shifts. Collective."""
        self._require_alive()
        return {"unknowns": self._pencil.size, **self._power.info()}

    def eigenpairs(self) -> tuple[np.ndarray, Sequence[fem.Function]]:
        """The kept eigenvalues, ascending, and their eigenfunctions. Under `Spectral` only.

        Collective, and so is taking a Function from the sequence. The eigenfunctions are
        orthonormal in L², and the same on any number of ranks.
        """
        power = self._spectral("eigenpairs")
        return power.values.copy(), Modes(self._output, self._pencil.extend(power.vectors))

    def from_coefficients(self, z: Any, *, out: fem.Function | None = None) -> fem.Function:
        """The field mean + scale · Σ λ_k^(-s) ψ_k z_k. Under `Spectral` only.

        Collective; `z` must agree on all ranks.

        Args:
            z: One number for each eigenpair, standard normal for a sample of the field. For a
                blocked space, a column for each component.
            out: As in `sample`.
        """
        power, components = self._spectral("from_coefficients"), self._output.components.count
        shape = (len(power.values), components)[: 1 + (components > 1)]
        with collective(self._comm):
            z = np.array(z, dtype=np.float64)
            if z.shape != shape:
                raise ValueError(
                    f"z has shape {z.shape} and needs {shape}: this field keeps {shape[0]} modes, "
                    "as clusters of equal eigenvalues stay whole. See len(field.eigenpairs()[0])."
                )
            if not np.isfinite(z).all():
                raise ValueError(
                    "z must be finite. Quantiles of exactly 0 or 1 are a common cause."
                )
        require_same(self._comm, z=z)
        self._output.check(out)
        z = z.reshape(shape[0], components)
        return self._output.write(self._finish(power.amplitudes @ z).T + self._mean, out)

    def retained_variance(self) -> float:
        """The share of the full field's integrated variance that the kept modes carry.

        Collective; under `Spectral` only. The other modes' part is estimated from 32 samples of
        a `CIM` that is set up for the purpose.
        """
        power, pencil = self._spectral("retained_variance"), self._pencil
        if len(power.values) == pencil.size - pencil.means.count:
            return 1.0
        scale = pencil.restrict(np.broadcast_to(self._scale, (self._mean.shape[1], 1)))

        def energy(block: np.ndarray) -> float:
            return float(total(self._comm, np.vdot(scale * block, self._loads_of(scale * block))))

        tail, full = 0.0, CIM().set_up(pencil, self._s, self._anchors)
        for seed in range(_TAIL_SAMPLES // LANES):
            b = pencil.probes(LANES, seed + 100) * np.sqrt(pencil.mass_unit)
            z = total(self._comm, power.vectors.T @ b)
            tail += energy(full.apply(b - self._loads_of(power.vectors @ z))) / _TAIL_SAMPLES
        full.destroy()
        kept = sum(energy(power.amplitudes[:, modes]) for modes in chunks(len(power.values)))
        return kept / (kept + tail)

    def _draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._respond(self._pencil.noise.loads(draws, stream))

    def _from_loads(self, b: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._respond(b)

    def _respond(self, b: np.ndarray) -> np.ndarray:
        return self._finish(self._power.apply(self._pencil.free_loads(b)))

    def _apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        pencil = self._pencil
        u = self._power.transpose(np.ascontiguousarray(pencil.restrict(self._scale * loads)))
        return self._finish(self._power.apply(self._loads_of(u)))

    def _tight_variance(self) -> VarianceEstimate | None:
        return self._variance(tight=True)

    def _floating_parts(self) -> tuple[np.ndarray, int] | None:
        means = self._pencil.means
        held = total(self._comm, self._mean.shape[1] - np.sum(means.labels < means.count))
        return None if held or self._anchors is not means else (means.labels, means.count)

    def _variance(self, tight: bool = False) -> VarianceEstimate | None:
        if not isinstance(self._power, SpectralPower) and (exact := super()._variance()):
            return exact
        found = self._power.variance(tight)
        if found is None:
            return None
        values, errors = (self._scale**2 * self._pencil.extend(x[:, None]) for x in found)
        return VarianceEstimate(values[:, 0], errors[:, 0])

    def _release(self) -> None:
        self._power.destroy()
        del self._power, self._pencil

    def _finish(self, block: np.ndarray) -> np.ndarray:
        if isinstance(self._scale, np.ndarray):
            block *= self._pencil.restrict(self._scale)
        elif self._scale != 1:
            block *= self._scale
        return self._pencil.extend(block)

    def _loads_of(self, block: np.ndarray) -> np.ndarray:
        """The true mass matrix times `block`."""
        return self._pencil.apply_mass(self._pencil.mass_unit * block)

    def _spectral(self, name: str) -> SpectralPower:
        self._require_alive()
        power: Power = self._power
        if not isinstance(power, SpectralPower):
            raise ValueError(f"{name}() needs the modes. Build the field with method=Spectral(n).")
        return power


def check_method(field: Field, method: Any) -> None:
    """Raise unless `method` is a method, the same on all ranks. Collective."""
    with collective(field._comm):
        if not isinstance(method, Method):
            raise TypeError(f"method must be CIM(...) or Spectral(modes), got {method!r}.")
    require_same(field._comm, method=method)
