"""How much memory a rank can really use."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_riesz._runtime.collective import total


def memory_per_node(comm: MPI.Comm) -> tuple[float, int]:
    """The free bytes of the poorest node, and the ranks on the fullest one. Collective."""
    names = comm.allgather(MPI.Get_processor_name())
    crowd = max(names.count(name) for name in set(names))
    return float(total(comm, available_bytes(), MPI.MIN)), crowd


def available_bytes(root: Path = Path("/")) -> float:
    """The least of the machine's free memory and the room under container and process limits."""
    room = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, KeyError):
        room.append(1024 * _table(root / "proc/meminfo")["MemAvailable:"])
    with suppress(OSError, KeyError):
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - 1024 * _table(root / "proc/self/status")["VmSize:"])
    with suppress(OSError):
        room.extend(_room_in_control_groups(root))
    return max(0.0, min(room))


def gigabytes(size: float) -> str:
    """A size for a message."""
    return f"{size / 1e9:.3g} GB"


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
        for level in (relative, *relative.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            with suppress(OSError, ValueError):  # No such level, or the limit is "max".
                limit, used = (float((folder / name).read_text()) for name in names[:2])
                reclaimable = 0.0
                with suppress(OSError):
                    reclaimable = _table(folder / "memory.stat").get(names[2], 0)
                yield limit - used + reclaimable


def _table(path: Path) -> dict[str, float]:
    lines = (line.split() for line in path.read_text().splitlines())
    return {words[0]: float(words[1]) for words in lines if words[1:] and words[1].isdigit()}
