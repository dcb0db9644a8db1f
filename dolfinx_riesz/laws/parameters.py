"""What a law tells `fit`: its parameters, its closed form, and how to build it from estimates."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.geometry.cells import bounding_box
from dolfinx_riesz.models.families import CovarianceModel
from dolfinx_riesz.models.parameters import Parameter


class Shape(NamedTuple):
    """The estimates that the covariance of one scale depends on, apart from a factor.

    Attributes:
        numbers: Pairs of a parameter's name and its value.
        grain: The entries of a matrix F with the determinant 1, if the grain is estimated. The
            field is isotropic in the coordinates x F.
    """

    numbers: tuple[tuple[str, float], ...] = ()
    grain: tuple[float, ...] | None = None

    def value(self, name: str) -> float:
        """That of a parameter."""
        return dict(self.numbers)[name]

    def with_values(self, values: Mapping[str, float]) -> "Shape":
        """With some parameters changed or added."""
        numbers = dict(self.numbers) | {name: float(value) for name, value in values.items()}
        return self._replace(numbers=tuple(sorted(numbers.items())))

    def with_frame(self, frame: np.ndarray) -> "Shape":
        """With another F."""
        return self._replace(grain=tuple(frame.ravel().tolist()))

    def frame(self) -> np.ndarray:
        """F."""
        assert self.grain is not None
        return np.reshape(self.grain, (round(len(self.grain) ** 0.5), -1))

    def arguments(self) -> dict[str, Any]:
        """As a law takes them."""
        arguments: dict[str, Any] = dict(self.numbers)
        if self.grain is not None:
            root = np.linalg.inv(self.frame())
            D = root.T @ root
            arguments["diffusion"] = (D + D.T) / 2
        return arguments


@dataclass(frozen=True, eq=False)
class Scale:
    """One independent part of a law, with its covariance in free space. Nothing here is collective.

    Attributes:
        model: The kind of its correlation.
        parameters: Those of that correlation, whether given or not.
        amplitude: The name of the factor on it.
        given: The parameters and the amplitude that the user gave.
        typical: A number for each given parameter, which stands in where that varies in space.
        given_frame: F of the given grain, or a typical one.
        sides: Those of the box round the mesh.
        suffix: What follows its parameters' names among those of other scales.
        origin: The point from which a Brownian field is measured.
    """

    model: type[CovarianceModel]
    parameters: tuple[Parameter, ...]
    amplitude: str
    given: dict[str, Any]
    typical: dict[str, float]
    given_frame: np.ndarray
    sides: np.ndarray
    suffix: str = ""
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def unknown(self) -> list[Parameter]:
        """The parameters that are left to estimate."""
        return [parameter for parameter in self.parameters if parameter.name not in self.given]

    def name_of(self, kind: str) -> str | None:
        """The name of its parameter of some kind, if it has one."""
        return next((each.name for each in self.parameters if each.kind == kind), None)

    def is_like(self, other: "Scale") -> bool:
        """Whether two scales could swap their estimates."""
        return (
            self.model is other.model
            and self.given.keys() == other.given.keys() == self.typical.keys()
            and self.typical == other.typical
            and np.array_equal(self.given_frame, other.given_frame)
        )

    def numbers(self, shape: Shape) -> dict[str, float]:
        """The value of each parameter, given or estimated."""
        return self.typical | dict(shape.numbers)

    def frame(self, shape: Shape) -> np.ndarray:
        """F, given or estimated."""
        return self.given_frame if shape.grain is None else shape.frame()

    def diameter(self, shape: Shape) -> float:
        """That of the mesh in the coordinates x F: the root mean square of its box's diagonals."""
        return float(np.linalg.norm(self.sides[:, None] * self.frame(shape)))

    def closed_form(self, shape: Shape) -> tuple[CovarianceModel, float]:
        """The model in the coordinates x F, and its variance at the amplitude 1."""
        return self.model(**self.numbers(shape)), 1.0


class Parametrization(ABC):
    """A law with some of its arguments given. Collective throughout.

    Args:
        law: The law's class.
        V: The user's space.
        fixed: The arguments that the user gave. None counts as not given.
        anisotropy: Whether each scale's `diffusion` is estimated.

    Attributes:
        title: The law in words.
        scales: Its independent parts.
        space: The scalar space of V.
        exact: Whether the scales' closed forms are the law. Otherwise they only start the search.
        stationary: Whether the law is close to those closed forms at all lags.
        without_sill: What to try for data that show no sill.
    """

    title: str
    scales: list[Scale]
    space: fem.FunctionSpace
    exact = False
    stationary = False
    without_sill = "Try a richer trend."

    def __init__(
        self, law: type, V: fem.FunctionSpace, fixed: Mapping[str, Any], anisotropy: bool
    ) -> None:
        self.law, self.V, self.comm, self.anisotropy = law, V, V.mesh.comm, anisotropy
        self.fixed = {name: value for name, value in fixed.items() if value is not None}
        with collective(self.comm):
            self._check_names()
        require_same(self.comm, law=law, arguments=sorted(self.fixed), anisotropy=anisotropy)
        lowest, highest = bounding_box(V.mesh)
        self.sides = (highest - lowest)[: V.mesh.geometry.dim]

    @abstractmethod
    def build(self, estimates: Sequence[Mapping[str, Any]], mean: Any) -> Field:
        """The field, from the arguments that were estimated for each scale."""

    def derived(self, shapes: Sequence[Shape]) -> dict[str, Any]:
        """Further entries of `Fit.parameters`. Not collective."""
        return {}

    def remarks(self, shapes: Sequence[Shape]) -> list[str]:
        """Further lines of the summary. Not collective."""
        return []

    def _check_names(self) -> None:
        mesh = self.V.mesh
        if self.V.value_shape:
            raise ValueError(
                "fit takes a scalar space. Fit each component by itself, or give components that "
                "share a law as the columns of values."
            )
        known = list(inspect.signature(self.law).parameters)[1:]
        for name in sorted(self.fixed.keys() - known):
            raise TypeError(
                f"{self.law.__name__} has no argument {name}. It takes {', '.join(known)}."
            )
        if self.anisotropy and "diffusion" in self.fixed:
            raise ValueError("anisotropy=True estimates diffusion. Drop one of the two.")
        if self.anisotropy and not 1 < mesh.topology.dim == mesh.geometry.dim:
            raise ValueError(
                "anisotropy=True needs a plane or solid mesh. Elsewhere, give diffusion."
            )


_PARAMETRIZATIONS: dict[type, type[Parametrization]] = {}


def fitted_by[T: type](kind: type[Parametrization]) -> Callable[[T], T]:
    """A decorator by which the class of a law tells `fit` its parameters."""

    def register(law: T) -> T:
        _PARAMETRIZATIONS[law] = kind
        return law

    return register


def parametrization_of(law: Any) -> type[Parametrization]:
    """What a user's `law` has told. Not collective."""
    if not isinstance(law, type) or law not in _PARAMETRIZATIONS:
        *others, last = sorted(each.__name__ for each in _PARAMETRIZATIONS)
        raise TypeError(f"law must be the class {', '.join(others)} or {last}, got {law!r}.")
    return _PARAMETRIZATIONS[law]


def frame_of(D: np.ndarray) -> np.ndarray:
    """A matrix F for which the grain D vanishes in the coordinates x F."""
    return np.linalg.inv(np.linalg.cholesky(D)).T
