# shellcheck shell=sh
# The environment of each task in the Apptainer image.

# The image is read-only. This script does not see the host's XDG_CACHE_HOME: to choose another
# folder, set APPTAINERENV_XDG_CACHE_HOME and APPTAINERENV_NUMBA_CACHE_DIR there.
export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$HOME/.cache/dolfinx-riesz-image}"
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$XDG_CACHE_HOME/numba}"
export MPLCONFIGDIR="$XDG_CACHE_HOME/matplotlib"

# Unprivileged, each task has a user namespace of its own, and may not read another's memory. MPI
# does that for messages from a few kB, unless told to copy them through shared memory.
export MPIR_CVAR_CH4_CMA_ENABLE=0
export OMPI_MCA_smsc=^cma
export UCX_POSIX_USE_PROC_LINK=n

# The home folder's own Python packages are not meant for the image.
export PYTHONNOUSERSITE=1
export OMP_NUM_THREADS=1
export OPENBLAS_NUM_THREADS=1
