"""The memory that Linux's control groups leave, where Docker, systemd and Slurm set limits."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Version(NamedTuple):
    """What one version of control groups calls things."""

    file_system: str
    usual_mount: str
    limits: tuple[str, ...]
    usage: str
    file_cache: tuple[str, ...]  #: The kernel drops both lists before it kills or throttles.


_FIRST = _Version(
    "cgroup",
    "sys/fs/cgroup/memory",
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
# Above `memory.high` a process is not killed, but slowed almost to a halt.
_SECOND = _Version(
    "cgroup2",
    "sys/fs/cgroup",
    ("memory.max", "memory.high"),
    "memory.current",
    ("active_file", "inactive_file"),
)


def room_in_control_groups(root: Path) -> float:
    """The fewest free bytes in this process's group or one above it, or infinity."""
    rooms = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers == "" or "memory" in controllers.split(","):
                version = _FIRST if controllers else _SECOND
                folders = _folders(root, version, PurePosixPath(group))
                rooms += [_room_in(folder, version) for folder in folders]
    return min(rooms, default=math.inf)


def read_numbers(path: Path) -> dict[str, float]:
    """One of the kernel's lists of names and whole numbers."""
    lines = (line.split() for line in path.read_text(errors="replace").splitlines())
    return {words[0]: float(words[1]) for words in lines if words[1:] and words[1].isdigit()}


def _folders(root: Path, version: _Version, group: PurePosixPath) -> Iterator[Path]:
    """Those of a group and of the groups above it, as far as they are mounted."""
    mounts = [(top, at) for top, at in _mounts(root, version) if group.is_relative_to(top)]
    for top, mount in mounts or [("/", version.usual_mount)]:
        relative = group.relative_to(top)
        for ancestor in (relative, *relative.parents):
            yield root / mount / ancestor


def _mounts(root: Path, version: _Version) -> Iterator[tuple[str, str]]:
    """Each mount's topmost group, which in a container is the container's own, and its place."""
    with suppress(OSError):
        for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
            places, _, kind = (part.split() for part in line.partition(" - "))
            if kind[:1] == [version.file_system] and (
                version is _SECOND or "memory" in kind[-1].split(",")
            ):
                yield places[3], places[4].lstrip("/")


def _room_in(folder: Path, version: _Version) -> float:
    counts: dict[str, float] = {}
    with suppress(OSError):
        counts = read_numbers(folder / "memory.stat")
    # The first version also tells the limit of groups above those that are mounted.
    limits = [counts.get("hierarchical_memory_limit", math.inf)]
    limits += [_read_number(folder / name, math.inf) for name in version.limits]
    file_cache = sum(counts.get(name, 0) for name in version.file_cache)
    return min(limits) - max(0, _read_number(folder / version.usage, 0) - file_cache)


def _read_number(path: Path, default: float) -> float:
    try:
        return float(path.read_text())
    except (OSError, ValueError):  # There is no such group, or the limit is "max".
        return default
