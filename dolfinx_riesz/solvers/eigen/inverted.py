"""SLEPc's shift-and-invert iteration from below the spectrum, checked by a count of eigenvalues."""

from typing import Any

from dolfinx_riesz.solvers.eigen.inertia import (
    COUNTS_MODES,
    ORDERING,
    ZERO_PIVOT,
    ShiftedFactor,
    prefers_petsc_factor,
)
from dolfinx_riesz.solvers.eigen.pairs import Modes, ritz_pairs
from dolfinx_riesz.solvers.eigen.problem import Eigenproblem
from dolfinx_riesz.solvers.eigen.search import SPARE_MODES
from dolfinx_riesz.solvers.options import HAS_MUMPS, direct_defaults

KRYLOV_DEFAULTS = {
    "st_type": "sinvert",
    "eps_tol": 1e-11,
    "eps_purify": False,  # M is definite, and purifying would bring deflated vectors back.
}


class InvertedSearch:
    """A `ModeSearch` by Krylov-Schur with one shift. Collective throughout."""

    def __init__(self, problem: Eigenproblem) -> None:
        self._problem = problem

    def lowest(self, count: int, known: Modes) -> Modes:
        """The lowest `count` modes that are orthogonal to the known ones."""
        problem = self._problem
        found = problem.solve(count, known.vectors, problem.random_starts(1), self._defaults(count))
        return ritz_pairs(problem.pencil, found.vectors[:count])

    def missed(self, bound: float, known: Modes) -> int:
        """How many eigenvalues below `bound` are not known."""
        if COUNTS_MODES:
            factor = ShiftedFactor(self._problem, pivoting=True)
            below = factor.count_below() if factor.move_to(bound) else None
            factor.release()
            if below is not None:
                return below - known.count_below(bound)
        # With no count to go by, an overlooked mode would lead a fresh search.
        spare = min(SPARE_MODES, self._problem.pencil.size - len(known.values))
        return self.lowest(spare, known).count_below(bound)

    def _defaults(self, count: int) -> dict[str, Any]:
        problem, pencil = self._problem, self._problem.pencil
        solver = {f"st_{key}": value for key, value in direct_defaults().items()}
        if prefers_petsc_factor(pencil) or (not HAS_MUMPS and pencil.comm.size == 1):
            solver["st_pc_factor_mat_solver_type"] = "petsc"
            solver["st_pc_factor_mat_ordering_type"] = ORDERING
            solver["st_pc_factor_zeropivot"] = ZERO_PIVOT
        return {
            **KRYLOV_DEFAULTS,
            **solver,
            "st_matstructure": "same",
            "eps_target": problem.floor - problem.spacing,
            # Orthogonalising costs most, and a shorter basis costs less than the restarts it adds.
            "eps_mpd": min(max(count // 2, 20), pencil.size - count),
        }
