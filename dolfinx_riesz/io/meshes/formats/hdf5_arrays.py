"""Arrays in HDF5 files, where XDMF and Exodus keep them."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.hdf5 import import_h5py
from dolfinx_riesz.io.meshes.raw import MAX_VALUES, UnusableMesh


def open_hdf5(path: Path) -> Any:
    """An HDF5 file for reading, or an error that says which file is at fault."""
    try:
        return import_h5py().File(path, "r", locking=False)
    except PermissionError:
        raise
    except OSError as error:
        raise ValueError(f"{path.name} is no whole HDF5 file: {error}") from None


def read_dataset(dataset: Any, slab: tuple[slice, ...] = ()) -> np.ndarray:
    """An HDF5 array or a part of it, unless that is too large."""
    if np.broadcast_to(0, dataset.shape)[slab].size > MAX_VALUES:
        raise UnusableMesh(
            f"has an array of over {MAX_VALUES:,} values. Read it with dolfinx.io.XDMFFile."
        )
    return np.asarray(dataset[slab])
