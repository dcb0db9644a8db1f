"""Communicators are few: fields hold none, and PETSc's copy of a lasting one stays."""

from contextlib import suppress

from mpi4py import MPI

import pytest
from helpers import COMM, lagrange, square
from petsc4py import PETSc

import dolfinx_riesz as dr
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


def spare_communicators(most=5000):
    copies = []
    with suppress(MPI.Exception):
        while len(copies) < most:
            copies.append(MPI.COMM_SELF.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


def open_field(V, **options):
    return dr.MaternField(V, 1, 2, walls="open", **options)


@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="Only MPICH has few enough to count.")
@pytest.mark.parametrize(
    "build",
    [
        lambda V, _: open_field(V),
        lambda V, _: open_field(V, method=dr.Spectral("all")),
        lambda *spaces: dr.CoupledLevels([open_field(V) for V in spaces]),
    ],
)
def test_live_open_fields_hold_no_communicators(build):
    spaces = [lagrange(square(n)) for n in (4, 8)]
    live = [build(*spaces)]  # The first makes the lasting ones.
    before = spare_communicators()
    live += [build(*spaces) for _ in range(3)]
    assert before <= spare_communicators() < 5000
    for field in live:
        field.sample(1)
