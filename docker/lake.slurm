#!/bin/bash
# The lake demo on 64 ranks. Add your site's account and partition, then:
#   sbatch docker/lake.slurm [options for demo_lake.py]
#SBATCH --job-name=riesz-lake
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

image=${IMAGE:-dolfinx-riesz.sif}
# The image's MPICH speaks PMI, not PMIx. `srun --mpi=list` shows what the site offers.
launch=(srun "--mpi=${MPI_PLUGIN:-pmi2}" --kill-on-bad-exit)

# Rank 0 compiles each form and the others load it, so all nodes must see one cache.
export XDG_CACHE_HOME=$PWD/.cache
mkdir -p "$XDG_CACHE_HOME"

# With the wrong plugin, every task would run the whole demo alone and write the same files.
report=$("${launch[@]}" apptainer exec "$image" dolfinx-riesz info)
echo "$report"
if ! grep -Eq "^ranks +$SLURM_NTASKS on" <<<"$report"; then
    echo "MPI did not join the $SLURM_NTASKS tasks. Set MPI_PLUGIN to another plugin." >&2
    exit 1
fi

"${launch[@]}" apptainer run "$image" \
    --refine 2 --samples 256 --output "lake_${SLURM_JOB_ID}_output" "$@"
