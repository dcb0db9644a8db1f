"""The sum at the heart of the contour integral method."""

import math

import numpy as np

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.lanes import LANES, padded
from dolfinx_riesz.discretization.matrices import add_scaled
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.ksp import KSPSolver
from dolfinx_riesz.solvers.systems import ShiftedSystems


class ShiftedSum:
    """The map b ↦ Re Σ_j w_j (L + σ_j M)⁻¹ b, for balanced loads. Collective throughout.

    Args:
        systems: The solvers.
        shifts: The σ_j.
        weights: A row for each shift: one weight, or one for each owned row if `varying`.
        anchors: Pins the constants of the result; of each term, if the weights vary.
        varying: Whether they do.
    """

    @logged("Factor")
    def __init__(
        self,
        systems: ShiftedSystems,
        shifts: np.ndarray,
        weights: np.ndarray,
        anchors: Anchors,
        varying: bool = False,
    ) -> None:
        self._comm, self._means = systems.pencil.comm, systems.pencil.means
        self.team = team = systems.team(len(shifts))
        self._varying = varying
        self._anchors = team.spread_anchors(anchors) if varying else anchors
        # With shifts that do not divide among the groups, two groups may share one, each taking
        # half of a double block. Only the batched solver's blocks have halves.
        count, groups = len(shifts), team.groups.count
        self._batched = systems.solver == "batched"
        evener = math.ceil(2 * count / groups) < 2 * math.ceil(count / groups)
        halved = self._batched and evener
        self.block_width = 2 * LANES if halved else LANES
        self._terms: list[tuple[complex, np.ndarray, list[int]]] = []
        for j, (shift, row) in enumerate(zip(shifts.tolist(), weights, strict=True)):
            row = team.spread(row) if varying else row
            owners = [(2 * j + h) * groups // (2 * count) if halved else j % groups for h in (0, 1)]
            if halves := [h for h in (0, 1) if owners[h] == team.groups.index]:
                self._terms.append((shift, np.array(row), halves))
        try:
            with collective(self._comm):
                for shift, *_ in self._terms:
                    self._solver.prepare(shift)
        except Exception:
            self.destroy()
            raise

    def __call__(self, b: np.ndarray, rtol: float) -> np.ndarray:
        """Apply the sum to a block."""
        out = self._sum(b, rtol)
        return out if self._varying else self._anchors.pin(out)

    def transpose(self, v: np.ndarray, rtol: float) -> np.ndarray:
        """Apply the transposed sum to any block. The result has zero means."""
        if not self._varying:  # The bare sum is symmetric.
            return self._means.pin(self._sum(self._anchors.balance(v.copy()), rtol))
        v = self.team.spread(v)
        out = np.zeros(v.shape)
        with collective(self._comm), logged("Solve"):
            for shift, weights, _ in (term for term in self._terms if 0 in term[2]):
                b = self._anchors.balance(weights[:, None] * v)
                out += self._solver.solve(shift, b, rtol).real
        return self._means.pin(self.team.collect(out))

    def _sum(self, b: np.ndarray, rtol: float) -> np.ndarray:
        width = b.shape[1]
        double = self._batched and width > LANES
        b = self.team.spread(padded(b, 2 * LANES) if double else b)
        out = work_array(*b.shape)
        out.fill(0)
        loads, sums = (np.split(block, 1 + double) for block in (b, out))
        with collective(self._comm), logged("Solve"):
            for shift, weights, halves in self._terms:
                for half in (half for half in halves if half < len(loads)):
                    self._add_term(shift, weights, loads[half], rtol, sums[half])
        return np.ascontiguousarray(self.team.collect(out)[:, :width])

    def _add_term(
        self, shift: complex, weights: np.ndarray, b: np.ndarray, rtol: float, out: np.ndarray
    ) -> None:
        u = self._solver.solve(shift, b, rtol)
        if self._varying:
            self._anchors.pin(u)
        if isinstance(shift, complex):
            out += (weights[:, None] * u).real
        else:
            add_scaled(weights, u, out)

    def iterations(self) -> list[int]:
        """The iterations of the latest solve for each shift, smallest first; 0 if direct."""
        mine = {shift: self._solver.iterations.get(shift, 0) for shift, *_ in self._terms}
        merged = {
            shift: count for part in self._comm.allgather(mine) for shift, count in part.items()
        }
        return [merged[shift] for shift in sorted(merged, key=abs)]

    def destroy(self) -> None:
        """Free the factors and preconditioners."""
        for shift, *_ in self._terms:
            self._solver.release(shift)

    @property
    def _solver(self) -> BatchedSolver | KSPSolver:
        assert self.team.solver is not None  # A rank with terms has one.
        return self.team.solver
