"""Choose how to search for the modes, from the user's options or from estimates of the cost."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.solvers.eigen.inertia import COUNTS_MODES
from dolfinx_riesz.solvers.eigen.inverted import InvertedSearch
from dolfinx_riesz.solvers.eigen.preconditioned import PreconditionedSearch
from dolfinx_riesz.solvers.eigen.problem import Eigenproblem
from dolfinx_riesz.solvers.eigen.search import ModeSearch
from dolfinx_riesz.solvers.eigen.windows import WINDOW, WindowedSearch
from dolfinx_riesz.solvers.options import HAS_MUMPS
from dolfinx_riesz.solvers.planning import typical_factor

_PRECONDITIONED_TYPES = ("lobpcg", "gd", "jd", "rqcg")
# Options that describe one Krylov run and its factor, which the windows would not honour.
_SINGLE_SHIFT_OPTIONS = ("st_", "mat_", "eps_target", "eps_nev", "eps_ncv", "eps_mpd")

# Rough seconds on one core.
_SECONDS_PER_FLOP = 1 / 25e9
_FACTOR_PER_ENTRY, _SOLVE_PER_ENTRY = 1.2e-7, 2.5e-9
_LOBPCG_PER_MODE_AND_ENTRY = 7e-7
# However few modes are wanted, a search costs about this many more.
_OVERHEAD_MODES = 12
_SOLVES_PER_MODE = 2.5

_BYTES_PER_FACTOR_ENTRY = 16
_VECTORS_PER_MODE = 4
_USABLE_SHARE = 0.85  # The user's own problem needs memory too.


class SearchPlan(NamedTuple):
    """What sets up a search, and about how long all of it will take."""

    set_up: Callable[[Eigenproblem], ModeSearch]
    seconds: float


def plan_search(pencil: Pencil, given: Mapping[str, Any], count: int) -> SearchPlan:
    """The search for `count` modes, under the PETSc options that are given. Collective."""
    spare_bytes = _spare_bytes(pencil, count)
    sizes = pencil.size, pencil.dimension, int(total(pencil.comm, pencil.M.nnz)), count
    factorised = _factor_implied_by(given)
    if factorised is None and not HAS_MUMPS and pencil.comm.size > 1:
        factorised = False  # PETSc's own factor needs a single rank.
    if factorised is None:
        factorised = factor_pays(*sizes, spare_bytes)
    with_factor, without = _seconds(*sizes)
    if not factorised:
        return SearchPlan(PreconditionedSearch, without / pencil.comm.size)
    # In a solid a factor for each window would cost more than the short bases save.
    windows = pencil.dimension < 3 and count >= 2 * WINDOW and COUNTS_MODES
    if windows and not any(key.startswith((*_SINGLE_SHIFT_OPTIONS, "eps_type")) for key in given):
        return SearchPlan(WindowedSearch, with_factor)
    return SearchPlan(InvertedSearch, with_factor)


def factor_pays(size: int, dimension: int, entries: int, count: int, spare_bytes: float) -> bool:
    """Whether a factor fits in `spare_bytes`, and shift-and-invert should be ahead of LOBPCG."""
    if _BYTES_PER_FACTOR_ENTRY * typical_factor(size, entries, dimension)[0] > spare_bytes:
        return False
    with_factor, without = _seconds(size, dimension, entries, count)
    return dimension < 3 or with_factor <= without


def _seconds(size: int, dimension: int, entries: int, count: int) -> tuple[float, float]:
    """The time of shift-and-invert, and that of LOBPCG, on one core."""
    fill, flops = typical_factor(size, entries, dimension)
    modes = count + _OVERHEAD_MODES
    # One factor is to solve with, and one to count the eigenvalues.
    factors = 2 * (_FACTOR_PER_ENTRY * fill + _SECONDS_PER_FLOP * flops)
    solves = _SOLVES_PER_MODE * modes * _SOLVE_PER_ENTRY * fill
    return factors + solves, _LOBPCG_PER_MODE_AND_ENTRY * modes * entries


def _factor_implied_by(options: Mapping[str, Any]) -> bool | None:
    """Whether a user's options describe a search with a factor, if they settle it."""
    if "eps_type" in options:
        return options["eps_type"] not in _PRECONDITIONED_TYPES
    if any(key.startswith("eps_lobpcg") for key in options):
        return False
    if options.get("st_pc_type") in ("lu", "cholesky"):
        return True
    factor = ("st_type", "st_pc_factor", "st_mat_mumps", "eps_target", "eps_ncv", "eps_mpd")
    return True if any(key.startswith(factor) for key in options) else None


def _spare_bytes(pencil: Pencil, count: int) -> float:
    """The memory of all nodes that the modes leave free. Raises MemoryError if they do not fit."""
    room, ranks = free_memory(pencil.comm), pencil.comm.size
    each = _VECTORS_PER_MODE * 8 * count * pencil.size / ranks
    if needed := room.shortfall(each * room.ranks, each):
        raise MemoryError(
            f"{count} modes of {pencil.size:,} unknowns need {needed}. Use CIM(), or fewer modes."
        )
    # While a factor lives there are only half of those vectors.
    return ranks * (_USABLE_SHARE * min(room.node / room.ranks, room.process) - each / 2)
