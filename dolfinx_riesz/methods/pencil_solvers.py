"""What all functions of one pencil share: the ordering or hierarchy, factors, and the bounds."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.methods.diagonal import Spectrum
from dolfinx_riesz.solvers.accuracy import EXACT, Accuracy
from dolfinx_riesz.solvers.bounds import spectral_bounds, stiffness_condition
from dolfinx_riesz.solvers.sums import ShiftedSum
from dolfinx_riesz.solvers.systems import ShiftedSystems, Team


class PencilSolvers:
    """One holder's share of a pencil's solvers. Collective throughout.

    `share` gives a further holder its own, and the last to call `destroy` frees the solvers. Sums
    are built through this object and go with it, so keep it for as long as they are used. Sums
    with an equal shift have one factor between them, whoever holds them.

    Args:
        systems: They now belong to this object.
        tol: An error beside which a small loss to roundoff need not be measured.

    Attributes:
        lowest, ratio: The scaled pencil's nonzero eigenvalues lie in [lowest, lowest * ratio].
        condition: Its `stiffness_condition`.
    """

    def __init__(self, systems: ShiftedSystems, tol: float) -> None:
        self.pencil, self.systems = systems.pencil, systems
        self._holders = _Holders(systems)
        self._sums = self._holders.add(self)
        self._for_bounds: ShiftedSum | None = None
        with self.destroyed_on_error():
            self.lowest, self.ratio = spectral_bounds(self.pencil, self.solve_in_set_up)
            self.condition = stiffness_condition(self.pencil, self.solve_in_set_up, self.ratio, tol)

    @property
    def spectrum(self) -> Spectrum:
        """The bounds and the condition together. Not collective."""
        return Spectrum(self.lowest, self.lowest * self.ratio, self.condition)

    def share(self) -> PencilSolvers:
        """The same solvers and bounds for another holder, with no sums yet."""
        other = copy.copy(self)
        other._sums, other._for_bounds = self._holders.add(other), None
        return other

    def layout(self, count: int) -> tuple[Team, int]:
        """The team for a sum of `count` shifts, and the blocks that a call of it may hold."""
        team = self.systems.team(count)
        return team, self.systems.blocks(team, count)

    def shifted_sum(
        self,
        shifts: np.ndarray,
        weights: np.ndarray,
        anchors: Anchors,
        layout: tuple[Team, int] | None = None,
        varying: bool = False,
        accuracy: Accuracy = EXACT,
    ) -> ShiftedSum:
        """Σ_j w_j (L + σ_j M)⁻¹ for the scaled pencil. See `ShiftedSum` for the arguments.

        The layout is by default that for these shifts.
        """
        team, blocks = layout or self.layout(len(shifts))
        self._sums.append(
            ShiftedSum(team, shifts, weights, self.pencil, anchors, blocks, varying, accuracy)
        )
        return self._sums[-1]

    def plain_solves(self, layout: tuple[Team, int] | None = None) -> ShiftedSum:
        """L⁻¹ for balanced loads, to go with sums that have this layout."""
        # Only groups that have the whole problem to themselves gain from sharing these solves.
        if layout is None or (layout[1] == 1 and self.systems.solver != "batched"):
            layout = self.systems.team(1, most=1), 1
        return self.shifted_sum(np.zeros(1), np.ones((1, 1)), self.pencil.means, layout)

    def require_room(self, shifts: np.ndarray) -> None:
        """Raise MemoryError unless the factors that these shifts lack fit beside the others."""
        if len(self._holders) > 1:  # The first holder's were counted when the solver was chosen.
            self.systems.require_room(shifts)

    def finish_set_up(self, team: Team) -> None:
        """Free what only the bounds needed, before the sums on `team` take their memory."""
        if self._for_bounds is not None:
            self._sums.remove(self._for_bounds)
            self._for_bounds.destroy()
            self._for_bounds = None
        self._holders.dismiss_idle_teams(team)

    def destroy(self) -> None:
        """Free this holder's sums, and the solvers if it is the last. Idempotent."""
        self._holders.remove(self._sums)

    @contextmanager
    def destroyed_on_error(self) -> Iterator[None]:
        """A block of set-up, which every rank must leave together."""
        try:
            with together(self.pencil.comm):  # as `destroy` communicates
                yield
        except Exception:
            self.destroy()
            raise

    def solve_in_set_up(self, b: np.ndarray, error: float) -> np.ndarray:
        """L⁻¹ b to a relative error, by a solver that `finish_set_up` frees."""
        self._for_bounds = self._for_bounds or self.plain_solves()
        return self._for_bounds(b, Accuracy(error, error))


class _Holders:
    """The sums of each holder of some systems. Collective throughout.

    A holder that was dropped without `destroy` cannot free its sums, as that is collective. They
    go when the next holder comes or goes, so that a long study does not pile up factors.
    """

    def __init__(self, systems: ShiftedSystems) -> None:
        self._systems = systems
        self._entries: list[tuple[weakref.ref[PencilSolvers], list[ShiftedSum]]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, holder: PencilSolvers) -> list[ShiftedSum]:
        """The list in which a new holder keeps its sums."""
        sums: list[ShiftedSum] = []
        self._entries.append((weakref.ref(holder), sums))
        self._free(None)
        return sums

    def remove(self, sums: list[ShiftedSum]) -> None:
        """Free the sums of a holder, and after the last one the systems."""
        self._free(sums)
        if not self._entries:
            self._systems.dismiss()

    def dismiss_idle_teams(self, kept: Team) -> None:
        """Free the other teams on which there is no sum."""
        self._systems.dismiss([kept, *(each.team for _, sums in self._entries for each in sums)])

    def _free(self, leaving: list[ShiftedSum] | None) -> None:
        """Free those sums, and the sums of holders that every rank has dropped."""
        here = [holder() is not None and sums is not leaving for holder, sums in self._entries]
        staying = total(self._systems.pencil.comm, np.array(here, float)) > 0
        for (_, sums), stays in zip(self._entries, staying, strict=True):
            while sums and not stays:
                sums.pop().destroy()
        self._entries = [e for e, stays in zip(self._entries, staying, strict=True) if stays]
