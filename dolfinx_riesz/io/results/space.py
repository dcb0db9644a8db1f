"""Refuse a run that cannot fit on the disk, before it has filled it."""

from pathlib import Path
from typing import Any

from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.disk import free_bytes, in_units, stored_bytes
from dolfinx_riesz.io.results import journal
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.nodes import mesh_counts


def check_room_for_run(
    path: Path, mesh: Mesh, record: dict[str, Any], stopped: journal.UnfinishedRun | None
) -> None:
    """Raise OSError unless the journal and the result fit beside each other. Collective.

    An earlier result gives no room, as it stays until the new one is whole.
    """
    counts = mesh_counts(mesh)

    def check() -> None:
        samples = record["count"] * journal.sample_bytes(counts.nodes)
        result = format_of(path).size(path, counts, record)
        # A stopped run's samples are used, and its unfinished result is deleted.
        held = stored_bytes(stopped.folder) if stopped else 0
        free = free_bytes(path.parent)
        if samples + result <= free + held:
            return
        message = (
            f"The run needs {in_units(samples + result)} in {path.parent.absolute()}: "
            f"{in_units(samples)} to keep the samples as they are drawn, and {in_units(result)} "
            f"for {path.name}. "
        )
        if stopped:
            message += (
                f"It has {in_units(held)} already, and only {in_units(free)} is free. Free some "
                f"space, or move {stopped.folder} to a larger disk and resume there."
            )
        else:
            message += f"Only {in_units(free)} is free. Free some space, or choose another folder."
        raise OSError(message)

    on_root(mesh.comm, check)
