"""Import h5py beside DOLFINx, which may bring its own HDF5, and read files that are in use."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


def import_h5py() -> Any:
    """The h5py module, bound to the HDF5 that it was built with."""
    flags = sys.getdlopenflags()
    # Some builds make their HDF5 symbols global, and h5py would call those in place of its own.
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import h5py
    finally:
        sys.setdlopenflags(flags)
    return h5py


@contextmanager
def opened_hdf5(path: Path) -> Iterator[Any]:
    """An h5py file for reading, though this process or another may have it open."""
    with ExitStack() as stack:
        yield stack.enter_context(_open(path, stack))


def _open(path: Path, stack: ExitStack) -> Any:
    h5py = import_h5py()
    # Without a lock, other processes and disks that have none are no hindrance. But within one
    # process HDF5 shares an open file, and only under the settings that it was opened with.
    for locking in False, None, True, "best-effort":
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                break
    # With a Python file HDF5 shares nothing and heeds no writer's mark, and an error in opening it
    # is the system's own.
    return h5py.File(stack.enter_context(path.open("rb")), "r")
