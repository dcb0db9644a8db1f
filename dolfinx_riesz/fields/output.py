"""Turn nodal values into the Functions that users see."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.components import ComponentMap
from dolfinx_riesz.discretization.spaces import blank_vector, scalar_space


class Output:
    """Writes values of shape (components, owned nodes) into Functions. Collective throughout."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.space = scalar_space(V)
        self.V = V
        self.components = ComponentMap(V, self.space)
        self._scratch = fem.Function(V, x=blank_vector(V))

    def new[F: fem.Function](
        self, values: np.ndarray, name: str, kind: type[F] = fem.Function
    ) -> F:
        """A new Function of `V`. One row of values serves all components."""
        function = kind(self.V, x=blank_vector(self.V), name=name)
        values = np.broadcast_to(values, (self.components.count, values.shape[-1]))
        self.components.scatter(values, function.x.array)
        return function

    def check(self, out: Any) -> None:
        """Raise unless `out` is None or a Function that can take a sample."""
        comm = self.V.mesh.comm
        with collective(comm):
            if out is not None:
                self._check_function(out)
        require_same(comm, out="None" if out is None else "a Function")

    @logged("Output")
    def write(self, values: np.ndarray, out: fem.Function | None) -> fem.Function:
        """Fill `out`, interpolating if it lies in another space, or else a new Function."""
        if out is None:
            return self.new(values, "X")
        if out.function_space._cpp_object is self.V._cpp_object:
            self.components.scatter(values, out.x.array)
        else:
            self.components.scatter(values, self._scratch.x.array)
            out.interpolate(self._scratch)
            out.x.scatter_forward()
        return out

    def _check_function(self, out: Any) -> None:
        if not isinstance(out, fem.Function):
            raise TypeError(
                f"out must be a dolfinx.fem.Function, not {type(out).__name__}. "
                "For part of a mixed Function w, pass w.sub(i)."
            )
        if out.function_space.mesh._cpp_object is not self.V.mesh._cpp_object:
            raise ValueError("out lives on another mesh. Create it in a space on the field's mesh.")
        if out.ufl_element().is_mixed or out.ufl_shape != self._scratch.ufl_shape:
            raise ValueError(
                f"out has the value shape {out.ufl_shape}, but the field has "
                f"{self._scratch.ufl_shape}. Pass a matching Function or part, as out.sub(0)."
            )
        if out.dtype != self._scratch.dtype:
            raise ValueError(f"out holds {out.dtype} values. Create it with the default dtype.")
