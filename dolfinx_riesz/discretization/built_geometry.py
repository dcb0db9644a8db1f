"""The coordinates that a mesh had when a field was built on it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import total


class BuiltGeometry:
    """Remembers where some meshes' nodes are, as a user may move them in place."""

    def __init__(self, meshes: Iterable[Mesh]) -> None:
        distinct = {id(mesh._cpp_object): mesh for mesh in meshes}.values()
        self._built = [(mesh, mesh.geometry.x.copy()) for mesh in distinct]

    def has_moved(self) -> bool:
        """Whether a node of any of the meshes has. Collective."""
        return bool(total(self._built[0][0].comm, len(self._moved())))

    def require_unmoved(self, operation: str) -> None:
        """Raise if a mesh has moved, since a point could then mean either place. Collective."""
        if self.has_moved():
            raise RuntimeError(
                f"The mesh's coordinates have changed since this field was built, so {operation} "
                "cannot tell where a point lies in it. Call it before the mesh moves, move the "
                "mesh back, or build a new field. Samples keep the law that they had at the nodes."
            )

    @contextmanager
    def as_built(self) -> Iterator[None]:
        """Put the nodes back for the length of the block. Not collective."""
        now = [(mesh, x, mesh.geometry.x.copy()) for mesh, x in self._moved()]
        try:
            for mesh, built, _ in now:
                mesh.geometry.x[:] = built
            yield
        finally:
            for mesh, _, moved in now:
                mesh.geometry.x[:] = moved

    def _moved(self) -> list[tuple[Mesh, np.ndarray]]:
        return [(mesh, x) for mesh, x in self._built if not np.array_equal(mesh.geometry.x, x)]
