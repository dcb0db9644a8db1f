"""The laws among which a fit chooses: what the user gave, and what is left to estimate."""

import inspect
import warnings
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.discretization.coefficients import nodal_values
from dolfinx_riesz.discretization.diffusion import as_diffusion, constant_tensor
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.geometry.cells import diameter
from dolfinx_riesz.laws.matern.field import WALLS, MaternField
from dolfinx_riesz.laws.operator_field import check_method
from dolfinx_riesz.laws.riesz import HIGHEST_SMOOTHNESS, RieszField
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.spectral import Spectral


class Shape(NamedTuple):
    """What the covariance depends on, but for a factor. None stands for what is not estimated."""

    smoothness: float | None = None
    reach: float | None = None
    grain: tuple[float, ...] | None = None  #: The entries of D.

    def diffusion(self) -> np.ndarray:
        """The grain as a matrix."""
        assert self.grain is not None
        return np.reshape(self.grain, (round(len(self.grain) ** 0.5), -1))


class Family:
    """A law and its checked, given arguments. Collective throughout.

    Attributes:
        smoothness, reach, amplitude: The law's names for them. A Riesz field has no reach.
        nu, range: The given smoothness and range at the owned nodes, or as a number, or None.
        D: The given diffusion in UFL, or None.
        tensor: The same as a matrix, or None if it varies.
    """

    def __init__(self, law: Any, V: fem.FunctionSpace, fixed: dict[str, Any], grain: bool) -> None:
        self.space = space = scalar_space(V)
        self.law, self.V, self.comm, self.estimates_grain = law, V, V.mesh.comm, grain
        self.fixed = fixed = {name: value for name, value in fixed.items() if value is not None}
        self.matern, self.dimension = law is MaternField, V.mesh.topology.dim
        self.smoothness, self.reach, self.amplitude = (
            ("nu", "correlation_range", "sigma") if self.matern else ("hurst", "", "scale")
        )
        with collective(self.comm):
            self._check()
        self.walls = fixed.get("walls", "robin" if self.matern and "bcs" not in fixed else None)
        require_same(
            self.comm, law=law, walls=self.walls, arguments=sorted(fixed), anisotropy=grain
        )
        check_method(self.comm, fixed.get("method", CIM()))
        limits = (0, None) if self.matern else (-self.dimension / 2, HIGHEST_SMOOTHNESS)
        self.nu, self.range = (
            self._given(self.smoothness, *limits),
            self._given(self.reach, 0, None),
        )
        self.D = as_diffusion(space, fixed.get("diffusion"))
        self.tensor = constant_tensor(V.mesh, self.D)
        varies = self.tensor is None or isinstance(self.range, np.ndarray)
        if self.walls == "open" and (varies or "bcs" in fixed):  # The law may have an objection.
            self.build(Shape(1.0, diameter(V.mesh)), CIM()).destroy()

    def arguments(self, shape: Shape) -> dict[str, Any]:
        """The law's arguments, with those of a shape where none were given."""
        grain = shape.grain and shape.diffusion()
        found = {self.smoothness: shape.smoothness, self.reach: shape.reach, "diffusion": grain}
        return {name: x for name, x in found.items() if name and x is not None} | self.fixed

    def build(self, shape: Shape, method: CIM, **changed: Any) -> Field:
        """The field of mean 0 and amplitude 1. It is only a trial, so its warnings are dropped."""
        arguments = self.arguments(shape) | {self.amplitude: 1.0, "mean": 0.0, "method": method}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self.law(self.V, **arguments | changed)

    def _given(self, name: str, above: float, below: float | None) -> float | np.ndarray | None:
        if name not in self.fixed:
            return None
        return nodal_values(self.space, name, self.fixed[name], above=above, below=below)

    def _check(self) -> None:
        if self.law is not MaternField and self.law is not RieszField:
            raise TypeError(f"law must be the class MaternField or RieszField, got {self.law!r}.")
        if self.V.value_shape:
            raise ValueError(
                "fit takes a scalar space. Fit each component by itself, or give components that "
                "share a law as the columns of values."
            )
        known = list(inspect.signature(self.law).parameters)[1:]
        for name in self.fixed.keys() - known:
            raise TypeError(
                f"{self.law.__name__} has no argument {name}. It takes {', '.join(known)}."
            )
        if isinstance(method := self.fixed.get("method"), Spectral) and method.modes != "all":
            raise ValueError(
                "fit estimates the law with all its modes, unlike a truncated Spectral. "
                "Leave method out, and build such a field from the fitted parameters."
            )
        if "nu" in self.fixed:
            checks.real("nu", self.fixed["nu"])
        if "walls" in self.fixed:
            checks.choice("walls", self.fixed["walls"], WALLS)
        if self.estimates_grain and "diffusion" in self.fixed:
            raise ValueError("anisotropy=True estimates diffusion. Drop one of the two.")
        if self.estimates_grain and not 1 < self.dimension == self.V.mesh.geometry.dim:
            raise ValueError(
                "anisotropy=True needs a plane or solid mesh. Elsewhere, give diffusion."
            )
