"""In a Slurm step of so many MiB: a field plans within them, and is not killed."""

import os
import sys

from mpi4py import MPI

from dolfinx import fem, mesh

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.memory import free_memory

comm, limit = MPI.COMM_WORLD, 2**20 * int(sys.argv[1])

rooms = {"Slurm's variables and control groups": free_memory(comm).node}
if sys.argv[2] == "task/cgroup":
    cpus = os.environ.pop("SLURM_CPUS_ON_NODE")
    rooms["control groups alone"] = free_memory(comm).node
    os.environ["SLURM_CPUS_ON_NODE"] = cpus
assert all(0.2 * limit < room < limit for room in rooms.values()), rooms

V = fem.functionspace(mesh.create_unit_square(comm, 400, 400), ("Lagrange", 1))
try:
    dr.RieszField(V, 0.25, method=dr.CIM(solver="batched"))
except MemoryError as error:
    refusal = str(error)
else:
    sys.exit("The factors should not have fitted.")
with dr.RieszField(V, 0.25) as field:
    assert sum(1 for _ in field.samples(16, seed=1)) == 16
    solver = field.info()["solver"]
assert solver == "iterative", solver
if comm.rank == 0:
    print(*(f"{room / 1e6:.0f} MB free by {how}" for how, room in rooms.items()), refusal, sep="\n")
