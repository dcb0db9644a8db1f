"""Build a result in a folder beside its target, and move it into place only once it is whole."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import collective, on_root
from dolfinx_riesz._runtime.disk import cause_of, flush, in_units, stored_bytes

DATA = "data"  # the staged file's name, without a suffix that a viewer would take for a result
RECORD_IN_FOLDER = "dolfinx_riesz.json"  # A VTX result is a folder.


def check_target(path: Path, overwrite: bool) -> None:
    """Raise unless `path` may be written. Does not communicate."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"The folder {path.parent} is not writable. Choose another.")
    if path.is_dir() and not any((path / name).exists() for name in ("md.idx", RECORD_IN_FOLDER)):
        raise IsADirectoryError(f"{path} is a folder and not a result. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists. {advice_on_replacing(path)}")


def advice_on_replacing(*files: Path) -> str:
    """The two ways to go on where `files` are in the way, and what the second costs."""
    size = in_units(sum(map(stored_bytes, files)))
    return f"Choose another name, or replace it with --overwrite, which discards its {size}."


@contextmanager
def staging(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A new folder beside `path`, removed afterwards. Collective."""
    folder = None
    try:
        with reworded(path):
            folder = on_root(comm, lambda: new_folder(path))
            yield folder
    except FileExistsError:
        folder = None  # It holds a finished result, and the message says so.
        raise
    finally:
        if folder is not None and comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def reworded(path: Path) -> Iterator[None]:
    """Make an OSError in the block name `path`, since users do not know the folder."""
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        is_forbidden = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
        remedy = "Check the permissions" if is_forbidden else "Free some space"
        clearer = OSError(
            f"Could not write {path} ({cause_of(error)}). Earlier results are untouched. {remedy} "
            "or choose another folder."
        )
        for note in getattr(error, "__notes__", []):
            clearer.add_note(note)
        raise clearer from error


def new_folder(path: Path) -> Path:
    """An empty folder beside `path`."""
    return path.with_name(
        Path(tempfile.mkdtemp(".partial", f"{path.name[:60]}.", path.parent)).name
    )


def check_still_free(folder: Path, paths: list[Path], overwrite: bool) -> None:
    """Raise if another run has taken one of `paths` since this one began."""
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(
                f"{path} appeared during this run and was left alone. This run's result is in "
                f"{folder}."
            )


def publish(staged: Path, path: Path) -> None:
    """Move a finished file or folder to `path`."""
    flush(staged)
    if not (staged.is_dir() and os.path.lexists(path)):
        os.replace(staged, path)
        return
    # A folder cannot replace another in one step. A kill between the two leaves both whole.
    earlier = staged.with_name("earlier")
    os.replace(path, earlier)
    try:
        os.replace(staged, path)
    except BaseException:
        os.replace(earlier, path)
        raise


def publish_from_root(comm: MPI.Comm, folder: Path, path: Path, overwrite: bool) -> None:
    """Have rank 0 move the folder's `DATA` to `path`. Collective."""
    with collective(comm):
        if comm.rank == 0:
            check_still_free(folder, [path], overwrite)
            publish(folder / DATA, path)
