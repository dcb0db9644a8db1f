"""PETSc's copy of a lasting communicator does not depend on when each rank frees its objects."""

from helpers import COMM
from petsc4py import PETSc

from dolfinx_riesz._runtime.communicators import lasting


def test_ranks_that_free_their_last_object_at_different_times_still_meet():
    comm = lasting(COMM, "a test")
    first = PETSc.IS().createStride(0, comm=comm)
    if COMM.rank > 0:
        first.destroy()
    second = PETSc.Vec().createMPI((1, None), comm=comm)
    assert second.getSize() == COMM.size
    first.destroy()
    second.destroy()
