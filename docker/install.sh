#!/bin/sh
# Install the package from the folder $1, beside the DOLFINx that python3 finds or else Debian's.
set -eu
source=${1:?usage: install.sh SOURCE_FOLDER}

python3 -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null || sh "$source/docker/debian.sh"

# A base image may keep its packages in the system's Python.
export PIP_BREAK_SYSTEM_PACKAGES=1 PIP_NO_CACHE_DIR=1

# The base's DOLFINx, petsc4py and mpi4py were compiled against its NumPy.
numpy=$(python3 -c 'import numpy; print(numpy.__version__)')
python3 "$source/docker/install_package.py" "${source}[gis]" "numpy==$numpy"

# The official image builds gmsh from source, and pip may not know of that copy.
python3 -c 'import gmsh' 2>/dev/null || python3 -m pip install gmsh
rm -rf "$source/build" "$source"/*.egg-info "$source/dolfinx_riesz"

python3 "$source/docker/compile_kernels.py"
chmod -R a+rX "$source"
python3 -m dolfinx_riesz info
