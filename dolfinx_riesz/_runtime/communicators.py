"""Communicators of our own, which outlive the meshes that they were copied from.

In parallel, a PETSc object that Python drops waits on its communicator for a collective call to
free it. If that were the mesh's communicator, it would go first and strand the object.
"""

from mpi4py import MPI

from petsc4py import PETSc

# By purpose, and by the members' ranks in the world. Every member has an entry, or none has.
_KEPT: dict[tuple[str, tuple[int, ...]], MPI.Comm] = {}
_SPLITS: dict[tuple[tuple[int, ...], int], MPI.Comm] = {}
_PINS: list[PETSc.IS] = []


def lasting(comm: MPI.Comm, purpose: str = "solvers") -> MPI.Comm:
    """The one copy of `comm` that all meshes on the same ranks share. Collective the first time."""
    if comm.size == 1:
        return MPI.COMM_SELF
    if (key := (purpose, _members(comm))) not in _KEPT:
        _KEPT[key] = _pinned(comm.Dup())
    return _KEPT[key]


def lasting_split(comm: MPI.Comm, count: int, group: int) -> MPI.Comm:
    """This rank's part of the one split of `comm` into `count` groups. Collective at first."""
    if count == 1:
        return lasting(comm)
    if (key := (_members(comm), count)) not in _SPLITS:
        _SPLITS[key] = _pinned(comm.Split(group, comm.rank))
    return _SPLITS[key]


def free_dropped(comm: MPI.Comm) -> None:
    """Free the solvers of fields on these ranks that were dropped without `destroy`. Collective."""
    if comm.size > 1:
        members = _members(comm)
        for each in [lasting(comm), *(c for (m, _), c in _SPLITS.items() if m == members)]:
            PETSc.garbage_cleanup(each)


def _pinned(comm: MPI.Comm) -> MPI.Comm:
    """Keep PETSc's own copy of `comm` alive. Collective.

    A rank frees that copy with its last object. If ranks differ in that, some would go on to make
    a new copy while the others use the old one, and all would hang.
    """
    _PINS.append(PETSc.IS().createStride(0, comm=comm))
    return comm


def _members(comm: MPI.Comm) -> tuple[int, ...]:
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = group.Translate_ranks(None, world)
    group.Free()
    world.Free()
    return tuple(ranks)
