"""Judge what an earlier run has left under a result's name. Nothing here communicates.

A file that cannot be read now, for want of a permission or a lock, raises its error: it is not
taken for a damaged one.
"""

import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dolfinx_riesz._runtime.disk import is_damage, require_known_format
from dolfinx_riesz.io.results.formats.suffixes import format_of
from dolfinx_riesz.io.results.write import FORMAT_VERSION


def find_record(path: Path) -> dict[str, Any] | None:
    """The record of a result, even if it is cut short or lacks a file. None if there is none."""
    result_format = format_of(path)
    for read in result_format.read_record, result_format.salvage_record:
        record = _unless_damaged(read, path)
        if isinstance(record, dict) and record.keys() >= {"format", "parameters", "sha256"}:
            require_known_format(path, record["format"], FORMAT_VERSION)
            return record
    return None


def is_complete(path: Path, record: dict[str, Any]) -> bool:
    """Whether the result with this record has all its data."""
    return bool(_unless_damaged(format_of(path).is_complete, path, record))


def repair(path: Path, record: dict[str, Any]) -> bool:
    """Complete a result whose samples are all sound, and say whether that was possible."""
    return bool(_unless_damaged(format_of(path).repair, path, record))


def set_aside(path: Path) -> list[Path]:
    """Free the names of a damaged result that has lost its record, and give its files' new ones.

    Nothing then shows whose it is, so only empty files are deleted. Other programs' files stay.
    """
    result_format, moved = format_of(path), []
    files = [file for file in result_format.files(path) if file.exists()]
    if all(_is_empty_file(file) or result_format.is_fragment(file) for file in files):
        mark = f"damaged-{secrets.token_hex(2)}"
        for file in files:
            if _is_empty_file(file):
                file.unlink()
            else:
                moved.append(file.with_name(f"{file.name}.{mark}"))
                os.rename(file, moved[-1])
    return moved


def _is_empty_file(path: Path) -> bool:
    return path.is_file() and path.stat().st_size == 0


def _unless_damaged[T](read: Callable[..., T], *arguments: Any) -> T | None:
    try:
        return read(*arguments)
    except Exception as error:
        if is_damage(error):
            return None
        raise
