"""The last resort for an error that cannot reach the other ranks: print it and end the job.

A rank that fails between two messages cannot tell the others, which wait for the second. So it
waits in turn, on a communicator that carries nothing else, to see whether they all failed too.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import progress
from dolfinx_riesz._runtime.communicators import lasting

#: Seconds that a failed rank gives the others to fail as well.
PATIENCE = 15.0
#: Seconds that a rank waits for the others to begin a call, before it says so.
LATE = 20.0
_ATTRIBUTES_TOWARDS_COMM = "_comm", "function_space", "mesh", "comm"
_MARK = "raised_inside_a_field"  # on an error that other ranks may not share
# Reductions that a failed rank has begun. Their buffers must stay until the others join in.
_PENDING: list[tuple[MPI.Request, np.ndarray]] = []


@contextmanager
def together(comm: MPI.Comm, call: str | None = None) -> Iterator[None]:
    """Let an error leave a block that communicates only if it does so on every rank. Collective.

    `call` names the block to a user, who gets a notice if the other ranks are long in coming.
    """
    if comm.size == 1:
        yield
        return
    _meet(comm, call)  # so that a late rank is not taken for one that has not failed
    failure_comm = lasting(comm, "failures")
    try:
        yield
    except Exception:
        if not _all_arrive(failure_comm):
            with suppress(Exception):
                traceback.print_exc()
            _abort()
        raise


def guarded[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run a collective public call `together`, on the ranks of the first argument that has any."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        ranks = (_ranks_of(argument) for argument in (*args, *kwargs.values()))
        comm = next((comm for comm in ranks if comm is not None), MPI.COMM_SELF)
        with together(comm, function.__qualname__.removesuffix(".__init__")):
            return function(*args, **kwargs)

    return call


def all_succeeded(comm: MPI.Comm, error: BaseException | None) -> bool:
    """Whether every rank left a block of the user's without an error. Collective.

    A rank with an error does not wait, as the others may never come. If the user does not catch
    it, and the others do not fail too, it ends the job.
    """
    if comm.size == 1:
        return True
    fine = np.array([error is None], np.int32)
    request = lasting(comm, "exits").Iallreduce(MPI.IN_PLACE, fine, MPI.MIN)
    if error is None:
        request.Wait()
        return bool(fine[0])
    _PENDING[:] = [*(entry for entry in _PENDING if not entry[0].Test()), (request, fine)]
    end_job_if_uncaught(error, lasting(comm, "failures"))
    return False


def end_job_if_uncaught(error: BaseException, failure_comm: MPI.Comm | None = None) -> None:
    """Mark an error that other ranks may not share. Not collective.

    If it ends this process, it ends the job too, unless all ranks of `failure_comm` fail as well.
    """
    if MPI.COMM_WORLD.size > 1:
        if not isinstance(hook := sys.excepthook, _Hook):
            hook = sys.excepthook = _Hook(sys.excepthook)
        vars(error)[_MARK], hook.failure_comm = True, failure_comm


def prepare_exit(comm: MPI.Comm) -> None:
    """Make what `all_succeeded` needs, while all ranks are still here. Collective."""
    for purpose in ("exits", "failures"):
        lasting(comm, purpose)


class _Hook:
    """Prints an uncaught error as before, and then makes sure that no rank is left waiting."""

    def __init__(self, previous: Callable[..., Any]) -> None:
        self._previous = previous
        self.failure_comm: MPI.Comm | None = None

    def __call__(self, kind: Any, error: BaseException, trace: Any) -> None:
        self._previous(kind, error, trace)
        cause: BaseException | None = error
        while cause is not None and _MARK not in vars(cause):
            cause = cause.__context__
        if cause is not None and (self.failure_comm is None or not _all_arrive(self.failure_comm)):
            _abort()


def _ranks_of(value: Any) -> MPI.Comm | None:
    """The communicator of a field, Function, space or mesh, or of the first in a list."""
    if isinstance(value, list | tuple) and len(value) and not hasattr(value, "mesh"):
        value = value[0]
    for name in _ATTRIBUTES_TOWARDS_COMM:
        value = getattr(value, name, value)
    return value if isinstance(value, MPI.Comm) and value != MPI.COMM_NULL else None


def _meet(comm: MPI.Comm, call: str | None) -> None:
    """A barrier. A rank cannot tell others that are slow from others that will never come."""
    if call is None:
        comm.Barrier()
        return
    request, deadline = comm.Ibarrier(), time.monotonic() + LATE
    while not request.Test():
        if time.monotonic() > deadline:
            progress.notice_once(
                f"{call} has waited {LATE:g} seconds for the other ranks. Every rank of "
                "the mesh must call it, so it waits for ever under `if rank == 0`."
            )
            request.Wait()


def _all_arrive(failure_comm: MPI.Comm) -> bool:
    request, deadline = failure_comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-4)
    return True


def _abort() -> NoReturn:
    with suppress(Exception):
        print(
            f"dolfinx_riesz: rank {MPI.COMM_WORLD.rank} failed with the error above, which cannot "
            "reach the ranks that wait for it. Ending the job.",
            file=sys.stderr,
            flush=True,
        )
        sys.stdout.flush()
        time.sleep(0.5)  # for the launcher to pass the lines on
    MPI.COMM_WORLD.Abort(1)
