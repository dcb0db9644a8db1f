#!/usr/bin/env bash
# Submit docker/lake.slurm to a one-node Slurm, and check memory planning and a cancelled job there.
set -euo pipefail

if [ "${1:-}" != node ]; then
  # shellcheck source=scripts/debian_root.sh
  . "$(dirname "$0")/debian_root.sh"
  make_stack
  # The node has only a loopback network, and makes its control groups below this shell's own.
  inside unshare --net --uts --cgroup timeout 1500 bash scripts/check_slurm.sh node
  exit
fi

fail() { echo "check_slurm: $*" >&2; tail -n 20 ./*.log ./*.out >&2; exit 1; }
rm -rf /tmp/slurm
mkdir -p /tmp/slurm/{state,spool} /run/munge
cd /tmp/slurm
ip link set lo up
ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, getaddrinfo tells Slurm there is no IPv4.
echo localhost >/proc/sys/kernel/hostname
if [ -d /sys/fs/cgroup/memory ]; then
  mount -t tmpfs tmpfs /sys/fs/cgroup
  for controller in memory cpuset cpuacct freezer devices; do
    mkdir "/sys/fs/cgroup/$controller"
    mount -t cgroup -o "$controller" cgroup "/sys/fs/cgroup/$controller"
  done
  cgroups=task/cgroup
else
  echo "This host has no memory controller of version 1, so Slurm will set no control groups."
  cgroups=task/none
fi

export SLURM_CONF=$PWD/slurm.conf
cat >slurm.conf <<EOF
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldLogFile=$PWD/controller.log
SlurmdLogFile=$PWD/node.log
ProctrackType=proctrack/linuxproc
TaskPlugin=$cgroups
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=all Nodes=localhost Default=YES State=UP
EOF
printf '%s\n' CgroupPlugin=cgroup/v1 ConstrainRAMSpace=yes >cgroup.conf
[ "$cgroups" = task/cgroup ] || echo CgroupPlugin=disabled >cgroup.conf
munged --force 2>/dev/null
slurmctld
slurmd
stop() {
  timeout 5 scontrol shutdown || true
  sleep 2
  find /sys/fs/cgroup/*/slurm_localhost -depth -type d -exec rmdir {} + 2>/dev/null || true
}
trap stop EXIT
timeout 30 sh -c 'until [ "$(sinfo -ho %t)" = idle ]; do sleep 1; done' || fail "no node came up."

echo "== The batch script, with each task in a user namespace as under Apptainer"
printf '%s\n' '. /project/docker/apptainer.sh' 'exec "$@"' >container.sh
export CONTAINER="unshare --user --map-current-user sh container.sh" DEMO=/project/demos/demo_lake.py
submit() { sbatch --quiet --wait --ntasks 2 --output "$1" /project/docker/lake.slurm "${@:2}"; }
submit lake.out --refine 0 --samples 8 --groups 1 || fail "the job failed."
grep -v '%|' lake.out
grep -q "on 2 of 2 rank" lake.out && [ -s lake_1_output/spread.png ] || fail "no result."

echo "== A plugin that leaves the tasks apart is noticed"
! MPI_PLUGIN=none submit apart.out || fail "the job went on."
grep "MPI did not join" apart.out || fail "the job did not say why it stopped."

echo "== Memory"
srun --mpi=pmix --ntasks 2 --mem-per-cpu 500M python /project/scripts/under_a_limit.py 1000 "$cgroups"
srun --mpi=pmix --ntasks 2 --mem 900M python /project/scripts/under_a_limit.py 900 "$cgroups"

echo "== A cancelled job goes on, on other ranks"
printf 'x,y\n0,0\n2,0\n2,1\n0,2\n' >plot.csv
sample=(dolfinx-riesz sample plot.csv --hurst 0.4 --count 3000 --quiet --resume --output)
job=$(sbatch --parsable --ntasks 2 --mem 2G --output cancelled.out \
  --wrap "srun --mpi=pmix ${sample[*]} x.npz")
until [ -n "$(find . -name samples -size +5M)" ]; do sleep 0.1; done
scancel "$job"
while [ -n "$(squeue -h)" ]; do sleep 0.5; done
cat cancelled.out
grep -q -- --resume cancelled.out && ! grep -q PETSC cancelled.out || fail "no word on resuming."
dolfinx-riesz info x.npz | grep '"samples"' || fail "nothing was kept."
srun --ntasks 1 --mem 2G "${sample[@]}" x.npz
srun --ntasks 1 --mem 2G "${sample[@]}" whole.npz
python -c 'import numpy as np
np.testing.assert_allclose(*(np.load(f)["values"] for f in ("x.npz", "whole.npz")), atol=1e-8)'
echo "check_slurm: passed"
