"""How much memory a rank can really use."""

import math
import os
import resource
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx_riesz._runtime import allocation
from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.control_groups import read_numbers, room_in_control_groups


class Room(NamedTuple):
    """The free bytes that the ranks of one communicator may plan on."""

    node: float  #: Together, on the poorest node. Other ranks of the job there keep their share.
    ranks: int  #: How many of them the fullest node has.
    process: float = math.inf  #: Each alone, under limits such as `ulimit -v`.

    def shortfall(self, on_node: float, on_rank: float) -> str | None:
        """Words for a message, unless there is room for so many bytes on a node and on one rank."""
        if on_rank > self.process:
            left = f"the process's limit (ulimit) leaves {gigabytes(self.process)}"
            return f"about {gigabytes(on_rank)} on one rank, and {left}"
        if on_node > self.node:
            free = f"{gigabytes(self.node)} is free for the mesh's ranks"
            return f"about {gigabytes(on_node)} on a node, and {free}"
        return None


def free_memory(comm: MPI.Comm) -> Room:
    """What the ranks may use. Collective."""
    host = MPI.Get_processor_name()
    ranks = comm.allgather((host, allocation.held_bytes()))
    counts = Counter(name for name, _ in ranks)
    mine = counts[host]
    everyone = mine if comm.size == MPI.COMM_WORLD.size else max(mine, allocation.ranks_on_node())
    # These ranks count in full even where each has a container that hides it from the others.
    held = sum(size for name, size in ranks if name == host)
    free = max(0.0, min(available_bytes(), allocation.allocated_bytes() - held))
    node, process = total(comm, [free * mine / everyone, _process_bytes()], MPI.MIN)
    return Room(float(node), max(counts.values()), float(process))


def available_bytes(root: Path = Path("/")) -> float:
    """The least of the machine's free memory and the room under a container's or job's limits."""
    room = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, KeyError):
        room.append(1024 * read_numbers(root / "proc/meminfo")["MemAvailable:"])
    return max(0.0, min(*room, room_in_control_groups(root), allocation.room_in_allocation(root)))


def gigabytes(size: float) -> str:
    """A size for a message."""
    return f"{size / 1e9:.3g} GB"


def _process_bytes() -> float:
    room = math.inf
    for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError, KeyError):
                room = min(room, limit - 1024 * read_numbers(Path("/proc/self/status"))[used])
    return max(0.0, room)
