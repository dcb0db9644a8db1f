#!/bin/bash
# The lake demo on 64 ranks. Add your site's account and partition, then:
#   sbatch docker/lake.slurm [options for demo_lake.py]
#SBATCH --job-name=riesz-lake
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

# What runs a command in the image. CONTAINER="" takes the stack of your loaded modules instead.
read -ra container <<<"${CONTAINER-apptainer exec ${IMAGE:-dolfinx-riesz.sif}}"
demo=${DEMO:-/opt/dolfinx-riesz/demos/demo_lake.py}

# Open MPI speaks pmix, and MPICH and its relatives pmi2. The official image has MPICH up to DOLFINx
# 0.11 and Open MPI after it, so ask the stack. `srun --mpi=list` shows what the site offers.
plugin=${MPI_PLUGIN:-$("${container[@]}" python3 -c '
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print("pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2")')}
launch=(srun "--mpi=$plugin" --kill-on-bad-exit "${container[@]}")

# Rank 0 compiles each form and the others load it, so all nodes must see one cache.
export XDG_CACHE_HOME=$PWD/.cache
export APPTAINERENV_XDG_CACHE_HOME=$XDG_CACHE_HOME APPTAINERENV_NUMBA_CACHE_DIR=$PWD/.cache/numba
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
mkdir -p "$XDG_CACHE_HOME"

# With the wrong plugin, every task would run the whole demo alone and write the same files.
# `info` also passes a large message between the tasks, which a container can break.
report=$("${launch[@]}" dolfinx-riesz info)
echo "$report"
if ! grep -Eq "^ranks +$SLURM_NTASKS on" <<<"$report"; then
    echo "MPI did not join the $SLURM_NTASKS tasks with $plugin. Set MPI_PLUGIN to another." >&2
    exit 1
fi

"${launch[@]}" python3 "$demo" \
    --refine 2 --samples 256 --output "lake_${SLURM_JOB_ID}_output" "$@"
