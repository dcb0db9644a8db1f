"""Arrays in HDF5 files, where XDMF and Exodus keep them."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.hdf5 import opened_hdf5
from dolfinx_riesz.io.meshes.limits import Allowance


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An HDF5 file for reading, or an error that says which file is at fault."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(opened_hdf5(path))
        except PermissionError:
            raise
        except OSError as error:
            raise ValueError(f"{path.name} is no whole HDF5 file: {error}") from None
        yield file


def slab_shape(dataset: Any, slab: tuple[slice, ...]) -> tuple[int, ...]:
    """The shape of a part of an HDF5 array, without reading it."""
    return np.broadcast_to(0, dataset.shape)[slab].shape


def read_dataset(dataset: Any, allowance: Allowance, slab: tuple[slice, ...] = ()) -> np.ndarray:
    """An HDF5 array or a part of it, unless that is too large."""
    allowance.spend(dataset.dtype.itemsize * math.prod(slab_shape(dataset, slab)))
    return np.asarray(dataset[slab])
