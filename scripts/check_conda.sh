#!/usr/bin/env bash
# Run the tests on conda-forge's DOLFINx 0.10, and compare its samples with .venv's.
set -euo pipefail
cd "$(dirname "$0")/.."
stack=$PWD/.venv-conda

if ! command -v micromamba >/dev/null; then
    echo "check_conda: micromamba is missing. Install it and put it on the PATH." >&2
    exit 1
fi
[[ -d $stack ]] || micromamba create --quiet --yes --prefix "$stack" --channel conda-forge \
    python=3.12 fenics-dolfinx=0.10 mpich 'petsc=*=real*' pip
.venv/bin/python scripts/compare_stacks.py record "$stack/wheel.npz"

# Two versions of numba would overwrite each other's kernels beside the source.
inside() {
    env -u PYTHONPATH NUMBA_CACHE_DIR="$stack/kernels" micromamba run --prefix "$stack" "$@" </dev/null
}
inside pip install --quiet --editable '.[fenicsx,gmsh,test]'
inside dolfinx-riesz info
for ranks in 1 3; do
    inside timeout 900 mpirun -n "$ranks" python scripts/compare_stacks.py compare "$stack/wheel.npz"
done
inside timeout 2400 python -m pytest -q -n 2 --dist worksteal
# MPICH 4 spins while it waits, so a third rank on two cores would make the tests time out.
inside timeout 2400 mpirun -n 2 python -m pytest -q
