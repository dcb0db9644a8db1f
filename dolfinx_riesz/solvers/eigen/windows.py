"""Many modes, by shift-and-invert in one window of the spectrum after another.

A single Krylov basis for k modes costs k² to keep orthogonal. Each window has its own shift and a
short basis, so the cost grows as k. A window's factor also counts the eigenvalues below its shift,
which proves that no mode was lost between two windows.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz.solvers.eigen.inertia import ShiftedFactor, prefers_petsc_factor
from dolfinx_riesz.solvers.eigen.inverted import KRYLOV_DEFAULTS, InvertedSearch
from dolfinx_riesz.solvers.eigen.pairs import Modes, joined
from dolfinx_riesz.solvers.eigen.problem import Eigenproblem

# Modes in a window. Narrower ones spend more on factors and on starting up than they save.
WINDOW = 40
_SPARE_COLUMNS = 30
# Windows meet in the widest of this many last gaps. Their vectors are orthogonal to about the
# tolerance over the relative gap, so it must not be too narrow.
_LAST_GAPS, _NARROWEST_GAP = 3, 1e-4
_ATTEMPTS = 4
_DEFAULTS = KRYLOV_DEFAULTS | {
    "st_matmode": "shell",
    "st_ksp_type": "preonly",
    "st_pc_type": "none",
}
# With its default of 0.7 for `bv_orthog_eta`, SLEPc orthogonalises nearly every vector twice. Once
# is enough on fine meshes, and the drift from orthogonality is measured to make sure of that.
_SINGLE_PASS, _LARGEST_DRIFT = {"bv_orthog_eta": 0.1}, 1e-10


class WindowedSearch:
    """A `ModeSearch` for real builds. Collective throughout.

    Where the spectrum defeats the windows, as a huge cluster can, it returns the modes that it has,
    and leaves the rest to a single shift.
    """

    def __init__(self, problem: Eigenproblem) -> None:
        self._problem, self._single = problem, InvertedSearch(problem)
        self._factor = ShiftedFactor(problem, pivoting=not prefers_petsc_factor(problem.pencil))
        self._begun, self._single_pass = False, True

    def lowest(self, count: int, known: Modes) -> Modes:
        """About `count` of the lowest modes that are orthogonal to the known ones."""
        begun, self._begun = self._begun, True
        shift = self._problem.floor - self._problem.spacing
        if begun or not self._factor.move_to(shift):
            return self._single.lowest(count, known)
        # `settled` holds every mode below `shift`, and `ahead` those found above it.
        settled: list[Modes] = []
        ahead = self._solve(shift, WINDOW // 2, known.vectors)
        if len(known.values):  # The constants lie below this, and a copy of the first mode above.
            shift = ahead.values[0] / 2
        while (remaining := count - sum(len(m.values) for m in (*settled, ahead))) > 0:
            counted = len(known.values) + sum(len(modes.values) for modes in settled)
            if (window := self._next_window(shift, counted, ahead, remaining)) is None:
                break
            shift, modes = window
            settled.append(modes.take(0, modes.count_below(shift)))
            ahead = modes.above(shift)
            self._problem.task.advance(len(settled[-1].values))
        return joined(*settled, ahead)

    def missed(self, bound: float, known: Modes) -> int:
        """How many eigenvalues below `bound` are not known."""
        if self._factor.move_to(bound) and self._factor.is_accurate():
            return self._factor.count_below() - known.count_below(bound)
        return self._single.missed(bound, known)

    def _next_window(
        self, last: float, counted: int, ahead: Modes, remaining: int
    ) -> tuple[float, Modes] | None:
        """The next shift, and the modes above the `last` one, with all of those between the two.

        `counted` modes lie below the last shift, and `ahead` are known above it.
        """
        if (kept := _before_wide_gap(ahead.values)) is None:
            return None
        edge = ahead.values[kept - 1 : kept + 1].mean()
        remaining += len(ahead.values) - kept
        width = remaining / max(1, round(remaining / WINDOW))
        step = width / 2 * (edge - max(last, self._problem.floor)) / kept
        if (placed := self._place_shift(edge, step, counted + kept)) is None:
            return None
        shift, below = placed
        goal = _WindowGoal(shift, edge, below, min(remaining, below + WINDOW // 4))
        found = self._solve(shift, max(2 * below, WINDOW) + WINDOW // 4, [], goal)
        modes = joined(ahead.take(0, kept), found.above(edge))
        for _ in range(_ATTEMPTS):
            missing = kept + below - modes.count_below(shift)
            if missing <= 0:
                return (shift, modes) if missing == 0 else None
            found = self._solve(shift, missing + _LAST_GAPS, modes.vectors)
            modes = joined(modes, found.above(last))
        return None

    def _place_shift(self, edge: float, step: float, counted: int) -> tuple[float, int] | None:
        """Factorise about `step` above `edge`. Give the shift, and the unknown modes below it."""
        for _ in range(_ATTEMPTS):
            if self._factor.move_to(edge + step) and self._factor.is_accurate():
                below = self._factor.count_below() - counted
                if below < 0:
                    break
                if below <= WINDOW:
                    return edge + step, below
                step *= WINDOW / 2 / below
            else:
                step *= 0.9
        return None

    def _solve(
        self,
        shift: float,
        count: int,
        deflated: list[np.ndarray],
        goal: "_WindowGoal | None" = None,
    ) -> Modes:
        """The modes nearest to `shift`, where the factor must be."""
        problem, drifted = self._problem, False
        # With all modes on one side of the shift, or some deflated, the drift is faster.
        single_pass = self._single_pass and goal is not None

        def stopping_test(eps: Any, restarts: int, most: int, converged: int, _count: int) -> int:
            nonlocal drifted
            reasons = eps.ConvergedReason
            drifted = single_pass and not _drift(eps) <= _LARGEST_DRIFT
            values = shift + 1 / _ritz_values(eps)[:converged]
            if drifted or converged >= count or (goal is not None and goal.is_met(values)):
                return reasons.CONVERGED_USER
            return reasons.DIVERGED_ITS if restarts >= most else reasons.CONVERGED_ITERATING

        def adapt(eps: Any) -> None:
            pc = eps.getST().getKSP().getPC()
            pc.setType("python")
            pc.setPythonContext(self._factor)
            eps.setStoppingTest(stopping_test)

        defaults = _DEFAULTS | {"eps_target": shift, "eps_ncv": count + _SPARE_COLUMNS}
        if single_pass:
            defaults |= _SINGLE_PASS
        found = problem.solve(
            count, deflated, problem.random_starts(1), defaults, adapt, counted=False
        )
        if drifted:
            self._single_pass = False
            return self._solve(shift, count, deflated, goal)
        return found


class _WindowGoal(NamedTuple):
    """What a window needs: the `below` modes from `edge` to `shift`, and `wanted` in all."""

    shift: float
    edge: float
    below: int
    wanted: int

    def is_met(self, values: np.ndarray) -> bool:
        """Whether these eigenvalues, the nearest to the shift, are enough."""
        new = values[values > self.edge]
        complete = len(new) < len(values) or np.sum(new < self.shift) >= self.below
        return bool(complete) and len(new) >= self.wanted


def _drift(eps: Any) -> float:
    """How far a running iteration's basis V is from orthonormal: |Vᵀ M V c - c| for one c."""
    basis, size = eps.getBV(), eps.getDS().getDimensions()[0]
    active, blend, weights = basis.getActiveColumns(), basis.createVec(), np.cos(np.arange(size))
    basis.setActiveColumns(0, size)
    basis.multVec(1, 0, blend, weights)
    products = np.asarray(basis.dotVec(blend))
    basis.setActiveColumns(*active)
    blend.destroy()
    return float(np.abs(products - weights).max())


def _ritz_values(eps: Any) -> np.ndarray:
    """The diagonal of a running iteration's projected matrix: each 1 / (λ - shift)."""
    small = eps.getDS()
    matrix = small.getMat(small.MatType.T)
    values = matrix.getDenseArray(readonly=True)[:, 0].copy()
    small.restoreMat(small.MatType.T, matrix)
    return eps.comm.tompi4py().bcast(values)


def _before_wide_gap(values: np.ndarray) -> int | None:
    """How many values precede the widest of the last few gaps that are wide enough."""
    gaps = np.diff(values) / values[1:]
    last = np.flatnonzero(gaps > _NARROWEST_GAP)[-_LAST_GAPS:]
    return int(last[gaps[last].argmax()]) + 1 if len(last) else None
