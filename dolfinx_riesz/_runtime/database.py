"""Keep the options that a user meant for their own matrices away from ours."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from dolfinx_riesz._runtime import compat

# DOLFINx's matrices, and some that PETSc makes inside its solvers, read these with no prefix.
_UNPREFIXED = "mat", "vec_"


@contextmanager
def foreign_options_hidden() -> Iterator[None]:
    """Within the block, or the decorated function, PETSc's database lacks those options."""
    database = PETSc.Options()
    keys = [key for key in database.getAll() if key.lower().startswith(_UNPREFIXED)]
    used = [key for key in keys if compat.option_was_used(key)]
    foreign = {key: database.getString(key, "") for key in keys}
    for key in foreign:
        del database[key]
    try:
        yield
    finally:
        for key, value in foreign.items():
            database[key] = value or None
        for key in used:
            database.hasName(key)  # marks it as used again, for `-options_left`


@contextmanager
def unprefixed(options: dict[str, str]) -> Iterator[None]:
    """Set some of those options for our own matrices, within `foreign_options_hidden`."""
    database = PETSc.Options()
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]
