"""Apply a function of the normal score X / sigma at each degree of freedom of a Function."""

import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.arrays import as_array, as_floats
from dolfinx_riesz._runtime.collective import collective, require_same, total
from dolfinx_riesz.discretization.nodes import Nodes
from dolfinx_riesz.discretization.spaces import same_mesh
from dolfinx_riesz.discretization.transfer import Transfer

# For each mesh, and each kind of part: the collapsed C++ space, and its Python wrapper while it is
# in use. A strong reference to the latter would keep the mesh alive.
_COLLAPSED: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


def communicator(X: Any, out: Any) -> MPI.Comm:
    """The ranks that must hear of an error, as far as the arguments tell."""
    for function in X, out:
        if isinstance(function, fem.Function):
            return function.function_space.mesh.comm
    return MPI.COMM_SELF


def real_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of floats, or raise unless it holds finite real numbers."""
    given = as_array(name, value)
    if given.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}.")
    array = as_floats(name, given)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value!r:.80}.")
    return array


class Operand(Nodes):
    """`X` or `out`: a Function whose degrees of freedom are values at points, with its nodes."""

    def __init__(self, function: Any, name: str) -> None:
        _check_function(function, name)
        super().__init__(function.function_space)
        self.function: fem.Function = function
        self.shape: tuple[int, ...] = function.ufl_shape

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape has one number for each stored component."""
        return shape in (self.shape, (self.components,)) and np.prod(shape) == self.components


class Pointwise:
    """The checked `X`, `sigma` and `out` of a transform. Only `apply` communicates."""

    def __init__(self, X: Any, sigma: Any, out: Any) -> None:
        self.source = Operand(X, "X")
        self.target = self.source if out is None else Operand(out, "out")
        if not same_mesh(self.source.space.mesh, self.target.space.mesh):
            raise ValueError("out lives on another mesh than X. Create it in a space on X's mesh.")
        self._transfer = Transfer(self.source, self.target)
        self.sigma = _checked_sigma(sigma, self.source)
        self._out = out

    def require_equal_shapes(self) -> None:
        """Raise unless `out` has a component for each of X."""
        source, target = self.source, self.target
        if (source.shape, source.components) != (target.shape, target.components):
            raise ValueError(
                f"out has the value shape {target.shape} with {target.components} components, but "
                f"X has {source.shape} with {source.components}. Pass a matching Function or part, "
                "as out.sub(0)."
            )

    def apply(
        self, transform: Callable[[np.ndarray], np.ndarray], name: str, **arguments: Any
    ) -> fem.Function:
        """Fill `out`, or a new Function called `name`. Collective.

        Args:
            transform: Gives a number or a row for each of a vector of scores, which it may change.
            name: The name of a new Function.
            arguments: What else must be equal on all ranks.
        """
        source, target, transfer = self.source, self.target, self._transfer
        comm = source.space.mesh.comm
        out = None if self._out is None else (target, "X's space" if transfer.is_direct else "")
        require_same(comm, X=source, out=out, sigma=self.sigma, **arguments)
        if self._out is None:
            V = _collapsed(source) if source.is_part else source.space
            target = Operand(Nodes(V).new_function(name), "out")
            transfer = Transfer(source, target)
        slots, sample = transfer.read(source.function)
        with collective(comm):
            values = transform(_scores(sample, self.sigma))
        target.write(target.function, slots, values.ravel())
        return target.function


def _check_function(function: Any, name: str) -> None:
    if not isinstance(function, fem.Function):
        raise TypeError(
            f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}. Pass a sample "
            "such as field.sample(seed), a Function of your own, or a part such as w.sub(0)."
        )
    element = function.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{name} lies in a mixed space. Pass one part, such as {name}.sub(0).")
    if not element.is_quadrature and not (
        function.function_space.element.interpolation_ident
        and element.map_type == basix.MapType.identity
    ):
        raise ValueError(
            f"The degrees of freedom of {name}, in {element}, are not values at points. Use a "
            "Lagrange, DG or quadrature space."
        )
    if function.dtype not in (np.float64, np.complex128):
        raise ValueError(f"{name} holds {function.dtype} values. Create it in double precision.")


def _checked_sigma(given: Any, source: Operand) -> np.ndarray:
    sigma = real_array("sigma", given)
    if sigma.shape != () and not source.fits(sigma.shape):
        raise ValueError(
            f"sigma has the shape {sigma.shape}. Give one number, or one for each of the "
            f"{source.components} components of X."
        )
    if (sigma <= 0).any():
        raise ValueError(f"sigma must be greater than 0, got {sigma.min():g}.")
    return sigma.ravel()


def _scores(sample: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    if not np.isfinite(sample).all():
        raise ValueError("X holds NaN or infinity. Pass a sample with finite values.")
    if np.iscomplexobj(sample) and sample.imag.any():
        raise ValueError("X has an imaginary part. Put its real part into a Function.")
    with np.errstate(over="ignore"):
        return (sample.real / sigma).ravel()


def _collapsed(part: Nodes) -> fem.FunctionSpace:
    """One space for all results from such parts, since each takes communicators. Collective."""
    mesh = part.space.mesh
    kept = _COLLAPSED.setdefault(mesh, {})
    cpp_space, reference = kept.get(repr(part), (None, lambda: None))
    V = reference()
    if total(mesh.comm, int(V is None)):  # Ranks may free the last result at different times.
        if cpp_space is None:
            cpp_space = part.space.collapse()[0]._cpp_object
        V = fem.FunctionSpace(mesh, part.space.ufl_element(), cpp_space)
        kept[repr(part)] = cpp_space, weakref.ref(V)
    return V
