"""Statistics as a NumPy archive, which rank 0 writes and reads one rank's share at a time."""

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import collective, on_root
from dolfinx_riesz._runtime.disk import (
    cause_of,
    held_by_root,
    reading,
    replacing,
    require_existing,
    require_known_format,
    require_room,
)
from dolfinx_riesz._runtime.slabs import Slabs
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.ensembles.fingerprints import Fingerprints

#: Raise it when a reader of the previous number would misread a file, and keep reading them all.
FORMAT_VERSION = 2
_KIND = "dolfinx_riesz.Statistics"


def save(
    comm: MPI.Comm,
    path: Path,
    record: dict[str, Any],
    keys: np.ndarray,
    table: np.ndarray,
    fingerprints: Fingerprints,
) -> None:
    """Write a table of `Moments`, whose rows `keys` name. Collective."""
    record = {"kind": _KIND, "format": FORMAT_VERSION, "version": __version__, **record}
    slabs = Slabs(comm, keys)
    small = {
        "record": np.array(json.dumps(record)),
        "fingerprints": fingerprints.values,
        "places": fingerprints.places,
    }
    columns = dict(zip(_columns(record), table.T, strict=True))
    size = 8 * sum(slabs.sizes) * (1 + len(columns)) + sum(a.nbytes for a in small.values())
    try:
        on_root(comm, lambda: require_room(path.parent, size))
        with held_by_root(comm, _new_archive(path, small)) as archive:
            for name, values in {"keys": keys, **columns}.items():
                _write_column(comm, archive, name, slabs, values)
    except OSError as error:
        raise OSError(
            f"Could not write {path} ({cause_of(error)}). An earlier file is untouched, and so are "
            "the statistics. Check the folder and its free space."
        ) from error


def load(
    comm: MPI.Comm, path: Path, keys_for: Callable[[dict[str, Any]], np.ndarray]
) -> tuple[dict[str, Any], np.ndarray, Fingerprints]:
    """The record, the table's rows for this rank's keys, and the fingerprints. Collective.

    `keys_for` gives the keys from the record, which holds the shape of an array.
    """
    other = f"{path} holds statistics of another space. Pass the same element on an equal mesh."
    with held_by_root(comm, _archive(path)) as archive:
        record, size, fingerprints = on_root(comm, lambda: _contents(archive, path))
        slabs = Slabs(comm, keys_for(record))

        def column(name: str, dtype: Any) -> np.ndarray:
            with _reading(path), held_by_root(comm, _array(archive, name)) as member:
                return slabs.read(lambda count: member.read(count), dtype)

        stored = column("keys", np.uint64) if size == sum(slabs.sizes) else None
        with collective(comm):
            if stored is None or not np.array_equal(stored, slabs.keys):
                raise ValueError(other)
        table = np.column_stack([column(name, float) for name in _columns(record)])
    return record, slabs.scatter(table), fingerprints


def _write_column(
    comm: MPI.Comm, archive: zipfile.ZipFile, name: str, slabs: Slabs, values: np.ndarray
) -> None:
    header = {"descr": values.dtype.str, "shape": (sum(slabs.sizes),)}
    with held_by_root(comm, _new_array(archive, name, header)) as member:
        slabs.write(slabs.collect(values), lambda data: member.write(data))


def _columns(record: dict[str, Any]) -> list[str]:
    above = [f"above_{i}" for i in range(len(record["thresholds"]))]
    return ["mean", "mean_imag", "squares", *above]


@contextmanager
def _new_archive(path: Path, arrays: dict[str, np.ndarray]) -> Iterator[zipfile.ZipFile]:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array)
        yield archive


@contextmanager
def _new_array(archive: zipfile.ZipFile, name: str, header: dict[str, Any]) -> Iterator[IO[bytes]]:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header | {"fortran_order": False})
        yield member


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    require_existing(path)
    with _reading(path):
        archive = zipfile.ZipFile(path)
    with archive:
        yield archive


def _contents(archive: zipfile.ZipFile, path: Path) -> tuple[dict[str, Any], int, Fingerprints]:
    """The record as the present format has it, the number of rows, and the fingerprints."""
    with _reading(path):
        record = json.loads(str(_whole_array(archive, "record")))
        if record["kind"] != _KIND:
            raise ValueError(f"it holds {record['kind']}")
        number = int(record["format"])
    require_known_format(path, number, FORMAT_VERSION)
    with _reading(path), _array(archive, "keys") as member:
        size = (archive.getinfo("keys.npy").file_size - member.tell()) // 8
        if number == 1:
            record |= {"samples": "Functions", "shape": None}
            return record, size, Fingerprints.of_none(record["count"])
        places, values = _whole_array(archive, "places"), _whole_array(archive, "fingerprints")
        return record, size, Fingerprints(record["count"], places, values)


def _whole_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member)


@contextmanager
def _array(archive: zipfile.ZipFile, name: str) -> Iterator[IO[bytes]]:
    """A member, at the start of its numbers. Reading to its end checks its CRC."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        np.lib.format.read_array_header_1_0(member)
        yield member


def _reading(path: Path) -> AbstractContextManager[None]:
    return reading(path, "Statistics.save", "Check the name, or copy it again.")
