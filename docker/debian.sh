#!/bin/sh
# Install Debian 13's own DOLFINx and all else that the package needs. Further packages may follow.
set -eu
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
apt-get install -qq -y --no-install-recommends \
    python3-dolfinx-real python3-slepc4py-real python3-dev gcc openmpi-bin ca-certificates \
    python3-pip python3-setuptools python3-gmsh python3-h5py python3-matplotlib python3-lz4 \
    python3-numba python3-pyproj python3-scipy python3-shapely python3-tqdm \
    python3-openpyxl "$@"
apt-get clean
rm -rf /var/lib/apt/lists/*
