"""Check the Functions that a diagnostic is given, and read their values inside cells."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz.geometry.points import Location

type OneOrMoreFunctions = fem.Function | Iterable[fem.Function]


def check_scalar(function: Any, name: str, *, quadrature: bool = False) -> None:
    """Raise unless `function` is scalar, in a Lagrange, DG or allowed space. Not collective."""
    if not isinstance(function, fem.Function):
        raise TypeError(
            f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}. Draw a sample "
            "from a field, or interpolate an expression into a Function."
        )
    element = function.ufl_element()
    if element.is_mixed or function.ufl_shape != ():
        raise ValueError(f"{name} has several components. Pass one of them, such as X.sub(0).")
    if element.element_family != basix.ElementFamily.P and not (
        quadrature and element.is_quadrature
    ):
        raise ValueError(
            f"{name} lies in the space of {element}. Interpolate it into a Lagrange or DG space."
        )
    if function.function_space.dofmap.index_map.size_global == 0:
        raise ValueError(f"The mesh of {name} has no cells. Check the selection it came from.")


def real_values(function: fem.Function, name: str) -> np.ndarray:
    """The local coefficients of `function`, with its ghosts brought up to date. Collective."""
    function.x.scatter_forward()
    values = function.x.array
    if np.iscomplexobj(values) and total(function.function_space.mesh.comm, values.imag.any() + 0):
        raise ValueError(f"{name} is complex. Put its real part or modulus into a Function.")
    return values.real


def basis(V: fem.FunctionSpace, reference: np.ndarray) -> np.ndarray:
    """The basis functions of a cell at points of the reference cell: (points, functions)."""
    element = V.element.basix_element
    if len(reference) == 0:
        return np.empty((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(reference, element.dtype))[0, :, :, 0]


class SampleReader:
    """One pass over a Function or an iterable of them, which may yield one object repeatedly."""

    def __init__(self, samples: OneOrMoreFunctions) -> None:
        # UFL makes a Function look iterable.
        several = isinstance(samples, Iterable) and not isinstance(samples, fem.Function)
        rest: Iterator[Any] = iter(samples if several else [samples])
        try:
            first = next(rest)
        except StopIteration:
            raise ValueError(
                "samples is empty. An iterator such as field.samples(...) can be used only once: "
                "make a new one, or keep its samples in a list."
            ) from None
        check_scalar(first, "A sample")
        self.space: fem.FunctionSpace = first.function_space
        self.count = 0
        self._functions = chain([first], rest)

    def at(self, location: Location) -> Iterator[np.ndarray]:
        """Each sample's values at the located points, on every rank. Each step is collective."""
        comm = self.space.mesh.comm
        weights = basis(self.space, location.reference)
        for function in self._functions:
            with collective(comm):
                self._check(function)
            dofs = function.function_space.dofmap.list[location.cells]
            local = np.zeros(len(location.found))
            with np.errstate(invalid="ignore"):
                terms = weights * real_values(function, "A sample")[dofs]
                local[location.rows] = terms.sum(axis=1)
            values = total(comm, local)
            if not np.isfinite(values).all():
                raise ValueError(f"Sample {self.count} holds NaN or infinity. Give finite values.")
            self.count += 1
            yield values

    def _check(self, function: Any) -> None:
        check_scalar(function, "A sample")
        V = function.function_space
        if (
            V.mesh._cpp_object is not self.space.mesh._cpp_object
            or V.ufl_element() != self.space.ufl_element()
        ):
            raise ValueError(
                f"Sample {self.count} has another mesh or element than the first. Interpolate all "
                "samples into one space."
            )
