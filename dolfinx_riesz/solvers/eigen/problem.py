"""A pencil as SLEPc sees it, and one run of an eigensolver on it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.matrices import first_row, to_petsc, with_data
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.eigen.pairs import Modes
from dolfinx_riesz.solvers.options import PREFIX, Options

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_DIAGONAL_REDUCTION = 2e-15  # of the diagonal


class Eigenproblem:
    """L and M as PETSc matrices, which live until `stack` closes. Collective throughout.

    Attributes:
        task: The search's progress, with a step for each mode.
        spacing: About the distance between the lowest eigenvalues, by Weyl's law.
        floor: No eigenvalue lies below it.
    """

    def __init__(self, pencil: Pencil, options: Options, stack: ExitStack, task: Task) -> None:
        self.pencil, self.options, self._stack, self.task = pencil, options, stack, task
        L, M = pencil.diagonal(pencil.L), pencil.diagonal(pencil.M)
        # The nodes count by their volume in the operator's metric, so stiff ones hardly count.
        volumes = (M / L) ** (pencil.dimension / 2)
        self.spacing = float(total(pencil.comm, volumes.sum())) ** (-2 / pencil.dimension)
        # Roundoff could lift the constant of a tiny part above other modes, and spoil their count.
        # There the diagonal is reduced by a few rounding errors.
        floating = pencil.means.labels < pencil.means.count
        at_risk = floating & (0.1 * self.spacing * M < _DIAGONAL_REDUCTION * L)
        rows, first = with_data(pencil.L, pencil.L.data.copy()), first_row(pencil.comm, len(L))
        if at_risk.any():
            rows.setdiag(L * (1 - _DIAGONAL_REDUCTION * at_risk), first)
        self.L, self.M = self.matrix(rows), self.matrix(pencil.M)
        self.floor = pencil.kappa2 / pencil.unit
        self._seed = 2
        self._unused_starts: list[np.ndarray] = []

    def keep(self, item: Any) -> Any:
        """Have a PETSc object destroyed with the problem."""
        self._stack.callback(item.destroy)
        return item

    def matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        """The symmetric matrix with these rows, which is destroyed with the problem."""
        matrix = self.keep(to_petsc(self.pencil.comm, rows))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return matrix

    def random_starts(self, count: int) -> list[np.ndarray]:
        """Vectors of white noise: independent at each call, and the same on any rank count."""
        while len(self._unused_starts) < count:
            self._seed += 1
            self._unused_starts.extend(self.pencil.probes(LANES, seed=self._seed).T)
        return [self._unused_starts.pop() for _ in range(count)]

    def solve(
        self,
        count: int,
        deflated: Sequence[np.ndarray],
        starts: Sequence[np.ndarray],
        defaults: Mapping[str, Any],
        adapt: Callable[[Any], None] | None = None,
        stiffness: PETSc.Mat | None = None,
        counted: bool = True,
    ) -> Modes:
        """The modes that SLEPc converges, orthogonal to the vectors `deflated`.

        They are at least `count`, unless a stopping test asks for fewer. `adapt` is given the EPS
        once it has read its options, and `stiffness` takes the place of L. A complex build's
        vectors are made real. Modes that are `counted` advance the task as they converge.
        """
        from slepc4py import SLEPc

        reported = 0

        def report(_eps: Any, _iteration: int, converged: int, *_: Any) -> None:
            nonlocal reported
            new = max(converged - reported, 0) if counted else 0
            reported += new
            self.task.advance(new)

        with ExitStack() as stack:
            eps = SLEPc.EPS().create(self.pencil.comm)
            stack.callback(eps.destroy)
            eps.setOptionsPrefix(PREFIX)
            eps.setOperators(stiffness or self.L, self.M)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setDimensions(count)
            self._pass_vectors(deflated, eps.setDeflationSpace)
            self._pass_vectors(starts, eps.setInitialSpace)
            with self.options.applied(defaults), _unwrapped_errors():
                eps.setFromOptions()
                if adapt is not None:
                    adapt(eps)
                eps.setMonitor(report)
                eps.solve()
            stopped = eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.CONVERGED_USER
            if eps.getConverged() < count and not stopped:
                raise ConvergenceError(
                    f"SLEPc converged {eps.getConverged()} of {count} modes in "
                    f"{eps.getIterationNumber()} iterations of {eps.getType()}. "
                    "Raise eps_max_it in petsc_options."
                )
            return self._converged(eps)

    def _pass_vectors(self, rows: Sequence[np.ndarray], receive: Callable[..., None]) -> None:
        """SLEPc frees these vectors as soon as it has copied them."""
        vectors = [self.M.createVecRight() for _ in rows]
        for vector, row in zip(vectors, rows, strict=True):
            vector.array[:] = row
        receive(vectors)
        for vector in vectors:
            vector.destroy()

    def _converged(self, eps: Any) -> Modes:
        values = np.array([eps.getEigenvalue(k).real for k in range(eps.getConverged())])
        values = self.pencil.comm.bcast(values)  # Every rank must take the same branches.
        order, work = np.argsort(values), self.M.createVecRight()
        rows = np.empty((len(values), work.getLocalSize()), PETSc.ScalarType)
        for row, k in zip(rows, order, strict=True):
            eps.getEigenvector(k, work)
            row[:] = work.array_r
        work.destroy()
        if np.iscomplexobj(rows):
            squares = total(self.pencil.comm, (rows**2).sum(axis=1))
            rows *= np.exp(-0.5j * np.angle(squares))[:, None]
        return Modes(values[order], list(np.ascontiguousarray(rows.real)))


@contextmanager
def _unwrapped_errors() -> Iterator[None]:
    """slepc4py can deliver a PETSc error as the cause of a SystemError."""
    try:
        yield
    except SystemError as error:
        if isinstance(error.__cause__, PETSc.Error):
            raise error.__cause__ from None
        raise
