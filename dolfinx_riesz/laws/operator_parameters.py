"""What the laws that solve an equation on the mesh tell `fit`."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz.discretization.coefficients import nodal_values
from dolfinx_riesz.discretization.diffusion import as_diffusion, constant_tensor
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.spaces import scalar_space
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.geometry.cells import owned_cell_count
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.laws.operator_field import check_method
from dolfinx_riesz.laws.parameters import Parametrization, Shape, frame_of
from dolfinx_riesz.laws.subgrid.cells import MeshCells
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.spectral import Spectral


class OperatorParametrization(Parametrization):
    """A law of one scale that is a function of an operator. Collective throughout.

    Attributes:
        frame: F of the given grain, or a typical multiple of the identity if that varies.
        uniform_grain: Whether it is the same everywhere.
        one_operator: Whether all shapes are functions of the pilot's operator.
        rescales_nodes: Whether the law then divides each node by its own deviation.
    """

    one_operator = False
    rescales_nodes = False

    def __init__(
        self, law: type, V: fem.FunctionSpace, fixed: Mapping[str, Any], anisotropy: bool
    ) -> None:
        self.space = scalar_space(V)
        super().__init__(law, V, fixed, anisotropy)
        method = self.fixed.get("method", CIM())
        with collective(self.comm):
            if isinstance(method, Spectral) and method.modes != "all":
                raise ValueError(
                    "fit estimates the law with all its modes, unlike a truncated Spectral. "
                    "Leave method out, and then call prior.replace(method=...) on the result."
                )
        check_method(self.comm, method)
        self._D = D = as_diffusion(self.space, self.fixed.get("diffusion"))
        tensor = constant_tensor(V.mesh, D)
        self.uniform_grain = tensor is not None
        self.frame = self._typical_frame(D) if tensor is None else frame_of(tensor)

    @abstractmethod
    def pilot(self) -> Field:
        """A cheap field with the floating constants and the pinned points of all shapes."""

    @abstractmethod
    def spectrum(self, shape: Shape, eigenvalues: np.ndarray, pencil: Pencil) -> np.ndarray:
        """Under `one_operator`, the variances of the pilot's modes over its τ². Not collective."""

    @abstractmethod
    def subgrid(self, anchor: Shape) -> Callable[[Shape], Subgrid]:
        """What the mesh misses, for each shape.

        Its typical cell is chosen in the grain of `anchor`. That choice jumps, so shapes that are
        to be compared must share it.
        """

    def build(self, estimates: Sequence[Mapping[str, Any]], mean: Any) -> Field:
        """The law with the given and the estimated arguments."""
        return self.law(self.V, **{**self.fixed, **estimates[0], "mean": mean})

    def unit_field(self, shape: Shape, tol: float) -> Field:
        """The field of mean 0 and amplitude 1."""
        given = self.fixed.get("method")
        method = replace(given, tol=tol, nodes=None) if isinstance(given, CIM) else CIM(tol)
        return self.trial_field(shape, method=method)

    def trial_field(self, shape: Shape, **changed: Any) -> Field:
        """Of mean 0 and amplitude 1. It is only a trial, so its warnings are dropped."""
        unit = {self.scales[0].amplitude: 1.0, "mean": 0.0}
        with warnings.catch_warnings(action="ignore"):
            return self.law(self.V, **shape.arguments() | self.fixed | unit | changed)

    def cells(
        self, anchor: Shape, length: float | np.ndarray
    ) -> tuple[MeshCells, Callable[[Shape], np.ndarray]]:
        """The cells in units of `length`, and the matrix from their metric to a shape's grain."""
        if anchor.grain is None:
            return MeshCells(Metric(self.space, length, self._D)), lambda _: np.eye(3)
        D = anchor.arguments()["diffusion"]
        values, axes = np.linalg.eigh(D)
        root = axes * np.sqrt(values) @ axes.T
        cells = MeshCells(Metric(self.space, length, as_diffusion(self.space, D)))
        return cells, lambda shape: np.pad(root @ shape.frame(), (0, 3 - len(D)))

    def cheap_method(self) -> CIM:
        """One that gives each rank a shift at most, for a field whose values do not matter."""
        return CIM(nodes=min(self.comm.size, 32))

    def given(self, *names: str) -> dict[str, Any]:
        """Those of some arguments that the user gave. Not collective."""
        return {name: self.fixed[name] for name in names if name in self.fixed}

    def at_nodes(self, name: str, above: float, below: float | None = None) -> Any:
        """A given coefficient, which is checked: a number, or its values at the owned nodes."""
        return nodal_values(self.space, name, self.fixed[name], above=above, below=below)

    def _typical_frame(self, D: Any) -> np.ndarray:
        mesh = self.V.mesh
        gdim, cells = mesh.geometry.dim, np.arange(owned_cell_count(mesh))
        frames = Metric(self.space, 1.0, D).frames(cells)[:, :gdim, :gdim]
        logarithm, count = total(self.comm, [np.linalg.slogdet(frames)[1].sum(), len(cells)])
        return np.exp(logarithm / count / gdim) * np.eye(gdim)
