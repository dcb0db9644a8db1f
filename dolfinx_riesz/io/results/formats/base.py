"""The interface of a result format. Only `write` communicates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.disk import held_by_root
from dolfinx_riesz.io.domain import Domain
from dolfinx_riesz.io.results import staging
from dolfinx_riesz.io.results.nodes import MeshCounts, NodeOrder, WholeMesh

#: A sample's index, or the name of one of a prediction's fields.
type ArrayKey = int | str
#: Appends a sample or a field, given its key and its values at the nodes.
type AddSample = Callable[[ArrayKey, np.ndarray], object]


def keys_of(record: dict[str, Any]) -> Sequence[ArrayKey]:
    """Those of a result's arrays, in order."""
    if "fields" in record:
        return record["fields"]
    return range(record["start"], record["start"] + record["count"])


def array_count(record: dict[str, Any]) -> int:
    """How many there are."""
    return len(record["fields"]) if "fields" in record else record["count"]


class ResultFormat(ABC):
    """A way to store an ensemble, or the named fields of a prediction, with its record.

    The abstract methods define a format. The others have defaults that suit a single file
    which every installation can write and read.
    """

    @abstractmethod
    def write(
        self,
        path: Path,
        folder: Path,
        domain: Domain,
        V: fem.FunctionSpace,
        samples: Iterable[fem.Function],
        record: dict[str, Any],
        overwrite: bool,
    ) -> None:
        """Build the result in `folder`, and then move it to `path`. Collective."""

    @abstractmethod
    def read_record(self, path: Path) -> dict[str, Any]:
        """The record, unchecked."""

    @abstractmethod
    def read_arrays(self, path: Path, record: dict[str, Any]) -> tuple[np.ndarray, ...]:
        """The points, cells and values."""

    @abstractmethod
    def is_complete(self, path: Path, record: dict[str, Any]) -> bool:
        """Whether a result with a readable record has all its data. It may raise if not."""

    @abstractmethod
    def is_fragment(self, file: Path) -> bool:
        """Whether one of `files`, which gives no record, is damaged and began as ours do."""

    @abstractmethod
    def size(self, path: Path, counts: MeshCounts, record: dict[str, Any]) -> int:
        """The bytes that `write` needs. It errs low, so that no run is refused that would fit."""

    def is_available(self) -> bool:
        """Whether this installation can write the format."""
        return True

    def files(self, path: Path) -> list[Path]:
        """Everything that writing to `path` creates or replaces."""
        return [path]

    def check_writable(self, path: Path, name: str) -> None:
        """Raise ValueError if the format cannot store a field called `name` at `path`."""
        return

    def check_readable(self, path: Path) -> None:
        """Raise ValueError if the format's arrays must be read with another program."""
        return

    def salvage_record(self, path: Path) -> dict[str, Any] | None:
        """The record of a result that is cut short or lacks a file, where `read_record` fails."""
        return None

    def repair(self, path: Path, record: dict[str, Any]) -> bool:
        """Complete a result whose samples are all sound, and say whether that was possible."""
        return False

    def foreign_file(self, path: Path, record: dict[str, Any]) -> Path | None:
        """One of `files` that is no part of the result with this record, if there is any."""
        return None


class SerialFormat(ResultFormat):
    """A format that rank 0 writes alone. It holds the whole mesh, and one sample at a time."""

    @abstractmethod
    def writer(
        self, file: Path, mesh: WholeMesh, record: dict[str, Any]
    ) -> AbstractContextManager[AddSample]:
        """Write the mesh and the record to `file`, and yield the function that adds samples."""

    def publish(self, folder: Path, path: Path, mesh: WholeMesh, record: dict[str, Any]) -> None:
        """Move the finished file from `folder` to `path`."""
        staging.publish(folder / staging.DATA, path)

    def write(
        self,
        path: Path,
        folder: Path,
        domain: Domain,
        V: fem.FunctionSpace,
        samples: Iterable[fem.Function],
        record: dict[str, Any],
        overwrite: bool,
    ) -> None:
        """Gather each sample for the `writer`, and then `publish` the file. Collective."""
        comm, nodes = domain.mesh.comm, NodeOrder(domain, V)
        writer = self.writer(folder / staging.DATA, nodes.whole_mesh, record)
        with held_by_root(comm, writer) as add:
            for key, sample in zip(keys_of(record), samples, strict=True):
                values = nodes.values(sample)
                with collective(comm):
                    if comm.rank == 0:
                        add(key, values)
        with collective(comm):
            if comm.rank == 0:
                staging.check_still_free(folder, self.files(path), overwrite)
                self.publish(folder, path, nodes.whole_mesh, record)
