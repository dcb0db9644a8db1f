"""The plane that a `slice` argument names, and coordinates within it."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.geometry.cells import bounding_box

_AXES = "x", "y", "z"
_FORMS = 'slice must be "x", "y" or "z", a pair such as ("z", 0.3), or (point, normal)'


class Plane(NamedTuple):
    """The plane through `point` with the unit `normal`."""

    point: np.ndarray
    normal: np.ndarray

    def __str__(self) -> str:
        if (axis := self._axis()) is not None:
            return f"{_AXES[axis]} = {self.point[axis]:.10g}"
        return f"through {_text(self.point, 10)}, normal {_text(self.normal, 3)}"

    def flat(self, x: np.ndarray) -> np.ndarray:
        """Points of the plane as (across, up, 0).

        Across an axis these are the other two coordinates. Otherwise they are distances from
        `point`, horizontal and uphill, as seen from the side that the normal points to.
        """
        origin = self.point if self._axis() is None else 0
        return np.c_[(x - origin) @ self._directions().T, np.zeros(len(x))]

    def labels(self) -> list[str]:
        """What the two coordinates of `flat` mean."""
        if (axis := self._axis()) is not None:
            return [name for name in _AXES if name != _AXES[axis]]
        return [f"distance along {_text(direction, 3)}" for direction in self._directions()]

    def _axis(self) -> int | None:
        (axes,) = np.nonzero(abs(self.normal) > 1e-14)
        return int(axes[0]) if len(axes) == 1 else None

    def _directions(self) -> np.ndarray:
        if (axis := self._axis()) is not None:
            return np.delete(np.eye(3), axis, axis=0)
        horizontal = np.cross([0, 0, 1], self.normal)
        horizontal /= np.linalg.norm(horizontal)
        return np.array([horizontal, np.cross(self.normal, horizontal)])


def checked_plane(mesh: Mesh, given: Any) -> Plane | None:
    """The plane for the `slice` argument of `plot`, or None for None. Collective."""
    lower, upper = bounding_box(mesh)
    with collective(mesh.comm):
        plane = None if given is None else _parse(given, (lower + upper) / 2)
        if plane is not None and mesh.topology.dim != 3:
            raise ValueError(
                f"Only a solid can be sliced, and this mesh has {mesh.topology.cell_name()} cells. "
                "Leave out slice= to draw all of it."
            )
    require_same(mesh.comm, slice=None if plane is None else np.concatenate(plane))
    return plane


def _parse(given: Any, middle: np.ndarray) -> Plane:
    if isinstance(given, str):
        return Plane(middle, _unit_vector(given))
    try:
        first, second = given
    except (TypeError, ValueError):
        raise TypeError(f"{_FORMS}, got {given!r}.") from None
    if isinstance(first, str):
        normal = _unit_vector(first)
        return Plane(np.where(normal, checks.real("slice[1]", second), middle), normal)
    point, normal = _vector("point", first), _vector("normal", second)
    if not normal.any():
        raise ValueError("The normal of slice is zero. Give a direction across the plane.")
    normal = normal / abs(normal).max()  # Its square might underflow.
    return Plane(point, normal / np.linalg.norm(normal))


def _unit_vector(axis: str) -> np.ndarray:
    if axis not in _AXES:
        raise ValueError(f"{_FORMS}, got the axis {axis!r}.")
    return np.eye(3)[_AXES.index(axis)]


def _vector(name: str, given: Any) -> np.ndarray:
    if not isinstance(given, tuple | list | np.ndarray) or as_array(f"The {name}", given).shape != (
        3,
    ):
        raise ValueError(f"{_FORMS}. The {name} needs three coordinates, got {given!r}.")
    return np.array([checks.real(f"A coordinate of the {name}", number) for number in given])


def _text(vector: np.ndarray, digits: int) -> str:
    return f"({', '.join(f'{number + 0.0:.{digits}g}' for number in vector)})"
