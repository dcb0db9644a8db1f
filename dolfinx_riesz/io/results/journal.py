"""Keep each sample on disk as it is drawn, so that a run that is stopped can go on.

A half-written HDF5 or ADIOS2 file may be beyond repair, so the samples go into a file that only
grows, and the result is made from that at the end.
"""

import fcntl
import glob
import json
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx_riesz._runtime.disk import replacing
from dolfinx_riesz.io.results import staging

#: Raise it when a reader of the previous number would misread a folder, and keep reading them all.
FORMAT_VERSION = 1
_RUN, _SAMPLES = "run.json", "samples"
_CHECK_BYTES = 4  # of the CRC-32 that follows each sample
_SYNC_SECONDS = 10  # what a crash of the machine may cost
_LOCK_SECONDS = 3  # for the processes of a killed run to go


class UnfinishedRun(NamedTuple):
    """The folder of a run that has not finished. No method communicates."""

    folder: Path
    target: str  #: The name of the result.
    nodes: int
    record: dict[str, Any]

    @property
    def stored(self) -> int:
        """The number of samples in the folder, going by its size."""
        with suppress(FileNotFoundError):
            return (self.folder / _SAMPLES).stat().st_size // sample_bytes(self.nodes)
        return 0

    @property
    def is_running(self) -> bool:
        """Whether a process is still writing it, if the disk can tell."""
        with suppress(OSError), (self.folder / _SAMPLES).open("r+b") as file:
            return not _lock(file.fileno())
        return False

    def remove(self) -> None:
        """Delete it. Until the last step it can still be found."""
        with suppress(OSError):
            clear_staged(self)
            (self.folder / _SAMPLES).unlink()
        shutil.rmtree(self.folder, ignore_errors=True)


def sample_bytes(nodes: int) -> int:
    """What one sample takes in the journal."""
    return 8 * nodes + _CHECK_BYTES


def begin(path: Path, nodes: int, record: dict[str, Any]) -> UnfinishedRun:
    """A new folder beside the result `path`."""
    unfinished = UnfinishedRun(staging.new_folder(path), path.name, nodes, record)
    run = {"format": FORMAT_VERSION, "target": path.name, "nodes": nodes, "record": record}
    try:
        with replacing(unfinished.folder / _RUN) as file:
            file.write(json.dumps(run).encode())
    except OSError:
        unfinished.remove()
        raise
    return unfinished


def in_folder(folder: Path) -> UnfinishedRun | None:
    """The run in `folder`, or None if it holds none."""
    try:
        run = json.loads((folder / _RUN).read_bytes())
        if run["format"] <= FORMAT_VERSION:
            return UnfinishedRun(folder, run["target"], run["nodes"], run["record"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    raise ValueError(f"{folder} was written by a later release. Upgrade dolfinx-riesz.")


def beside(path: Path) -> list[UnfinishedRun]:
    """The unfinished runs for the result `path`, the furthest first."""
    found = map(in_folder, _folders(path))
    return sorted((p for p in found if p and p.target == path.name), key=lambda p: -p.stored)


def unreadable(path: Path) -> list[Path]:
    """The folders beside `path` that hold samples, but do not say of which run."""
    return [f for f in _folders(path) if os.path.exists(f / _SAMPLES) and not in_folder(f)]


def remove_empty(path: Path) -> None:
    """Delete the folders of runs for `path` that were killed before they wrote anything."""
    for folder in _folders(path):
        with suppress(OSError):
            if all(entry.name.startswith(f"{_RUN}.") for entry in folder.iterdir()):
                shutil.rmtree(folder)


class SampleFile:
    """The samples of an `UnfinishedRun`, each passed in any number of pieces.

    Attributes:
        count: The number of whole samples.
    """

    def __init__(self, file: Any, nodes: int) -> None:
        self._file, self._size = file, 8 * nodes
        self._check, self._synced = 0, time.monotonic()
        self.count = 0
        while self._next_is_intact():
            self.count += 1
        file.truncate(file.seek(self.count * (self._size + _CHECK_BYTES)))

    def write(self, data: bytes) -> None:
        """Add to the sample under way."""
        self._check = zlib.crc32(data, self._check)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def end_sample(self) -> None:
        """Mark it as whole."""
        self.write(self._check.to_bytes(_CHECK_BYTES, "little"))
        self._check, self.count = 0, self.count + 1
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            self.sync()

    def sync(self) -> None:
        """Force the samples to disk."""
        os.fsync(self._file.fileno())
        self._synced = time.monotonic()

    def go_to(self, number: int) -> None:
        """Make `read` start at a sample."""
        self._file.seek(number * (self._size + _CHECK_BYTES))

    def read(self, size: int) -> bytes:
        """The next bytes, fewer only at the end of the file."""
        pieces = []
        while size and (piece := self._file.read(size)):
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def _next_is_intact(self) -> bool:
        check = 0
        for start in range(0, self._size, 2**24):
            check = zlib.crc32(self.read(min(2**24, self._size - start)), check)
        return self.read(_CHECK_BYTES) == check.to_bytes(_CHECK_BYTES, "little") and (
            self._file.tell() == (self.count + 1) * (self._size + _CHECK_BYTES)
        )


@contextmanager
def opened(unfinished: UnfinishedRun) -> Iterator[SampleFile]:
    """Take over a run: drop a torn or damaged sample and all that follow, and a staged result."""
    path = unfinished.folder / _SAMPLES
    path.touch()
    with path.open("r+b", buffering=0) as file:
        deadline = time.monotonic() + _LOCK_SECONDS
        while not _lock(file.fileno()):
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"Another process is still writing {unfinished.folder}. "
                    "Wait for it, or stop it."
                )
            time.sleep(0.1)
        clear_staged(unfinished)
        yield SampleFile(file, unfinished.nodes)


def clear_staged(unfinished: UnfinishedRun) -> None:
    """Free the space of a result that was not finished."""
    for entry in unfinished.folder.iterdir():
        if entry.is_dir():
            shutil.rmtree(entry)
        elif entry.name not in (_RUN, _SAMPLES):
            entry.unlink()


def _folders(path: Path) -> Iterator[Path]:
    return path.parent.glob(f"{glob.escape(path.name[:60])}.*.partial")


def _lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # Some cluster disks have no locks.
        pass
    return True
