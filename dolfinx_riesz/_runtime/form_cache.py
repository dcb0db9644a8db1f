"""Compile forms and Expressions, whatever a killed job has left in FFCx's cache.

FFCx claims a form by creating its `.c` file, and marks it as ready with another file. After a kill
the claim stays, and later runs wait for it in vain. A dead claim cannot be told from that of a slow
job on another host, so we remove nothing: we go on to a spare folder, under the same rules.
"""

import ctypes
import logging
import re
import struct
import sysconfig
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from cffi import VerificationError
from dolfinx import default_scalar_type, fem, jit

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.progress import notice_once

_SPARE_FOLDERS = 16
_PATIENCE_SECONDS = 5.0  # A claim that is younger is worth waiting for.
_MODULE_NAME = re.compile(r"libffcx_(?:forms|expressions)_[0-9a-f]+")

_unsaved: list[Path] = []  # the cache, each time that it could not be used


def compile_form(form: ufl.Form) -> fem.Form:
    """In place of `fem.form`. Collective."""
    comm = form.ufl_domain().ufl_cargo().comm
    return fem.form(form, jit_options=_compiled_on_all(comm, form, default_scalar_type))


def compile_expression(
    expression: Any, points: np.ndarray, comm: MPI.Comm, dtype: Any = None
) -> fem.Expression:
    """In place of `fem.Expression`, for a row of `points` for each reference point. Collective."""
    if dtype is None:
        dtype = getattr(expression, "dtype", default_scalar_type)
    options = _compiled_on_all(comm, (expression, points), dtype)
    return fem.Expression(expression, points, comm=comm, jit_options=options, dtype=dtype)


def unsaved_form_count() -> int:
    """How often this process has had to take a form or Expression from a temporary folder."""
    return len(_unsaved)


def _compiled_on_all(comm: MPI.Comm, source: Any, dtype: Any) -> dict[str, Any]:
    """The options with which DOLFINx finds `source` compiled. Collective."""
    claim = partial(_claim, source, dtype)
    for has_turn in (comm.rank == 0, comm.rank != 0):  # Most others then find rank 0's work.
        with collective(comm):
            if has_turn:
                folder = _folder_with_code(claim)
    return {"cache_dir": folder}


def _folder_with_code(claim: Callable[[Path], str | None]) -> Path:
    """The first folder that has the code or lets us compile it, or else a temporary one."""
    shared = jit.get_options()["cache_dir"]
    spares = (shared / f"spare_{number}" for number in range(1, _SPARE_FOLDERS + 1))
    for folder in (shared, *spares):
        try:
            name = claim(folder)
        except FileExistsError:  # Someone removed the `.c` file, and left the mark of readiness.
            continue
        except (OSError, ImportError, VerificationError):  # It is read-only, full or noexec.
            break
        if name is None or (_becomes_ready(folder, name) and _is_loadable(folder, name)):
            return folder
    folder = Path(_temporary_folder().name)
    claim(folder)
    _unsaved.append(shared)
    notice_once(
        f"Compiled forms cannot be kept in {shared}, so every run will compile them. Set "
        "XDG_CACHE_HOME to another folder, which is writable and has room."
    )
    return folder


def _claim(source: Any, dtype: Any, folder: Path) -> str | None:
    """Compile `source` in `folder`, unless a run has claimed it. Then give its module's name."""
    options = {"cache_dir": folder, "timeout": 0}  # FFCx then neither waits nor loads.
    handlers = logging.root.handlers
    try:
        jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": dtype}, options)
    except TimeoutError as error:
        if names := _MODULE_NAME.findall(str(error)):
            return names[-1]
        raise
    finally:
        logging.root.handlers = handlers  # FFCx leaves its own in place if the compiler fails.
    return None


def _becomes_ready(folder: Path, name: str) -> bool:
    """Whether the module is marked as ready, now or while its claim is young."""
    while not (folder / f"{name}.c.cached").exists():
        try:
            age = time.time() - (folder / f"{name}.c").stat().st_mtime
        except OSError:  # The compilation has failed.
            return False
        if abs(age) > _PATIENCE_SECONDS:  # The disk's clock may be ahead.
            return False
        time.sleep(0.05)
    return True


def _is_loadable(folder: Path, name: str) -> bool:
    library = folder.absolute() / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
    try:
        if _is_cut_short(library):
            return False
        ctypes.CDLL(str(library))
    except (OSError, struct.error):
        return False
    return True


def _is_cut_short(library: Path) -> bool:
    """Whether a 64-bit ELF file lacks its table of sections, which comes last.

    The loader would not notice, and the process would die of SIGBUS.
    """
    with library.open("rb") as file:
        header = file.read(64)
        if not header.startswith(b"\x7fELF\x02"):
            return False
        start, entry_size, count = struct.unpack("=40xQ10xHH2x", header)
        file.seek(start + (count - 1) * entry_size)
        last_entry = file.read(entry_size)
    return len(last_entry) < entry_size or not any(last_entry)


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """One that lasts as long as the process."""
    return tempfile.TemporaryDirectory(prefix="dolfinx_riesz_", ignore_cleanup_errors=True)
