"""What a job has on this node: its ranks, and the memory that it asked of Slurm.

A site without control groups polls each job, and kills it once the sum of its processes' memory on
a node passes the request. Ranks outside a field's communicator cannot be asked for theirs, as they
are busy elsewhere. So it is read where Slurm reads it, in /proc.
"""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_riesz._runtime.control_groups import read_numbers

# Where MPICH's and Open MPI's launchers say how many ranks they started on this node.
_LOCAL_SIZES = "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"
# How the names begin of the processes that start a node's ranks.
_LAUNCHERS = "slurmstepd", "hydra_pmi_proxy", "mpiexec", "mpirun", "orted", "orterun", "prte"
_IDLE_RANK_BYTES = 80e6  # for the interpreter and the libraries


def ranks_on_node() -> int:
    """How many of the job's ranks are here."""
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    # Slurm lists each node's tasks, as in "64(x2),32".
    if tasks := re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        return max(map(int, tasks))
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def allocated_bytes() -> float:
    """What the job asked of Slurm for this node, or infinity."""
    try:
        cpus = int(os.environ["SLURM_CPUS_ON_NODE"])
        asked = os.environ.get("SLURM_MEM_PER_NODE") or cpus * int(os.environ["SLURM_MEM_PER_CPU"])
        return 2**20 * int(asked) or math.inf  # 0 asks for the whole node.
    except (KeyError, ValueError):
        return math.inf


def room_in_allocation(root: Path) -> float:
    """That, less what the job's processes on this node hold."""
    allocated = allocated_bytes()
    return allocated if allocated == math.inf else allocated - _held_by_job(root / "proc")


def held_bytes(process: Path = Path("/proc/self")) -> float:
    """The memory of a process that no file backs, or 0 if it has ended or cannot be seen."""
    with suppress(OSError, KeyError):
        return 1024 * read_numbers(process / "status")["RssAnon:"]
    return 0.0


def _held_by_job(proc: Path) -> float:
    launcher = _launcher(proc)
    if launcher and (processes := _descendants(launcher)):
        return sum(map(held_bytes, processes))
    # A container or the kernel may hide the other ranks. They hold at least what an idle one does.
    own = held_bytes(proc / "self")
    return own + (ranks_on_node() - 1) * min(own, _IDLE_RANK_BYTES)


def _launcher(proc: Path) -> Path | None:
    """The highest launcher above this process, if one can be seen."""
    found, process = None, proc / "self"
    with suppress(OSError, KeyError):
        while parent := _parent(process):
            process = proc / parent
            if (process / "comm").read_text(errors="replace").startswith(_LAUNCHERS):
                found = process
    return found


def _parent(process: Path) -> str | None:
    number = int(read_numbers(process / "status")["PPid:"])
    return str(number) if number else None


def _descendants(process: Path) -> list[Path]:
    family = [process]
    for member in family:
        family += [process.with_name(number) for number in _children(member)]
    return family[1:]


def _children(process: Path) -> list[str]:
    numbers = []
    with suppress(OSError):  # It has just ended.
        for thread in (process / "task").iterdir():
            with suppress(OSError):
                numbers += (thread / "children").read_text().split()
    return numbers
