import pytest
from dolfinx import mesh
from helpers import COMM, lagrange, square

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.memory import Room, available_bytes
from dolfinx_riesz.solvers.planning import Problem, typical_factor


def problem(size, dimension, ranks=1, free=20e9):
    entries = size * (7 if dimension == 2 else 15)
    return Problem(
        size, entries, *typical_factor(size, entries, dimension), ranks, Room(free, min(ranks, 64))
    )


@pytest.mark.parametrize(
    ("size", "dimension", "ranks", "free", "expected"),
    [
        (200_000, 2, 1, 20e9, "batched"),
        (66_000, 2, 64, 20e9, "batched"),
        (2_000_000, 2, 1, 20e9, "batched"),
        (2_000_000, 2, 1, 2e9, "iterative"),
        (6_000, 3, 1, 20e9, "batched"),
        (50_000, 3, 1, 20e9, "iterative"),
        (10_000_000, 2, 64, 40e9, "iterative"),
        (1_000_000, 3, 1, 200e9, "iterative"),
        (100_000, 3, 64, 200e9, "iterative"),
    ],
)
def test_auto_weighs_dimension_size_ranks_and_memory(size, dimension, ranks, free, expected):
    case = problem(size, dimension, ranks, free)
    assert case.best_solver("batched", dimension, 8, None) == expected


def test_fewer_groups_when_memory_is_short():
    assert problem(2_000_000, 2, 8, 100e9).groups("batched", 8) == 8
    assert 1 <= problem(2_000_000, 2, 8, 20e9).groups("batched", 8) < 8


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/step/memory.current": "100",
            "sys/fs/cgroup/job/memory.max": "9000",
            "sys/fs/cgroup/job/memory.current": "5000",
            "sys/fs/cgroup/job/memory.stat": "anon 3000\ninactive_file 1000",
        },
        {
            "proc/self/cgroup": "3:cpu:/x\n2:memory:/docker/abc",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "4000",
        },
    ],
)
def test_container_limits_count(tmp_path, files):
    for name, text in (files | {"proc/meminfo": "MemAvailable: 1000 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == 5000


@pytest.mark.parametrize(
    ("asked", "room"),
    [
        ("SLURM_MEM_PER_CPU=3", 12 - 2),
        ("SLURM_MEM_PER_NODE=5", 5 - 2),
        ("SLURM_MEM_PER_NODE=0", 64),
    ],
)
def test_a_slurm_allocation_counts_without_control_groups(tmp_path, monkeypatch, asked, room):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/meminfo").write_text("MemAvailable: 65536 kB")
    (tmp_path / "proc/self/status").write_text("RssAnon: 1024 kB")
    for setting in asked, "SLURM_CPUS_ON_NODE=4", "MPI_LOCALNRANKS=2":
        monkeypatch.setenv(*setting.split("="))
    assert available_bytes(tmp_path) == room * 2**20


def test_a_forced_direct_solve_that_cannot_fit_says_so(monkeypatch):
    monkeypatch.setattr("dolfinx_riesz._runtime.memory.available_bytes", lambda: 12e6)
    V = lagrange(mesh.create_unit_cube(COMM, 14, 14, 14))
    for solver in ("batched", "direct"):
        with pytest.raises(MemoryError, match=r'needs about .* GB.*solver="iterative"'):
            dr.RieszField(V, 0.25, method=dr.CIM(solver=solver))
    with dr.RieszField(V, 0.25) as field:
        assert field.info()["solver"] == "iterative"


def test_iteration_counts_stay_flat_under_refinement():
    counts = []
    for n in (48, 192):
        with dr.RieszField(lagrange(square(n)), 0.25, method=dr.CIM(solver="iterative")) as field:
            field.sample(1)
            counts.append(field.info()["iterations"][0])
    assert 0 < counts[1] <= 1.5 * counts[0]  # Without multigrid it would be four times as many.


@pytest.mark.serial
def test_log_view_shows_each_stage(run_mpi):
    program = """
import os
os.environ["PETSC_OPTIONS"] = "-log_view"
from helpers import *
import dolfinx_riesz as dr
dr.RieszField(lagrange(square(8)), 0.5).sample(1)
"""
    log = run_mpi(2, "-c", program).stdout
    for stage in ("Assemble", "Order", "Bounds", "Factor", "Noise", "Exchange", "Solve", "Output"):
        assert f"Riesz{stage}" in log
