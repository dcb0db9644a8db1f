"""Make every rank reach the same verdict, so that an error never becomes a hang."""

import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import blake2b
from pathlib import Path
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from dolfinx_riesz._runtime.communicators import lasting

#: What this rank has sent through `exchange`, which PETSc's log cannot see.
TRAFFIC: Counter[str] = Counter()

_RECORDS: list[list[str]] = []  # of the open blocks of `recorded_warnings`


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any, the lowest rank's error first.

    Collective. The block itself must not communicate: a rank that has failed would not take part.
    Where it does so within groups of ranks, put each group's part in `failure.together`.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = np.array(comm.size if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if first == comm.rank else None, root=int(first))
    if failure is not None and first == comm.rank and type(failure) is type(shared):
        raise failure  # with its traceback
    raise shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give its result, or its error, to every rank. Collective."""
    with collective(comm):
        result = task() if comm.rank == 0 else None
    return bulky(comm).bcast(result)


def bulky(comm: MPI.Comm) -> MPI.Comm:
    """`comm` for pickled messages that may pass 2 GiB, where a count of bytes would overflow."""
    return comm if comm.size == 1 else pkl5.Intracomm(lasting(comm, "bulk"))


def require_same(comm: MPI.Comm, remedy: str = "", /, **values: Any) -> None:
    """Raise ValueError on every rank unless each of `values` is equal on all ranks. Collective.

    Arrays are compared by content and anything else by its `repr`.
    """
    if comm.size == 1:
        return
    mine = {name: _fingerprint(value) for name, value in values.items()}
    digest = int.from_bytes(blake2b(repr(mine).encode(), digest_size=7).digest())
    if total(comm, [digest, -digest], MPI.MAX).sum() == 0:
        return
    roots = comm.bcast(mine)
    with collective(comm):
        for name, text in mine.items():
            if text != roots.get(name):
                raise ValueError(
                    f"{name} differs between ranks: {roots.get(name)} on rank 0, {text} on rank "
                    f"{comm.rank}. {remedy or 'Pass the same value on every rank.'}"
                )


def _fingerprint(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    if value.size <= 6:
        return repr(value.tolist())
    digest = blake2b(value.tobytes(), digest_size=8).hexdigest()
    return f"an array of shape {value.shape} and checksum {digest}"


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array or a number over the ranks and give all of them the result. Collective."""
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def sum_on_root(comm: MPI.Comm, matrix: np.ndarray) -> np.ndarray:
    """The sum of a C-ordered matrix: in place on rank 0, and empty on the others. Collective."""
    if comm.rank == 0:
        comm.Reduce(MPI.IN_PLACE, matrix)
        return matrix
    comm.Reduce(matrix, None)
    return np.empty((0, 0))


def extremes(comm: MPI.Comm, values: Any) -> tuple[Any, Any]:
    """The least and greatest of all ranks' values, column by column. Collective."""
    values = np.array(values, float, copy=None, ndmin=1)
    ends = [-values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)]
    lowest, highest = total(comm, ends, MPI.MAX)
    return -lowest, highest


def exchange(
    comm: MPI.Comm, sent: np.ndarray, to: np.ndarray, received: np.ndarray, origin: np.ndarray
) -> None:
    """Move rows between C-ordered arrays. Collective.

    `to` and `origin` each hold the number of rows for every rank, and then their first row.
    """
    width = int(np.prod(sent.shape[1:]))
    comm.Alltoallv([sent, tuple(to * width)], [received, tuple(origin * width)])
    others = np.delete(to[0], comm.rank)
    TRAFFIC["messages"] += int(np.count_nonzero(others))
    TRAFFIC["bytes"] += int(others.sum()) * width * sent.itemsize


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The messages of `warn` within the block, which are shown as usual. Not collective."""
    _RECORDS.append(messages := list[str]())
    try:
        yield messages
    finally:
        _RECORDS.pop()


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn at the user's line: on every rank, so that `-W error` is safe, but printed once."""
    for messages in _RECORDS:
        messages.append(message)
    original = warnings.formatwarning
    if comm.rank != 0:
        warnings.formatwarning = lambda *_, **__: ""
    try:
        warnings.warn(message, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parents[1]),))
    finally:
        warnings.formatwarning = original
