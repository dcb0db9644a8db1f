"""Tell from the index of an ADIOS2 folder whether one of its files has lost its end.

The adios2 package cannot be asked: it is optional, and cannot share a process with every DOLFINx.
"""

import struct
from collections.abc import Iterator
from pathlib import Path

_HEADER_BYTES = 64
# In the index's header: little-endian, and the format 5.2.
_VERSION_BYTES, _KNOWN_VERSION = slice(36, 39), b"\x00\x05\x02"
_WRITERS, _STEP = b"w", b"s"  # the kinds of entry in the index


def holds_steps(folder: Path, count: int) -> bool:
    """Whether the folder has so many steps in full. In another format, whether it has its files."""
    index = (folder / "md.idx").read_bytes()
    if len(index) <= _HEADER_BYTES:
        return False
    if index[_VERSION_BYTES] != _KNOWN_VERSION:
        return all((folder / name).stat().st_size for name in ("data.0", "md.0"))
    try:
        entries = list(_entries(index))
        steps = [numbers for kind, numbers in entries if kind == _STEP]
        if len(steps) != count or not _has_whole_descriptions((folder / "mmd.0").read_bytes()):
            return False
        # After three counts comes the number of each writer's data file.
        *_, files = (numbers[3:] for kind, numbers in entries if kind == _WRITERS)
        ends = zip(files, _ends_of_data(folder, steps[-1], len(files)), strict=True)
        return all((folder / f"data.{file}").stat().st_size >= end for file, end in ends)
    except (struct.error, ValueError):
        return False


def _entries(index: bytes) -> Iterator[tuple[bytes, tuple[int, ...]]]:
    """Each has a letter for its kind, its length in bytes, and 64-bit numbers."""
    at = _HEADER_BYTES
    while at < len(index):
        kind, length = struct.unpack_from("<cQ", index, at)
        yield kind, struct.unpack_from(f"<{length // 8}Q", index, at + 9)
        at += 9 + length


def _has_whole_descriptions(descriptions: bytes) -> bool:
    """Each describes a layout of metadata, and begins with the lengths of its two parts."""
    at = 0
    while at < len(descriptions):
        at += 16 + sum(struct.unpack_from("<2Q", descriptions, at))
    return 0 < at == len(descriptions)


def _ends_of_data(folder: Path, step: tuple[int, ...], writers: int) -> Iterator[int]:
    """Where each writer's part of a step ends in its data file."""
    metadata_start, metadata_size, flushes, *places = step
    with (folder / "md.0").open("rb") as file:
        file.seek(metadata_start)
        metadata = file.read(metadata_size)
    if len(metadata) < metadata_size:
        raise ValueError("The metadata are cut short.")
    # A total, the sizes of each writer's variables and attributes, and then the variables.
    at, starts = 8 + 16 * writers, places[2 * flushes :: 2 * flushes + 1]
    for start, size in zip(starts, struct.unpack_from(f"<{writers}Q", metadata, 8), strict=True):
        length, data_size = struct.unpack_from("<12xQ20xQ", metadata, at)
        has_known_layout = length == size - 24 and not flushes
        yield start + data_size if has_known_layout else start
        at += size
