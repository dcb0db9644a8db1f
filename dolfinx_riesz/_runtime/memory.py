"""How much memory a rank can really use."""

import math
import os
import re
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import total

# Where MPICH's and Open MPI's launchers say how many ranks they started on this node.
_LOCAL_SIZES = "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"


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
    names = comm.allgather(MPI.Get_processor_name())
    counts = Counter(names)
    mine = counts[names[comm.rank]]
    everyone = mine if comm.size == MPI.COMM_WORLD.size else max(mine, _ranks_on_node())
    node, process = total(comm, [available_bytes() * mine / everyone, _process_bytes()], MPI.MIN)
    return Room(float(node), max(counts.values()), float(process))


def available_bytes(root: Path = Path("/")) -> float:
    """The least of the machine's free memory and the room under a container's or job's limits."""
    room = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, KeyError):
        room.append(1024 * _table(root / "proc/meminfo")["MemAvailable:"])
    with suppress(OSError):
        room.extend(_room_in_control_groups(root))
    with suppress(OSError, KeyError, ValueError):
        room.append(_room_in_allocation(root))
    return max(0.0, min(room))


def gigabytes(size: float) -> str:
    """A size for a message."""
    return f"{size / 1e9:.3g} GB"


def _ranks_on_node() -> int:
    """The job's ranks here. They cannot be asked, as those outside the mesh are busy elsewhere."""
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    # Slurm lists each node's tasks, as in "64(x2),32".
    if tasks := re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        return max(map(int, tasks))
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def _room_in_allocation(root: Path) -> float:
    """What a Slurm job asked for. A site without control groups polls its jobs, and kills them."""
    cpus = int(os.environ["SLURM_CPUS_ON_NODE"])
    asked = os.environ.get("SLURM_MEM_PER_NODE") or cpus * int(os.environ["SLURM_MEM_PER_CPU"])
    used = 1024 * _table(root / "proc/self/status")["RssAnon:"] * _ranks_on_node()
    return 2**20 * int(asked) - used if int(asked) else math.inf  # 0 asks for the whole node.


def _process_bytes() -> float:
    room = math.inf
    for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError, KeyError):
                room = min(room, limit - 1024 * _table(Path("/proc/self/status"))[used])
    return max(0.0, room)


def _room_in_control_groups(root: Path) -> Iterator[float]:
    """Docker and Slurm set their limits here, on this process's group or on one above it."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            mount, names = "", ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            mount = "memory"
            names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
        else:
            continue
        relative = Path(group.lstrip("/"))
        for ancestor in (relative, *relative.parents):
            folder = root / "sys/fs/cgroup" / mount / ancestor
            with suppress(OSError, ValueError):  # No such group, or the limit is "max".
                limit, used = (float((folder / name).read_text()) for name in names[:2])
                reclaimable = 0.0
                with suppress(OSError):
                    reclaimable = _table(folder / "memory.stat").get(names[2], 0)
                yield limit - used + reclaimable


def _table(path: Path) -> dict[str, float]:
    lines = (line.split() for line in path.read_text().splitlines())
    return {words[0]: float(words[1]) for words in lines if words[1:] and words[1].isdigit()}
