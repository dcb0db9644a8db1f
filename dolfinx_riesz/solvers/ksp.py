"""Shifted solves by PETSc: one KSP for each shift, shared by the ranks of a group."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.matrices import first_row, to_petsc, with_data
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.accuracy import Accuracy
from dolfinx_riesz.solvers.options import COMPLEX, PREFIX, Options, direct_defaults

# Up to this ratio of L's diagonal to that of shift·M, Jacobi's cheap steps beat multigrid's few.
_JACOBI_LIMIT = 60.0
_TIGHTEST_RTOL = 1e-15
_MOST_ITERATIONS = 2000


class KSPSolver:
    """MUMPS, or CG with algebraic multigrid. Every method is collective over `comm`.

    A complex shift a + ic gives a real system of twice the size, in which each unknown's real and
    imaginary parts are neighbours.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        L: sparse.csr_array,
        M: sparse.csr_array,
        grounded: np.ndarray,
        direct: bool,
        options: Options,
    ) -> None:
        self._comm, self._L, self._M, self._grounded = comm, L, M, grounded
        self._direct, self._options = direct, options
        self._first = first_row(comm, len(grounded))
        stiffest = (L.diagonal(self._first) / M.diagonal(self._first)).max(initial=0)
        self._stiffest = float(total(comm, stiffest, MPI.MAX))
        self._ksps: dict[complex, PETSc.KSP] = {}
        self.iterations: dict[complex, int] = {}

    def enter(self, block: np.ndarray) -> np.ndarray:
        """Rows keep their order here."""
        return block

    leave = enter

    def prepare(self, shift: complex, accuracy: Accuracy) -> None:
        """Set up the KSP of L + shift M, unless that has been done."""
        if shift in self._ksps:
            return
        ksp = self._ksps[shift] = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(PREFIX)
        matrices = self._matrices(shift)
        ksp.setOperators(*matrices)
        for matrix in matrices:
            matrix.destroy()  # The KSP keeps its own reference.
        with self._options.applied(self._defaults(shift)):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        if failure := total(self._comm, abs(ksp.getPC().getFailedReason()), MPI.MAX):
            raise ConvergenceError(
                f"The factor or preconditioner of a shift failed (PETSc reason {failure}). "
                'If memory ran out use solver="iterative"; otherwise check petsc_options.'
            )

    def solve(self, shift: complex, b: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """(L + shift M)⁻¹ b, with residuals of at most `accuracy.residual` of each column."""
        ksp, paired = self._ksps[shift], isinstance(shift, complex)
        if paired:
            b = np.stack([b.real, b.imag], axis=1).reshape(-1, b.shape[1])
        rtol = max(
            min(accuracy.residual, float(self._options.given.get("ksp_rtol", 1))), _TIGHTEST_RTOL
        )
        ksp.setTolerances(rtol=rtol)
        x = self._solve_block(ksp, b) if ksp.getType() == "preonly" else self._solve_each(shift, b)
        if self._options.given:
            self._check_residual(ksp, x, b, rtol)
        return x[::2] + 1j * x[1::2] if paired else x

    def release(self, shift: complex) -> None:
        """Free a KSP."""
        if shift in self._ksps:
            self._ksps.pop(shift).destroy()

    def destroy(self) -> None:
        """Free all KSPs."""
        for shift in list(self._ksps):
            self.release(shift)

    def _matrices(self, shift: complex) -> list[PETSc.Mat]:
        if isinstance(shift, complex):
            rotation = np.array([[shift.real, -shift.imag], [shift.imag, shift.real]])
            forms = [rotation] if self._direct else [rotation, abs(shift) * np.eye(2)]
            return [to_petsc(self._comm, self._paired(form), 2) for form in forms]
        rows = with_data(self._M, self._L.data + shift * self._M.data)
        for row in np.flatnonzero(abs(shift) <= self._grounded):
            rows[row, self._first + row] += 1
        matrix = to_petsc(self._comm, rows)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if not COMPLEX:  # where it means Hermitian
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        return [matrix]

    def _paired(self, shift: np.ndarray) -> sparse.csr_array:
        blocks = self._L.data[:, None, None] * np.eye(2) + self._M.data[:, None, None] * shift
        shape = 2 * self._M.shape[0], 2 * self._M.shape[1]
        return sparse.bsr_array((blocks, self._M.indices, self._M.indptr), shape).tocsr()

    def _defaults(self, shift: complex) -> dict[str, Any]:
        paired = isinstance(shift, complex)
        if self._direct:
            return direct_defaults(symmetric=not paired)
        defaults: dict[str, Any] = {
            "ksp_type": "gmres" if paired else "cg",
            "ksp_gmres_restart": 100,
            "ksp_max_it": _MOST_ITERATIONS,
            "ksp_atol": 0,
            "ksp_divtol": 1e300,  # CG's residual first grows when the shift is small.
        }
        if self._options.given.get("ksp_type") != "preonly":
            defaults["ksp_norm_type"] = "unpreconditioned"
        if abs(shift) * _JACOBI_LIMIT >= self._stiffest:
            return defaults | {"pc_type": "jacobi"}
        if PETSc.Sys.hasExternalPackage("hypre") and not COMPLEX:  # BoomerAMG is real only.
            return defaults | {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}
        return defaults | {"pc_type": "gamg", "pc_gamg_threshold": 0.01}

    def _solve_block(self, ksp: PETSc.KSP, b: np.ndarray) -> np.ndarray:
        size = (len(b), None), (None, b.shape[1])
        loads, solutions = (PETSc.Mat().createDense(size, comm=self._comm).setUp() for _ in "bx")
        try:
            if len(b):
                loads.getDenseArray()[:] = b
            loads.assemble()
            solutions.assemble()
            ksp.matSolve(loads, solutions)
            self._check_reason(ksp)
            return solutions.getDenseArray().real.copy("C") if len(b) else np.empty(b.shape)
        finally:
            loads.destroy()
            solutions.destroy()

    def _solve_each(self, shift: complex, b: np.ndarray) -> np.ndarray:
        ksp, x = self._ksps[shift], np.empty(b.shape)
        solution, load = ksp.getOperators()[0].createVecs()
        try:
            for column in range(b.shape[1]):
                load.array[:] = b[:, column]
                if load.norm() == 0:
                    x[:, column] = 0
                    continue
                ksp.solve(load, solution)
                self._check_reason(ksp)
                x[:, column] = solution.array_r.real
                self.iterations[shift] = ksp.getIterationNumber()
        finally:
            solution.destroy()
            load.destroy()
        return x

    def _check_reason(self, ksp: PETSc.KSP) -> None:
        if (code := ksp.getConvergedReason()) < 0:
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise ConvergenceError(
                f"A shifted solve did not converge: {names.get(code, code)} after "
                f"{ksp.getIterationNumber()} iterations of {ksp.getType()} with "
                f'{ksp.getPC().getType()}. Use solver="direct", or adjust petsc_options.'
            )

    def _check_residual(self, ksp: PETSc.KSP, x: np.ndarray, b: np.ndarray, rtol: float) -> None:
        """A user's options can make a KSP report success for a wrong answer."""
        matrix = ksp.getOperators()[0]
        solution, image = matrix.createVecs()
        residual = np.empty(b.shape)
        for column in range(b.shape[1]):
            solution.array[:] = x[:, column]
            matrix.mult(solution, image)
            residual[:, column] = b[:, column] - image.array_r.real
        solution.destroy()
        image.destroy()
        norms = np.sqrt(total(self._comm, [(a**2).sum(axis=0) for a in (residual, b, x)]))
        roundoff = 1e-13 * matrix.norm(PETSc.NormType.INFINITY) * norms[2]
        if not np.all(norms[0] <= 2 * rtol * norms[1] + roundoff):
            raise ConvergenceError(
                f"With petsc_options={self._options.given} a shifted solve stops before it is "
                "accurate enough for tol. Use a Krylov method that tests the unpreconditioned "
                "residual, or an exact factor."
            )
