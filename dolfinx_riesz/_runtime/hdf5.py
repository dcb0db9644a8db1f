"""Import h5py beside DOLFINx, when each has brought its own HDF5 library."""

import ctypes
import os
import sys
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
