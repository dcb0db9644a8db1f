"""Refuse a mesh by the size that its file states, before memory is spent on it."""

import math
from collections.abc import Sequence

from dolfinx_riesz._runtime.memory import available_bytes, gigabytes
from dolfinx_riesz.io.meshes.raw import UnusableMesh
from dolfinx_riesz.io.source import MIB

MAX_CELLS = 50_000_000
MAX_BYTES = 4096 * MIB  # of a file, and of the arrays that it points or unpacks to
TOO_LARGE = (
    "Use a coarser mesh, or save it as unstructured XDMF with one type of cell, which "
    "dolfinx.io.XDMFFile reads in parallel."
)

# Reading takes 140 to 210 bytes for each corner of each cell. Less refuses nothing that would fit.
_CORNER_BYTES = 100
_SMALL = 64 * MIB  # not worth asking the system about


class NoRoomForMesh(UnusableMesh):
    """A mesh within the limits, for which the memory is too small."""


def require_few(cells: int, corners: int = 2) -> None:
    """Refuse more cells, of at least so many corners each, than one rank should or can hold."""
    if cells > MAX_CELLS:
        raise UnusableMesh(
            f"has at least {cells:,} cells, over the limit of {MAX_CELLS:,}. {TOO_LARGE}"
        )
    require_room(_CORNER_BYTES * cells * corners, f"at least {cells:,} cells")


def require_small_grid(shape: Sequence[int]) -> None:
    """Refuse a grid with so many points along each axis if it has too many cells."""
    if not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise ValueError(f"its grid has the dimensions {list(shape)}")
    lengths = [length - 1 for length in shape if length > 1]
    require_few(math.prod(lengths), 2 ** len(lengths))


class Allowance:
    """Counts the data that a mesh's files point or unpack to, which their size does not bound."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, size: int) -> None:
        """Refuse so many more bytes if they are over the limit or do not fit."""
        if (spent := self._spent + size) > MAX_BYTES:
            raise UnusableMesh(
                f"has at least {math.ceil(spent / MIB):,} MiB of data, over the limit of "
                f"{MAX_BYTES // MIB:,} MiB. {TOO_LARGE}"
            )
        require_room(size, "arrays")
        self._spent = spent


def require_room(size: int, what: str) -> None:
    """Refuse a part of a mesh that needs more bytes than are free."""
    if size > _SMALL and size > (free := available_bytes()):
        raise NoRoomForMesh(
            f"has {what} that need over {gigabytes(size)} on rank 0, and {gigabytes(free)} is "
            f"free. {TOO_LARGE}"
        )
