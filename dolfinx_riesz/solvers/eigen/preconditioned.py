"""SLEPc's LOBPCG with algebraic multigrid, for problems whose factor is too large or too slow.

Without a factor there is no count of the eigenvalues. A fresh search stands in for it: it begins
from independent white noise, away from the known modes, and so descends to the lowest mode that
is not known. This is strong evidence rather than proof, since white noise is almost never
orthogonal to a mode.
"""

from contextlib import suppress
from typing import Any

from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.matrices import first_row, with_data
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.eigen.pairs import Modes, ritz_pairs
from dolfinx_riesz.solvers.eigen.problem import SAME_PATTERN, Eigenproblem
from dolfinx_riesz.solvers.options import COMPLEX, PREFIX

_TOLERANCE = 1e-9
# The check needs only an eigenvalue. Its vector holds at most this share of any missed mode.
_CHECK_SHARE, _LOOSEST_CHECK = 1e-3, 1e-4
# Columns beyond the wanted ones, which keep a cluster at the end of a block from slowing it down.
_GUARDS = 7
# L has a mean diagonal of 1, so roundoff keeps a residual from going far below this.
_SMALLEST_RESIDUAL = 1e-13
_ITERATIONS_PER_BLOCK = 300
_ROOM_PER_COLUMN = 5  # SLEPc refuses a block of more than a fifth of the unknowns.
_MULTIGRID = {
    "st_pc_type": "gamg",
    "st_pc_gamg_threshold": 0.01,
    "st_pc_gamg_aggressive_coarsening": 0,  # A better cycle saves more of LOBPCG's costly steps.
}


class _Preconditioner:
    """One multigrid hierarchy for all searches, as the context of a PC of type "python".

    It takes one vector at a time: on several ranks, PETSc 3.25's GAMG crashes on LOBPCG's blocks.
    """

    def __init__(self, problem: Eigenproblem, matrix: PETSc.Mat) -> None:
        self._pc = pc = problem.keep(PETSc.PC().create(problem.pencil.comm))
        pc.setOptionsPrefix(f"{PREFIX}st_")
        pc.setOperators(matrix)
        with problem.options.applied(_MULTIGRID):
            pc.setFromOptions()
            pc.setUp()
            pc.setUpOnBlocks()

    def apply(self, _pc: Any, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """One cycle. Collective."""
        self._pc.apply(residual, correction)


class PreconditionedSearch:
    """A `ModeSearch` that needs no factor of the whole matrix. Collective throughout."""

    def __init__(self, problem: Eigenproblem) -> None:
        self._problem, pencil = problem, problem.pencil
        # The Matérn law's κ² M changes no vector, and would only slow the iteration down.
        without_mass = with_data(pencil.M, pencil.L.data - problem.floor * pencil.M.data)
        # M's diagonal makes L definite as well as M would, and adds no entries to it.
        diagonal = sparse.diags_array(
            problem.spacing * pencil.diagonal(pencil.M),
            offsets=first_row(pencil.comm, pencil.M.shape[0]),
            shape=pencil.M.shape,
        )
        self._definite = problem.matrix((without_mass + diagonal).tocsr())
        if not COMPLEX:  # where it would mean Hermitian
            self._definite.setOption(PETSc.Mat.Option.SPD, True)
        self._shifted = problem.matrix(pencil.L)
        self._preconditioner = _Preconditioner(problem, self._definite)

    def lowest(self, count: int, known: Modes) -> Modes:
        """At least `count` of the lowest modes that are orthogonal to the known ones."""
        found = self._solve(count, known, _TOLERANCE)
        return ritz_pairs(self._problem.pencil, found.vectors)

    def missed(self, bound: float, known: Modes) -> int:
        """How many modes below `bound` a fresh search finds."""
        gap = (known.values[-1] - bound) / (known.values[-1] - self._problem.floor)
        return self._solve(1, known, min(_CHECK_SHARE * gap, _LOOSEST_CHECK)).count_below(bound)

    def _solve(self, count: int, known: Modes, tolerance: float) -> Modes:
        """Iterate with one width of block, and after a failure with others.

        A block stalls inside a tight cluster that is wider than itself, and breaks down if its
        directions become dependent.
        """
        room = (self._problem.pencil.size - len(known.values)) // _ROOM_PER_COLUMN
        usual = min(LANES, count + _GUARDS)
        widths = [max(1, min(room, width)) for width in (usual, 3 * LANES, usual // 2)]
        *first, last = dict.fromkeys(widths)
        if not {"eps_max_it", "eps_lobpcg_blocksize"}.isdisjoint(self._problem.options.given):
            first, last = [], widths[0]
        for block in first:
            with suppress(ConvergenceError):
                return self._iterate(count, known, tolerance, block)
        return self._iterate(count, known, tolerance, last)

    def _iterate(self, count: int, known: Modes, tolerance: float, block: int) -> Modes:
        problem = self._problem
        # SLEPc divides a residual by its eigenvalue. Moving them all by `shift` changes no vector,
        # takes κ² out, and keeps the residual that a tiny eigenvalue asks for attainable.
        asked = float(problem.options.given.get("eps_tol", tolerance))
        shift = _SMALLEST_RESIDUAL / asked - problem.floor
        problem.L.copy(self._shifted, SAME_PATTERN)
        self._shifted.axpy(shift, problem.M, SAME_PATTERN)

        def adapt(eps: Any) -> None:
            eps.getST().setPreconditionerMat(self._definite)
            pc = eps.getST().getKSP().getPC()
            pc.setType("python")
            pc.setPythonContext(self._preconditioner)

        defaults = {
            "eps_type": "lobpcg",
            "eps_smallest_real": True,
            "eps_tol": tolerance,
            "eps_max_it": _ITERATIONS_PER_BLOCK * (1 + count // block),
            "eps_lobpcg_blocksize": block,
            "eps_lobpcg_restart": 1 - _GUARDS / LANES,  # It moves on once this share converges.
            "st_ksp_type": "preonly",
            "st_pc_type": "none",
        }
        starts = problem.random_starts(block)
        found = problem.solve(count, known.vectors, starts, defaults, adapt, self._shifted)
        return Modes(found.values - shift, found.vectors)
