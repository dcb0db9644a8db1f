"""Which function spaces a field can live in, and their scalar building block."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_riesz.discretization.halo import Halo

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_KEPT: dict[tuple[int, str], Any] = {}


def scalar_space(V: Any) -> fem.FunctionSpace:
    """The space of one component of `V`. Collective.

    Raises:
        TypeError, ValueError: If `V` is not a continuous Lagrange space in double precision.
    """
    _require_space(V, "V")
    element = V.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise ValueError(
            f"A field needs a continuous Lagrange space, got {element}. Build it on "
            'fem.functionspace(mesh, ("Lagrange", 1)) and read it in your space W with field.on(W).'
        )
    if not has_point_values(V):
        raise ValueError(
            "The degrees of freedom of V are not values at points. Use plain Lagrange elements."
        )
    return _one_component(V, "V")


def point_space(W: Any, name: str = "W") -> fem.FunctionSpace:
    """The space of one component of a Lagrange, DG or quadrature space. Collective."""
    _require_space(W, name)
    if not has_point_values(W):
        raise ValueError(
            f"{name} must be a Lagrange, DG or quadrature space, got {W.ufl_element()}. For part "
            f"of a mixed space pass {name}.sub(i).collapse()[0]; for other elements use "
            "sample(out=...), or field.apply(lambda X: X, W)."
        )
    return _one_component(W, name)


def has_point_values(V: fem.FunctionSpace) -> bool:
    """Whether each degree of freedom is the value of one component at one point."""
    element = V.ufl_element()
    if element.is_mixed:
        return False
    scalar = (element.sub_elements or [element])[0]
    if scalar.is_quadrature:
        return True
    return scalar.reference_value_shape == () and scalar.basix_element.interpolation_is_identity


def is_discontinuous(space: fem.FunctionSpace) -> bool:
    """Whether each node of a scalar space belongs to one cell."""
    return (
        len(space.dofmap.dof_layout.entity_dofs(space.mesh.topology.dim, 0))
        == (space.dofmap.list.shape[1])
    )


def unmixed_parts(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """`V`, or the views that a mixed space is made of."""
    if not V.ufl_element().is_mixed:
        yield V
        return
    for i in range(V.num_sub_spaces):
        yield from unmixed_parts(V.sub(i))


def cell_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Positions in a Function's array: (cells, nodes, components). `V` may be a view."""
    nodes, size, count = V.dofmap.list[cells], V.dofmap.bs, V.ufl_element().block_size
    # The dofmap of a part of a mixed space lists each component, and has the block size 1.
    dofs = nodes if size == 1 else np.stack([size * nodes + c for c in range(size)], axis=-1)
    return dofs.reshape(len(nodes), size * nodes.shape[1] // count, count)


def _require_space(V: Any, name: str) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"{name} must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}. "
            'Make one with fem.functionspace(mesh, ("Lagrange", 1)).'
        )


def require_whole_space(V: Any, name: str) -> None:
    """Raise unless `V` is a function space, and not a view into one."""
    _require_space(V, name)
    if len(V.component()):
        raise ValueError(
            f"{name} is a view into a larger space. Pass {name}.collapse()[0] instead."
        )


def same_mesh(a: Mesh, b: Mesh) -> bool:
    """Whether two Python objects stand for one mesh."""
    return a._cpp_object is b._cpp_object


def is_same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether Functions of the two lay out their values alike on this rank."""
    return V._cpp_object is W._cpp_object or (
        same_mesh(V.mesh, W.mesh)
        and V.ufl_element() == W.ufl_element()
        and np.array_equal(V.dofmap.list, W.dofmap.list)
    )


def _one_component(V: fem.FunctionSpace, name: str) -> fem.FunctionSpace:
    require_whole_space(V, name)
    if V.mesh.topology.cell_name() not in _CELLS:
        raise ValueError(f"The mesh's cells must be one of {', '.join(_CELLS)}. Remesh with these.")
    if np.dtype(PETSc.RealType) != np.float64:
        raise ValueError(
            f"This PETSc computes in {np.dtype(PETSc.RealType)}, and fields need float64: a mesh's "
            "eigenvalues span more digits than single precision has. Use a DOLFINx that is built "
            "on a double-precision PETSc."
        )
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with dtype=np.float64.")
    if V.dofmap.index_map.size_global == 0:
        raise ValueError("The mesh has no cells. Check the selection or file that it came from.")
    if not (parts := V.ufl_element().sub_elements):
        return V
    return _once(V, "scalar", lambda: fem.functionspace(V.mesh, parts[0]))


def owned_count(V: fem.FunctionSpace) -> int:
    """The number of nodes that this rank owns."""
    return V.dofmap.index_map.size_local


def blank_vector(V: fem.FunctionSpace, dtype: Any = float) -> la.Vector:
    """A zero vector for a Function of `V`, complex if PETSc or `dtype` is. Collective at first.

    A fresh `Function` takes two MPI communicators, and MPICH has about 2,000 in all. These vectors
    share theirs, whichever field they come from.
    """
    dtype = np.result_type(PETSc.ScalarType, dtype)
    template = _once(V, dtype.name, lambda: fem.Function(V, dtype=dtype).x._cpp_object)
    return la.Vector(type(template)(template))


def halo_of(V: fem.FunctionSpace) -> Halo:
    """The halo of the index map of `V`. Collective at first."""
    index_map = V.dofmap.index_map
    return _once(V, "halo", lambda: Halo(V.mesh.comm, index_map.size_local, index_map.ghosts))


def _once[T](V: fem.FunctionSpace, name: str, build: Callable[[], T]) -> T:
    """Keep what `build` returns, which must not refer to `V`, for as long as `V` lives."""
    key = id(V), name  # Distinct spaces can compare equal.
    if key not in _KEPT:
        _KEPT[key] = build()
        weakref.finalize(V, _KEPT.pop, key).atexit = False
    return _KEPT[key]
