"""Factors of L - σ M for a shift σ inside the spectrum."""

from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.solvers.eigen.problem import SAME_PATTERN, Eigenproblem
from dolfinx_riesz.solvers.options import COMPLEX, HAS_MUMPS, direct_defaults

ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
ZERO_PIVOT = 1e-300  # PETSc's own limit is absolute, and would take a soft region for singular.
# Only a real MUMPS pivots, and so counts the eigenvalues below any shift.
COUNTS_MODES = HAS_MUMPS and not COMPLEX
# A residual above this share of the solution shows that a small pivot has cost digits.
_BACKWARD_ERROR = 1e-13


def prefers_petsc_factor(pencil: Pencil) -> bool:
    """Whether PETSc's own factor is well ahead of MUMPS's for one load at a time."""
    return pencil.comm.size == 1 and pencil.dimension < 3


class ShiftedFactor:
    """One ordering, factorised for one shift after another. Collective; needs `COUNTS_MODES`.

    It can be the context of a PC of type "python". With `pivoting` it is MUMPS's factor, and
    without it PETSc's, which needs a single rank.
    """

    def __init__(self, problem: Eigenproblem, pivoting: bool) -> None:
        self._problem, self._matrix = problem, problem.matrix(problem.pencil.L)
        self._pc = pc = problem.keep(PETSc.PC().create(problem.pencil.comm))
        pc.setOperators(self._matrix)
        pc.setType("cholesky")
        if pivoting:
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not count the last pivots.
            factor.setMumpsIcntl(24, 1)  # PETSc wants zero pivots counted too.
            factor.setMumpsIcntl(14, direct_defaults()["mat_mumps_icntl_14"])
        else:
            pc.setFactorSolverType("petsc")
            pc.setFactorOrdering(ORDERING)
            pc.setFactorPivot(ZERO_PIVOT)

    def move_to(self, shift: float) -> bool:
        """Factorise L - shift M, and say whether that succeeded."""
        self._problem.L.copy(self._matrix, SAME_PATTERN)
        self._matrix.axpy(-shift, self._problem.M, SAME_PATTERN)
        try:
            self._pc.setUp()
        except PETSc.Error:  # MUMPS tells all ranks of its failures.
            return False
        return not total(self._problem.pencil.comm, abs(self._pc.getFailedReason()), MPI.MAX)

    def count_below(self) -> int:
        """The eigenvalues below the shift: by Sylvester's law of inertia, the negative pivots."""
        return self._pc.getFactorMatrix().getInertia()[0]

    def is_accurate(self) -> bool:
        """Whether a trial solve leaves a residual near roundoff."""
        load, solution, image = (self._matrix.createVecRight() for _ in range(3))
        load.array[:] = self._problem.random_starts(1)[0]
        self._pc.apply(load, solution)
        self._matrix.mult(solution, image)
        image.axpy(-1, load)
        accurate = image.norm() <= _BACKWARD_ERROR * solution.norm()
        for vector in (load, solution, image):
            vector.destroy()
        return accurate

    def release(self) -> None:
        """Free the factor before the problem ends."""
        self._pc.destroy()
        self._matrix.destroy()

    def apply(self, _pc: Any, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with the factor."""
        self._pc.apply(load, solution)
