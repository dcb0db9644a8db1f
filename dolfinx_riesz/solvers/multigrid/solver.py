"""Shifted solves on distributed blocks: PETSc's Chebyshev iteration round one multigrid cycle.

Unlike conjugate gradients, the iteration needs no inner products, and its steps are counted
beforehand from the cycle's spectrum. A solve is therefore a fixed, symmetric, linear map: a sample
owes nothing to its block's other members, and `covariance` is that of the samples.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.lanes import LANES, padded
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.accuracy import Accuracy
from dolfinx_riesz.solvers.multigrid import kernels
from dolfinx_riesz.solvers.multigrid.cycle import Cycle
from dolfinx_riesz.solvers.multigrid.hierarchy import coarsen
from dolfinx_riesz.solvers.multigrid.product import ShiftedProduct
from dolfinx_riesz.solvers.multigrid.spectrum import measure
from dolfinx_riesz.solvers.options import PREFIX, Options
from dolfinx_riesz.solvers.scaling import solve_scaled

WIDTHS = 2, 4, LANES  # A few columns cost about half of a whole block.
# Past this ratio of the cycle's spectrum, one KSP of conjugate gradients for each load is better.
_WORST_CONDITION = 2500
_TIGHTEST = 1e-15
_SAFE_EXPONENT = 24  # of 2, up to which a load needs no scaling
# Progress is checked while it is still well above roundoff.
_CHECKED_REDUCTION = 1e-6


class MultigridSolver:
    """Every method is collective over `comm`, and no rank holds more than its own rows.

    Args:
        comm: The ranks that share the rows.
        L, M: This rank's rows, in one pattern.
        dimension: That of the mesh.

    Attributes:
        iterations: Those of the latest solve for each shift.
    """

    def __init__(
        self, comm: MPI.Comm, L: sparse.csr_array, M: sparse.csr_array, dimension: int
    ) -> None:
        self._comm, self._L, self._M, self._dimension = comm, L, M, dimension
        self._multiply = ShiftedProduct(comm, L, M)
        self._cycle: Cycle | None = None
        self._iteration: _Iteration | None = None
        self.iterations: dict[complex, int] = {}

    def calibrate(self, highest: float, probes: np.ndarray, floating: int) -> bool:
        """Build the cycle and measure it. False if it is no good, in either precision.

        Args:
            highest: A bound on the eigenvalues of the pencil.
            probes: Two balanced random loads, with about the covariances diag(L) and M.
            floating: The number of floating constants.
        """
        self._measured_shifts = np.r_[0, highest * 4.0 ** np.arange(3 - LANES, 2)]
        self._probes, self._floating = probes.copy(), floating
        good = self._build(np.float32)
        return bool(self._build(np.float64) if good is None else good)

    def enter(self, block: np.ndarray) -> np.ndarray:
        """Rows keep their order here."""
        return block

    leave = enter

    def prepare(self, shift: complex, accuracy: Accuracy) -> None:
        """A shift needs nothing of its own."""

    def release(self, shift: complex) -> None:
        """So it has nothing to free."""

    def solve(self, shift: complex, b: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """(L + shift M)⁻¹ b, with the error cut by `accuracy.energy` whatever b is."""
        count = b.shape[1]
        width = min(w for w in WIDTHS if w >= count)
        loads = padded(b, width)
        # Single precision has a short range, and the loads are in the mesh's units.
        squares = total(self._comm, kernels.dots(loads, loads))
        exponents = np.frexp(np.sqrt(squares))[1]
        exponents[np.abs(exponents) < _SAFE_EXPONENT] = 0
        reduction = max(accuracy.energy, _TIGHTEST)
        x = solve_scaled(partial(self._solve_checked, shift.real, reduction), loads, exponents)
        return np.ascontiguousarray(x[:, :count])

    def destroy(self) -> None:
        """Free PETSc's objects."""
        for item in (self._cycle, self._iteration, self._multiply):
            if item is not None:
                item.destroy()
        self._cycle = self._iteration = None

    def _solve_checked(self, shift: float, reduction: float, b: np.ndarray) -> np.ndarray:
        """Iterate, and try again with more caution if the residual fell too slowly."""
        x = work_array(*b.shape)
        # The shift lies between the measured ones with this index and the next.
        bracket = int(self._measured_shifts.searchsorted(shift, "right")) - 1
        for _ in range(4):
            if self._iterate(shift, bracket, reduction, b, x):
                return x
            # Roundoff is the likelier cause, and then a mode that the measurement missed.
            if self._dtype is np.float64:
                self._interval.lowest[bracket] /= 2
            elif self._build(np.float64) is None:
                break
        raise ConvergenceError(
            "A shifted solve did not converge: multigrid makes less progress than it did at "
            'set-up. Use solver="batched" or "direct", or petsc_options={"ksp_type": "cg"}.'
        )

    def _build(self, dtype: type) -> bool | None:
        """Whether the cycle in this precision is worth using, or None if it is unsound."""
        if self._cycle is not None:
            self._cycle.destroy()
            self._cycle = None
        try:
            with logged("Coarsen"):
                grids = coarsen(self._comm, self._L, self._M, self._dimension)
                cycle = Cycle(self._comm, grids, dtype)
        except (ConvergenceError, np.linalg.LinAlgError):
            return None
        self._cycle, self._dtype, self._depths = cycle, dtype, cycle.depths(self._measured_shifts)
        if cycle.null_modes > self._floating:  # The operator is nearly singular.
            return False
        loads = work_array(len(self._probes), LANES)
        np.matmul(self._probes, [np.ones(LANES), np.sqrt(self._measured_shifts)], out=loads)
        with logged("Bounds"):
            interval = measure(
                self._comm,
                partial(self._multiply, self._measured_shifts),
                partial(cycle.apply, self._measured_shifts, self._depths),
                loads,
            )
        # An exact cycle has no eigenvalue above 1, so one there is a sign of roundoff.
        if not interval or (interval.highest.max() >= 1.05 and dtype is np.float32):
            return None
        self._interval = interval
        return bool(np.max(interval.highest / interval.lowest) <= _WORST_CONDITION)

    def _iterate(
        self, shift: float, bracket: int, reduction: float, b: np.ndarray, x: np.ndarray
    ) -> bool:
        """Solve, and say whether the residual fell as fast as the spectrum promises."""
        cycle, width = self._cycle, b.shape[1]
        if cycle is None:
            return False
        low, high = (
            self._interval.lowest[bracket : bracket + 2].min(),
            self._interval.highest[bracket : bracket + 2].max(),
        )
        rate = math.acosh((high + low) / (high - low))
        steps = self.iterations[shift] = max(2, math.ceil(math.acosh(1 / min(reduction, 1)) / rate))
        checked = min(steps - 1, math.ceil(math.acosh(1 / _CHECKED_REDUCTION) / rate))
        shifts, depths = np.full(width, shift), np.full(width, self._depths[bracket])
        energies: list[np.ndarray | None] = []

        def precondition(r: np.ndarray, z: np.ndarray) -> None:
            cycle.apply(shifts, depths, r, z)
            energies.append(kernels.dots(r, z) if len(energies) in (0, checked) else None)

        if self._iteration is None or self._iteration.shape != b.shape:
            if self._iteration is not None:
                self._iteration.destroy()
            self._iteration = _Iteration(self._comm, b.shape)
        self._iteration.run(partial(self._multiply, shifts), precondition, low, high, steps, b, x)
        first, last = total(self._comm, [energies[0], energies[checked]])
        promised = max(2 / math.cosh(checked * rate), _CHECKED_REDUCTION)
        return bool(np.all(np.abs(last) <= promised**2 * first))


class _Shell:
    """What PETSc calls for a matrix or a preconditioner. A vector holds a whole block."""

    act: Callable[[np.ndarray, np.ndarray], None] | None = None

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.act is not None
        source, target = (a.view(np.float64).reshape(self._shape) for a in (x.array_r, y.array_w))
        self.act(source, target)

    apply = mult


class _Iteration:
    """A Chebyshev KSP for blocks of one shape. Its coefficients are real in a complex build too."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...]) -> None:
        self.shape, self._comm, self._shells = shape, comm, (_Shell(shape), _Shell(shape))
        size = 8 * math.prod(shape) // np.dtype(PETSc.ScalarType).itemsize, None
        matrix = PETSc.Mat().createPython((size, size), self._shells[0], comm=comm).setUp()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        matrix.destroy()
        ksp.setType("chebyshev")
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self._shells[1])

    def run(
        self, A: Any, B: Any, low: float, high: float, steps: int, b: np.ndarray, x: np.ndarray
    ) -> None:
        ksp, (self._shells[0].act, self._shells[1].act) = self._ksp, (A, B)
        with Options({}).applied({"ksp_chebyshev_eigenvalues": f"{low:.17g},{high:.17g}"}):
            ksp.setFromOptions()
        ksp.setTolerances(max_it=steps)
        load, solution = (
            PETSc.Vec().createWithArray(a.reshape(-1).view(PETSc.ScalarType), comm=self._comm)
            for a in (b, x)
        )
        try:
            ksp.solve(load, solution)
        finally:
            self._shells[0].act = self._shells[1].act = None  # which would keep the solver alive
            for vector in (load, solution):
                # The KSP keeps both vectors, unread, until its next solve. Their blocks may go.
                vector.setAttr("__array__", None)
                vector.destroy()
        if ksp.getConvergedReason() <= 0:
            raise ConvergenceError(
                f"A shifted solve failed with PETSc's reason {ksp.getConvergedReason()}."
            )

    def destroy(self) -> None:
        self._ksp.destroy()
