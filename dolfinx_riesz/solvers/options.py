"""Pass options to PETSc objects without leaving any in its global database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.c_locale import decimal_point
from dolfinx_riesz._runtime.collective import warn
from dolfinx_riesz._runtime.database import foreign_options_hidden
from dolfinx_riesz.errors import ConvergenceError

PREFIX = "riesz_"
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")


def check_options(options: Any) -> dict[str, Any]:
    """A user's `petsc_options` as a dictionary of our own, with no leading dashes."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise TypeError('petsc_options must be a dictionary such as {"pc_type": "gamg"}.')
    return {key.lstrip("-"): value for key, value in options.items()}


class Options:
    """A user's options, laid over our defaults and under any `-riesz_...` in PETSc's database."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        database = PETSc.Options().getAll()
        outside = {k.removeprefix(PREFIX): v for k, v in database.items() if k.startswith(PREFIX)}
        self.given = {**given, **outside}
        self._unused = set(given)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Objects with the options prefix `PREFIX` see the options within this block."""
        database = PETSc.Options(PREFIX)
        added = {k: v for k, v in {**defaults, **self.given}.items() if not database.hasName(k)}
        for key, value in added.items():
            database[key] = value
        try:
            with foreign_options_hidden(), decimal_point():
                yield
        except PETSc.Error as error:
            hint = f" Check petsc_options={self.given}." if self.given else ""
            raise ConvergenceError(f"PETSc could not run a solver.{hint}\n{error}") from error
        finally:
            self._unused = {key for key in self._unused if not compat.option_was_used(PREFIX + key)}
            for key in added:
                del database[key]

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        """Warn of options that no solver on any rank has read. Collective."""
        if self.given and (unused := set.intersection(*comm.allgather(self._unused))):
            warn(comm, f"No solver used the petsc_options {sorted(unused)}. Check their spelling.")


def direct_defaults(symmetric: bool = True) -> dict[str, Any]:
    """Options for a direct solve with MUMPS."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        # Many-rank runs of small problems overrun MUMPS's own estimate of its workspace.
        "mat_mumps_icntl_14": 60,
    }
