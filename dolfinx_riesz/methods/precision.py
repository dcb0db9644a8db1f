"""The inverse of the covariance Σ λ^(-2s) ψ ψᵀ, which is M Σ λ^(2s) ψ ψᵀ M."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.methods.base import Exponent, Method, Power
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.contour import ContourPower
from dolfinx_riesz.methods.spectral import SpectralPower
from dolfinx_riesz.solvers.cg import conjugate_gradients

_MASS_RTOL = 1e-15


class Precision:
    """2s is rounded up to k products with L, and a negative power takes back the excess.

    Nothing is set up before it is asked for. Collective throughout.

    Args:
        pencil: The eigenproblem.
        s: The field's power.
        method: The field's method.
        power: What that method has set up.
    """

    def __init__(self, pencil: Pencil, s: float, method: Method, power: Power) -> None:
        self._pencil, self._s, self._method, self._power = pencil, s, method, power
        self._products = max(1, math.ceil(2 * s - 1e-12))
        self._excess: Power | None = None

    def set_up(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The action on blocks over all owned nodes, or None if modes are missing."""
        pencil, method, excess = self._pencil, self._method, self._products - 2 * self._s
        if isinstance(power := self._power, SpectralPower):
            if len(power.values) < pencil.size - pencil.means.count:
                return None
        elif self._excess is None and excess > 1e-12:
            assert isinstance(method, CIM)
            assert isinstance(power, ContourPower)
            # An iteration's error in the high modes, which dominate here, pollutes the low ones.
            tol = max(method.tol * (1e-4 if power.solve_error else 0.1), min(method.tol, 1e-10))
            method = replace(method, tol=tol, nodes=None)
            s = Exponent.of(pencil, excess)
            self._excess = method.set_up_beside(power.solvers, s, pencil.means)
        partners = pencil.collect(np.ones((pencil.nodes, 1)))  # Periodic ones are averaged.
        return lambda block: pencil.extend(self._apply(pencil.collect(block) / partners) / partners)

    def destroy(self) -> None:
        """Free the solvers."""
        if self._excess is not None:
            self._excess.destroy()

    def _apply(self, x: np.ndarray) -> np.ndarray:
        pencil = self._pencil
        if isinstance(power := self._power, SpectralPower):
            gains = (power.values[:, None] / pencil.reference) ** (2 * self._s)
            return pencil.true_mass(power.vectors @ (gains * power.analyse(pencil.true_mass(x))))
        gain = pencil.unit / pencil.reference
        load = gain * pencil.apply_stiffness(x)
        for _ in range(self._products - 1):
            load = gain * pencil.apply_stiffness(self._solve_mass(load))
        load *= pencil.mass_unit
        return (
            load if self._excess is None else pencil.true_mass(self._excess.apply_to_smooth(load))
        )

    def _solve_mass(self, load: np.ndarray) -> np.ndarray:
        """M⁻¹ times a block."""
        pencil = self._pencil
        scale = pencil.diagonal(pencil.M)[:, None] ** -0.5
        why = "The mass matrix is nearly singular. Look for flat cells."
        solution = conjugate_gradients(
            pencil.comm,
            lambda u: scale * pencil.apply_mass(scale * u),
            scale * load,
            _MASS_RTOL,
            why,
        )
        return scale * solution.x
