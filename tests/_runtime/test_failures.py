"""A failure on one rank never leaves the others waiting, and dropped fields leak nothing."""

import pytest

pytestmark = pytest.mark.serial

START = """
from helpers import *
import dolfinx_riesz as dr
from dolfinx_riesz._runtime import failure
failure.PATIENCE = 2
V = lagrange(square(30))
def fail_on_one_rank(owner, name):
    def fail(*_):
        raise MemoryError("no room here")
    if COMM.rank == 1:
        setattr(owner, name, fail)
"""


def ends_the_job(run_mpi, program):
    program = "failure.PATIENCE = 0.1" + program  # The other rank never comes.
    with pytest.raises(AssertionError, match=r"Error: '?no room here") as stopped:
        run_mpi(2, "-c", START + program, timeout=100)
    assert "Ending the job" in str(stopped.value)


@pytest.mark.parametrize("others", ["field.sample(2, 99)", "pass"])
def test_a_users_error_on_one_rank_inside_with(run_mpi, others):
    program = f"""
with dr.RieszField(V, 0.5, method=dr.CIM(solver="direct", shift_groups=1)) as field:
    if COMM.rank == 1:
        raise KeyError("no room here")
    {others}
COMM.Barrier()
"""
    ends_the_job(run_mpi, program)


@pytest.mark.parametrize(
    ("solver", "owner", "name"),
    [
        ("direct", "solvers.ksp.KSPSolver", "solve"),
        ("iterative", "solvers.multigrid.kernels", "product"),
        ("batched", "solvers.batched.BatchedSolver", "enter"),
        ("batched", "fields.output.Output", "new"),
    ],
)
def test_memory_that_runs_out_between_two_messages(run_mpi, solver, owner, name):
    program = f"""
method = dr.CIM(solver="{solver}", shift_groups={2 if solver == "batched" else 1})
with dr.RieszField(V, 0.5, method=method) as field:
    fail_on_one_rank(dr.{owner}, "{name}")
    try:
        list(field.samples(3, 1))
    except MemoryError:
        pass
"""
    ends_the_job(run_mpi, program)


def test_errors_that_can_reach_all_ranks_do(run_mpi):
    program = """
method, caught = dr.CIM(solver="direct", shift_groups=1), 0
expected = gather(dr.RieszField(V, 0.5).sample(1))
for failing in ([0, 1], [1], []):
    try:
        with dr.RieszField(V, 0.5, method=method) as field:
            assert np.allclose(gather(field.sample(1)), expected)
            if COMM.rank in failing:
                raise KeyError
    except KeyError:
        caught += 1
field = dr.RieszField(V, 0.5, method=dr.CIM(shift_groups=2))
fail_on_one_rank(dr.solvers.batched.BatchedSolver, "solve")
try:
    field.sample(1)
except MemoryError:
    caught += 1
assert COMM.allgather(caught) == [2, 3]
"""
    run_mpi(2, "-c", START + program)


def test_spectral_on_some_ranks_only(run_mpi):
    program = """
comm = COMM.Split(COMM.rank // 2)
if COMM.rank < 2:
    field = dr.RieszField(lagrange(square(16, comm)), 0.5, method=dr.Spectral(4))
    assert abs(field.eigenpairs()[0][0] / np.pi**2 - 1) < 0.01
COMM.Barrier()
"""
    run_mpi(3, "-c", START + program, timeout=100)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_fields_that_are_dropped_with_their_meshes_leak_nothing(run_mpi, solver):
    program = f"""
import gc, resource
from petsc4py import PETSc
def round():
    method = dr.CIM(solver="{solver}", shift_groups=1)
    dr.RieszField(lagrange(square(100)), 0.5, method=method).sample(1)
    gc.collect()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
peaks = [round()]
gc.freeze()  # Later collections need not search the libraries' objects.
peaks += [round() for _ in range(13)]
assert peaks[-1] - peaks[3] < 24, peaks  # One field's solvers take that many megabytes.
"""
    run_mpi(2, "-c", START + program)


def test_a_kernel_that_cannot_be_saved_still_runs(tmp_path, run_mpi):
    (tmp_path / "program.py").write_text("""
import resource
from mpi4py import MPI
from dolfinx_riesz._runtime.jit import kernel
@kernel
def twice(x):
    return 2 * x
if MPI.COMM_WORLD.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))  # Writing now fails, as under a quota.
    twice(1)
assert MPI.COMM_WORLD.allgather(MPI.COMM_WORLD.rank) == [0, 1] and twice(4) == 8
""")
    run_mpi(2, "program.py", timeout=100)


def test_a_rank_without_forms_ends_the_job(run_mpi):
    program = """
v = ufl.TestFunction(V)
dr.Functionals.from_forms([ufl.conj(v) * ufl.dx] if COMM.rank == 0 else [])
"""
    with pytest.raises(AssertionError, match="forms is empty") as stopped:
        run_mpi(2, "-c", START + program, timeout=100)
    assert "Ending the job" in str(stopped.value)


def test_a_rank_that_calls_alone_says_what_it_waits_for(run_mpi):
    program = """
import time
from dolfinx_riesz._runtime import failure
field = dr.RieszField(V, 0.5)
dr.show_notices()
failure.LATE = 0.1
if COMM.rank == 1:
    time.sleep(2)
field.variance(samples=16)
"""
    printed = run_mpi(2, "-c", START + program).stderr
    assert printed.count("Field.variance has waited 0.1 seconds for the other ranks") == 1
