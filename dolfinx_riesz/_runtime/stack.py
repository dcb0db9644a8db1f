"""Load the native libraries in an order that works: MPI, DOLFINx, SLEPc and h5py."""

import os
import sys
from contextlib import suppress

from dolfinx_riesz._runtime.hdf5 import import_h5py

# PETSc reports a scheduler's SIGTERM as a crash, from the moment that it loads. The command has
# its own way to end, and Python imports this package before any of the command's code runs.
_program = os.path.basename(sys.argv[0]) if sys.argv else ""
if _program == "dolfinx-riesz" or (_program == "-m" and "dolfinx_riesz" in sys.orig_argv):
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ModuleNotFoundError as error:
    raise ImportError(
        f"dolfinx_riesz needs DOLFINx, and '{error.name}' is not installed. Either take the "
        "prebuilt stack (Linux x86-64) with `pip install '.[binary]'` in the dolfinx_riesz source "
        "folder, or install DOLFINx with conda, Spack or Docker and run `pip install '.[fenicsx]'` "
        "in that environment."
    ) from error

if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 9):
    raise ImportError(
        f"dolfinx_riesz needs DOLFINx 0.9 to 0.11, but {dolfinx.__version__} is installed. Upgrade "
        "it, or install the [binary] extra in a new virtual environment."
    )

# SLEPc starts on all ranks of the job at once, but a field may live on only some of them.
with suppress(ImportError):
    from slepc4py import SLEPc  # noqa: F401

# DOLFINx's HDF5 can become global later, and the user's own `import h5py` would then fail.
with suppress(ImportError):
    import_h5py()
