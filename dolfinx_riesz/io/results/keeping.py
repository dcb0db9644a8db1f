"""Move samples between the ranks and a run's journal, in the order of the input's nodes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, on_root, total
from dolfinx_riesz._runtime.disk import held_by_root
from dolfinx_riesz._runtime.slabs import Slabs
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.io.results import journal, staging
from dolfinx_riesz.io.results.nodes import node_dofs


class KeptSamples:
    """The samples that a run has drawn so far. Construction and all methods are collective.

    Only rank 0 touches the disk, and it holds one rank's share of a sample at a time.

    Attributes:
        folder: Where they are.
        count: How many there are.
    """

    def __init__(self, V: fem.FunctionSpace, folder: Path, file: journal.SampleFile) -> None:
        self._V, self._comm, self._file = V, V.mesh.comm, file
        self.folder = folder
        self.count: int = on_root(self._comm, lambda: file.count)
        nodes = V.mesh.geometry.index_map()
        self._dofs, self._owned = node_dofs(V), nodes.size_local
        self._halo = Halo(self._comm, nodes.size_local, nodes.ghosts)
        numbers = V.mesh.geometry.input_global_indices[: self._owned]
        limit = total(self._comm, numbers.max(initial=0) + 1, MPI.MAX)
        self._slabs = Slabs(self._comm, numbers, int(limit))

    def add(self, sample: fem.Function) -> None:
        """Append one."""
        values = sample.x.array[self._dofs[: self._owned]].real.astype("<f8")
        self._slabs.write(self._slabs.collect(values), lambda data: self._file.write(data))
        with collective(self._comm):
            if self._comm.rank == 0:
                self._file.end_sample()
        self.count += 1

    def __iter__(self) -> Iterator[fem.Function]:
        """All of them, in one Function that each step overwrites."""
        on_root(self._comm, lambda: self._file.sync())
        sample = fem.Function(self._V)
        for number in range(self.count):
            if self._comm.rank == 0:
                self._file.go_to(number)
            slab = self._slabs.read(lambda size: self._file.read(size), "<f8")
            sample.x.array[self._dofs] = self._halo.extended(self._slabs.scatter(slab))
            yield sample


@contextmanager
def keeping(
    path: Path, V: fem.FunctionSpace, record: dict[str, Any], stopped: journal.UnfinishedRun | None
) -> Iterator[KeptSamples]:
    """The journal of a new or a `stopped` run for the result `path`. Collective.

    It is removed when the block succeeds, or fails before there is a sample to keep.
    """
    comm, nodes = V.mesh.comm, V.mesh.geometry.index_map().size_global
    with staging.reworded(path):
        unfinished = stopped or on_root(comm, lambda: journal.begin(path, nodes, record))
        with held_by_root(comm, _opened_with_cleanup(unfinished)) as file:
            yield KeptSamples(V, unfinished.folder, file)


@contextmanager
def _opened_with_cleanup(unfinished: journal.UnfinishedRun) -> Iterator[journal.SampleFile]:
    with journal.opened(unfinished) as file:
        try:
            yield file
        except FileExistsError:
            raise  # The folder holds a finished result, and the message says so.
        except BaseException:
            with suppress(OSError):
                if file.count:
                    journal.clear_staged(unfinished)
                else:
                    unfinished.remove()
            raise
    unfinished.remove()
