"""Which function spaces a field can live in, and their scalar building block."""

import weakref
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_KEPT: dict[tuple[int, str], Any] = {}


def scalar_space(V: Any) -> fem.FunctionSpace:
    """The space of one component of `V`. Collective.

    Raises:
        TypeError, ValueError: If `V` is not a continuous Lagrange space in double precision.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}. "
            'Make one with fem.functionspace(mesh, ("Lagrange", 1)).'
        )
    element = V.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise ValueError(
            f"A field needs a continuous Lagrange space, got {element}. Build it on "
            'fem.functionspace(mesh, ("Lagrange", 1)) and pass a Function of your space as out=.'
        )
    if len(V.component()):
        raise ValueError("V is a view into a larger space. Pass V.collapse()[0] instead.")
    if V.mesh.topology.cell_name() not in _CELLS:
        raise ValueError(f"The mesh's cells must be one of {', '.join(_CELLS)}. Remesh with these.")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with dtype=np.float64.")
    if V.dofmap.index_map.size_global == 0:
        raise ValueError("The mesh has no cells. Check the selection or file that it came from.")
    if not element.sub_elements:
        return V
    return _once(V, "scalar", lambda: fem.functionspace(V.mesh, element.sub_elements[0]))


def owned_count(V: fem.FunctionSpace) -> int:
    """The number of nodes that this rank owns."""
    return V.dofmap.index_map.size_local


def blank_vector(V: fem.FunctionSpace) -> la.Vector:
    """A zero vector for a Function of `V`. Collective.

    A fresh `Function` takes two MPI communicators, and MPICH has about 2,000 in all. These vectors
    share theirs, whichever field they come from.
    """
    template = _once(V, "vector", lambda: fem.Function(V).x._cpp_object)
    return la.Vector(type(template)(template))


def _once[T](V: fem.FunctionSpace, name: str, build: Callable[[], T]) -> T:
    """Keep what `build` returns, which must not refer to `V`, for as long as `V` lives."""
    key = id(V), name  # Distinct spaces can compare equal.
    if key not in _KEPT:
        _KEPT[key] = build()
        weakref.finalize(V, _KEPT.pop, key).atexit = False
    return _KEPT[key]
