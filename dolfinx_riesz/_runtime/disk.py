"""Write files so that a kill, a crash or a full disk leaves them whole, and check them."""

import errno
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import collective

# What the system answers when a part of a file is missing, or a damaged offset is followed.
_SIGNS_OF_DAMAGE = errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EINVAL, errno.EOVERFLOW


def flush(path: Path) -> None:
    """Force a file, or the files of a folder, to disk: network disks report errors only now."""
    for file in filter(Path.is_file, path.iterdir()) if path.is_dir() else [path]:
        descriptor = os.open(file, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` if the block succeeds."""
    staged = path.with_name(f"{path.name[:60]}.{secrets.token_hex(4)}.partial")
    try:
        with staged.open("xb") as file:
            yield file
        flush(staged)
        os.replace(staged, path)
    finally:
        with suppress(OSError):
            staged.unlink()


@contextmanager
def held_by_root[T](comm: MPI.Comm, manager: AbstractContextManager[T]) -> Iterator[T]:
    """Enter and leave `manager` on rank 0, and raise its errors on all ranks. Collective.

    The other ranks get None. The block may communicate, and must fail on all ranks or on none.
    """
    stack = ExitStack()
    try:
        with collective(comm):
            held = stack.enter_context(manager) if comm.rank == 0 else None
        yield cast(T, held)
        with collective(comm):
            stack.close()
    except BaseException as error:
        # Hand over the error, so that a file is not finished; and keep that error.
        with suppress(Exception):
            stack.__exit__(type(error), error, error.__traceback__)
        raise


def require_existing(path: Path) -> None:
    """Raise unless there is something at `path`."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the name and the working directory.")


@contextmanager
def reading(path: Path, writer: str, remedy: str) -> Iterator[None]:
    """Turn whatever a damaged or foreign file makes its reader raise into one clear error."""
    try:
        yield
    except Exception as error:
        if not is_damage(error):
            raise
        raise ValueError(
            f"{path} is damaged, or was not written by {writer} ({error}). {remedy}"
        ) from error


def is_damage(error: Exception) -> bool:
    """Whether a reader's error lies in the file, and not in a permission, a lock or the machine."""
    if isinstance(error, OSError) and error.errno:
        return error.errno in _SIGNS_OF_DAMAGE
    return not isinstance(error, ImportError | MemoryError | PermissionError)


def begins_like(path: Path, start: bytes) -> bool:
    """Whether a file begins with these bytes, or is cut short within them."""
    with path.open("rb") as file:
        return start.startswith(file.read(len(start)))


def require_known_format(path: Path, number: int, highest: int) -> None:
    """Raise if a later release wrote `path`, in a format whose `number` is above `highest`."""
    if number > highest:
        raise ValueError(
            f"{path} is in format {number}, and this release reads up to format {highest}. "
            "Upgrade dolfinx-riesz."
        )


def free_bytes(folder: Path) -> float:
    """The room on a folder's disk, or infinity if it does not tell. A quota may leave less."""
    with suppress(OSError):
        if (usage := shutil.disk_usage(folder)).total:
            return usage.free
    return math.inf


def require_room(folder: Path, size: int) -> None:
    """Raise OSError, with a cause for `cause_of`, unless so many bytes fit."""
    if size > (free := free_bytes(folder)):
        raise OSError(f"it needs {in_units(size)}, and only {in_units(free)} is free")


def stored_bytes(path: Path) -> int:
    """The size of a file, or of all that a folder holds."""
    size = 0
    for file in path.rglob("*") if path.is_dir() else [path]:
        with suppress(OSError):  # A run that is still going has removed it.
            size += file.stat().st_size if file.is_file() else 0
    return size


def in_units(size: float) -> str:
    """A size on disk for a message, such as "1.25 GB"."""
    for unit in "bytes", "kB", "MB", "GB":
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.2f} TB"


def cause_of(error: OSError) -> str:
    """The system's words for an error, without the name of a file that users do not know."""
    return os.strerror(error.errno) if error.errno else str(error)
