"""The memory that a Slurm job and control groups leave."""

import pytest

from dolfinx_riesz._runtime.memory import available_bytes

pytestmark = pytest.mark.serial

UNEQUAL_RANKS = """
import os
os.environ.update(SLURM_CPUS_ON_NODE="2", SLURM_MEM_PER_CPU="500")
from helpers import *
import dolfinx_riesz as dr
from dolfinx_riesz._runtime.allocation import held_bytes
from dolfinx_riesz._runtime.memory import free_memory
ballast = np.ones(60_000_000 if COMM.rank == 0 else 0)
held = COMM.allgather(held_bytes())
assert held[0] > 500 * 2**20 > 2 * held[1]
for comm, share in (COMM, 1), (MPI.COMM_SELF, 0.5):
    room = free_memory(comm).node
    assert abs(room - share * (1000 * 2**20 - sum(held))) < 2e7, (room, held)
    COMM.Barrier()
V = lagrange(mesh.create_unit_square(MPI.COMM_SELF, 12, 12))
with dr.RieszField(V, 0.5) as field, field.condition([(0.5, 0.5)], [1.0]):
    assert field.info()["solver"] == "batched"
"""


def test_slurm_limits_the_sum_of_unequal_ranks(run_mpi):
    run_mpi(2, "-c", UNEQUAL_RANKS)


def process(number, parent, name, kilobytes, children=""):
    return {
        f"proc/{number}/status": f"PPid: {parent}\nRssAnon: {kilobytes} kB",
        f"proc/{number}/comm": name,
        f"proc/{number}/task/{number}/children": children,
    }


def available_among(files, root):
    for name, text in (files | {"proc/meminfo": "MemAvailable: 4000000 kB"}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return available_bytes(root)


@pytest.fixture
def two_tasks(monkeypatch):
    for setting in "SLURM_MEM_PER_NODE=1600", "SLURM_CPUS_ON_NODE=2", "MPI_LOCALNRANKS=2":
        monkeypatch.setenv(*setting.split("="))


def test_a_steps_processes_count_and_other_jobs_do_not(tmp_path, two_tasks):
    files = process(1, 0, "init", 9, "2 7") | process(7, 1, "python", 900_000)
    files |= process(2, 1, "slurmstepd", 9, "3 4 99")  # The last has just ended.
    files |= process(3, 2, "sh", 1, "5") | process(4, 2, "python", 800_000)
    files |= process(5, 3, "python", 70_000) | process("self", 3, "python", 70_000)
    assert available_among(files, tmp_path) == 1600 * 2**20 - 1024 * 870_001


def test_a_hidden_rank_is_not_taken_for_as_large_as_this_one(tmp_path, two_tasks):
    files = process("self", 0, "python", 860_000)
    assert available_among(files, tmp_path) == 1600 * 2**20 - 1024 * 860_000 - 80e6


def group(folder, **files):
    return {f"sys/fs/cgroup/{folder}/memory.{name}": str(text) for name, text in files.items()}


CACHE = "active_file 1500\ninactive_file 500\nshmem 300"
TOTAL_CACHE = "active_file 1\ntotal_active_file 1500\ntotal_inactive_file 500"
GROUPS = {
    "both lists of cache": group("a/b", max=9000, high="max", current=6000, stat=CACHE),
    "high alone": group("a/b", max="max", high=9000, current=6000, stat=CACHE),
    "high above the group": group("a/b", max=8000, current=10)
    | group("a", max=20000, high=7000, current=2000),
    "first version": group("memory/a", limit_in_bytes=9000, usage_in_bytes=6000, stat=TOTAL_CACHE),
    "a limit out of sight": group(
        "memory", limit_in_bytes=2**63, usage_in_bytes=4000, stat="hierarchical_memory_limit 9000"
    ),
    "a group within a container's": group("memory/b", limit_in_bytes=9000, usage_in_bytes=4000)
    | {"proc/self/mountinfo": "30 20 0:9 /a /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory"},
    "mounted elsewhere": group("unified/a", max=9000, current=4000)
    | {"proc/self/mountinfo": "30 20 0:9 / /sys/fs/cgroup/unified rw shared:4 - cgroup2 none rw"},
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_room_in_control_groups(tmp_path, case):
    files = GROUPS[case] | {"proc/self/cgroup": "4:memory:/a/b\n3:cpu:/c\n0::/a/b"}
    assert available_among(files, tmp_path) == 5000
