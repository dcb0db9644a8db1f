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
from dolfinx_riesz.discretization.pencil import Pencil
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
        offset: The δ with L = `systems.pencil.L` + δ M. It is 0 unless κ² has been changed.
        first: The spectrum of the systems' own pencil.
    """

    def __init__(self, systems: ShiftedSystems, tol: float) -> None:
        self.pencil, self.systems, self.offset = systems.pencil, systems, 0.0
        self._holders = _Holders(systems)
        self._sums = self._holders.add(self)
        self._for_bounds: ShiftedSum | None = None
        self._measure(tol)
        self.first = self.spectrum

    @property
    def spectrum(self) -> Spectrum:
        """The bounds and the condition together. Not collective."""
        return Spectrum(self.lowest, self.lowest * self.ratio, self.condition)

    def share(self) -> PencilSolvers:
        """The same solvers and bounds for another holder, with no sums yet."""
        other = copy.copy(self)
        other._sums, other._for_bounds = self._holders.add(other), None
        return other

    def share_with(self, pencil: Pencil, tol: float) -> PencilSolvers | None:
        """Like `share`, for this pencil or one with another κ². None if these cannot serve it."""
        if pencil is self.pencil and tol >= self._tol:
            return self.share()
        offset = pencil.offset_from(self.systems.pencil)
        # Multigrid has been measured only at positive shifts.
        if offset is None or (offset < 0 and self.systems.solver == "iterative"):
            return None
        other = self.share()
        other.pencil, other.offset = pencil, offset
        other._measure(tol)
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
        layout = layout or self.layout(len(shifts))
        return self.sum_on_systems(
            self.offset + shifts, weights, anchors, layout, varying, accuracy
        )

    def sum_on_systems(
        self,
        shifts: np.ndarray,
        weights: np.ndarray,
        anchors: Anchors,
        layout: tuple[Team, int],
        varying: bool,
        accuracy: Accuracy,
    ) -> ShiftedSum:
        """`shifted_sum` for shifts that include the offset, and so can be equal for two pencils."""
        (team, blocks), pencil = layout, self.systems.pencil
        self._sums.append(
            ShiftedSum(team, shifts, weights, pencil, anchors, blocks, varying, accuracy)
        )
        return self._sums[-1]

    def plain_solves(self, layout: tuple[Team, int] | None = None) -> ShiftedSum:
        """L⁻¹ for balanced loads, to go with sums that have this layout."""
        # Only groups that have the whole problem to themselves gain from sharing these solves.
        if layout is None or (layout[1] == 1 and self.systems.solver != "batched"):
            layout = self.systems.team(1, most=1), 1
        return self.shifted_sum(np.zeros(1), np.ones((1, 1)), self.pencil.means, layout)

    def without_offset(self, team: Team) -> tuple[ShiftedSystems, Team]:
        """Systems of the pencil itself, and their like of a batched team, to factorise directly."""
        if not self.offset:
            return self.systems, team
        systems, count = self.systems.moved_to(self.pencil), team.groups.count
        return systems, systems.team(count, count) if systems.solver == "batched" else team

    def bequeath(self) -> None:
        """Let this holder's factors outlast it, until those of another take their place."""
        self._sums.bequeathed = True

    def require_room(self, shifts: np.ndarray) -> None:
        """Raise MemoryError unless the factors that some shifts of the systems lack have room."""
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

    def _measure(self, tol: float) -> None:
        with self.destroyed_on_error():
            self.lowest, self.ratio = spectral_bounds(self.pencil, self.solve_in_set_up)
            self.condition = stiffness_condition(self.pencil, self.solve_in_set_up, self.ratio, tol)
        self._tol = tol


class _HeldSums(list[ShiftedSum]):
    """Those of one holder."""

    bequeathed = False


class _Holders:
    """The sums of each holder of some systems. Collective throughout.

    A holder that was dropped without `destroy` cannot free its sums, as that is collective. They
    go when the next holder comes or goes, so that a long study does not pile up factors.
    """

    def __init__(self, systems: ShiftedSystems) -> None:
        self._systems, self._bequest = systems, _HeldSums()
        self._entries: list[tuple[weakref.ref[PencilSolvers], _HeldSums]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, holder: PencilSolvers) -> _HeldSums:
        """The list in which a new holder keeps its sums."""
        self._entries.append((weakref.ref(holder), sums := _HeldSums()))
        self._free(None)
        return sums

    def remove(self, sums: _HeldSums) -> None:
        """Free the sums of a holder, and after the last one the systems."""
        self._free(sums)
        if not self._entries:
            _destroy(self._bequest)
            self._systems.dismiss()

    def dismiss_idle_teams(self, kept: Team) -> None:
        """Free the other teams on which there is no sum."""
        lists = [self._bequest, *(sums for _, sums in self._entries)]
        self._systems.dismiss([kept, *(each.team for sums in lists for each in sums)])

    def _free(self, leaving: _HeldSums | None) -> None:
        """Free those sums, and the sums of holders that every rank has dropped."""
        entries, self._entries = self._entries, []
        here = [holder() is not None and sums is not leaving for holder, sums in entries]
        anywhere = total(self._systems.pencil.comm, np.array(here, float)) > 0
        for (holder, sums), stays in zip(entries, anywhere, strict=True):
            if stays:
                self._entries.append((holder, sums))
            elif sums.bequeathed:
                _destroy(self._bequest)
                self._bequest = sums
            else:
                _destroy(sums)


def _destroy(sums: _HeldSums) -> None:
    while sums:
        sums.pop().destroy()
