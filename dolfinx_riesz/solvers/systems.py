"""All the shifted systems of one pencil: which solver takes them, and on which ranks."""

import copy
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, collective, total
from dolfinx_riesz._runtime.communicators import free_dropped
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.cholesky.pattern import Pattern, analyse
from dolfinx_riesz.solvers.groups import Groups
from dolfinx_riesz.solvers.ksp import KSPSolver
from dolfinx_riesz.solvers.multigrid.solver import MultigridSolver
from dolfinx_riesz.solvers.options import HAS_MUMPS, Options
from dolfinx_riesz.solvers.planning import Problem, best_blocks, solver_implied_by, typical_factor

# A complex shift doubles the rows and needs an LU factor.
_COMPLEX_FILL = 8

type Solver = BatchedSolver | MultigridSolver | KSPSolver


class Team(NamedTuple):
    """Shift groups, and this rank's solver if it works in one. Its methods are collective."""

    groups: Groups
    solver: Solver | None
    users: Counter[Hashable]  #: How many sums need each factor or KSP of the solver.
    problem: Problem  #: Its size, for estimates of time.

    def spread(self, block: np.ndarray) -> np.ndarray:
        """From the user's partition to the solver's rows in every group."""
        block = self.groups.spread(block)
        return block if self.solver is None else self.solver.enter(block)

    def collect(self, block: np.ndarray) -> np.ndarray:
        """The sum of the groups' blocks, back on the user's partition."""
        return self.groups.collect(block if self.solver is None else self.solver.leave(block))

    def spread_blocks(self, stack: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Like `spread`, with a block of its own for each group."""
        block = self.groups.spread_blocks(stack, wanted)
        return self.solver.enter(block) if self.solver and len(block) else block

    def collect_blocks(self, block: np.ndarray, wanted: np.ndarray) -> dict[int, np.ndarray]:
        """Like `collect`, with a sum for each number in `wanted`."""
        block = self.solver.leave(block) if self.solver and len(block) else block
        return self.groups.collect_blocks(block, wanted)

    def spread_anchors(self, anchors: Anchors) -> Anchors:
        """The same anchors for the solver's rows."""
        labels, weights = self.spread(anchors.labels), self.spread(anchors.weights)
        return Anchors(self.groups.comm, anchors.count, labels, weights)

    def share(self, count: int) -> range:
        """Which of `count` shifts this rank works on. Not collective."""
        if self.groups.index is None:
            return range(0)
        return range(self.groups.index, count, self.groups.count)


class ShiftedSystems:
    """Settles the solver for a pencil and hands out teams that use it. Collective throughout.

    Args:
        pencil: The matrices.
        solver: "auto", "batched", "direct" or "iterative".
        groups: The number of shift groups that the user wants, if any.
        options: The user's PETSc options.
        shifts: About how many shifts there will be.
        paired: Whether they are complex.
        pairs: Entries (i, j) for which the batched solver's factor must have a place.
        earlier: Systems on the same space, whose ordering is kept if it suits this pencil.

    Attributes:
        solver: "batched", "direct" or "iterative".
        cycles: Whether that is multigrid on blocks, rather than a KSP for each shift.
        set_up_seconds: About how long the factors or the hierarchy will take.
    """

    def __init__(
        self,
        pencil: Pencil,
        solver: str,
        groups: int | None,
        options: Options,
        shifts: int,
        paired: bool,
        pairs: np.ndarray | None = None,
        earlier: "ShiftedSystems | None" = None,
    ) -> None:
        self.pencil, self.options, self._wanted = pencil, options, groups
        self._pattern: Pattern | None = None
        self._teams: dict[int, Team] = {}
        self._fill_factor = _COMPLEX_FILL if paired else 1
        comm = pencil.comm
        if groups is not None and groups > comm.size:
            raise ValueError(
                f"shift_groups={groups} is more than the {comm.size} rank(s) of the mesh. "
                "Lower it, or leave it as None."
            )
        free_dropped(comm)
        entries = int(total(comm, pencil.M.nnz))
        fill, flops = typical_factor(pencil.size, entries, pencil.dimension)
        fill, flops = self._fill_factor * fill, self._fill_factor * flops
        cycles, memory = not paired and not options.given, free_memory(comm)
        self._problem = Problem(pencil.size, entries, fill, flops, comm.size, memory, cycles)
        self.solver = self._choose(shifts, paired) if solver == "auto" else solver
        if self.solver == "direct" and not self._has_direct_solver():
            raise ValueError('This PETSc has no MUMPS. Use solver="batched" or "iterative".')
        ordered = earlier if earlier and earlier.solver == self.solver == "batched" else None
        if ordered and pencil.has_pattern_of(ordered.pencil):
            self._pattern, known = ordered._pattern, ordered._problem
            self._problem = replace(self._problem, fill=known.fill, flops=known.flops)
        elif self.solver == "batched" or not self._problem.groups(self.solver, shifts, groups):
            self._analyse(pairs)
        if solver == "auto" and not self._problem.groups(self.solver, shifts, groups):
            self.solver, self._pattern = "iterative", None
        self.cycles = self.solver == "iterative" and cycles
        # All shifts share the hierarchy, so the guess at their number settles the groups.
        count = self._group_count(shifts)
        self._settled = count if self.cycles else None
        self.set_up_seconds = self._problem.set_up_seconds(self.solver, shifts, count)

    def moved_to(self, pencil: Pencil) -> "ShiftedSystems":
        """These choices and this ordering, for a pencil with the same pattern. Not collective."""
        other = copy.copy(self)
        other.pencil, other._teams = pencil, {}
        return other

    def team(self, shifts: int, most: int | None = None) -> Team:
        """The team for a sum of this many shifted solves, with at `most` so many groups."""
        count = self._settled or min(self._group_count(shifts), most or self.pencil.comm.size)
        if count not in self._teams:
            self._teams[count] = self._new_team(count)
        return self._teams[count]

    def blocks(self, team: Team, shifts: int) -> int:
        """How many blocks at a time keep the team's groups busy. Not collective."""
        spare = self.cycles and team.groups.count > shifts
        return best_blocks(shifts, team.groups.count) if self.solver == "batched" or spare else 1

    def dismiss(self, kept: Collection[Team] = ()) -> None:
        """Free the teams, other than those `kept`."""
        for count, team in list(self._teams.items()):
            if not any(team is other for other in kept):
                del self._teams[count]
                if team.solver is not None:
                    team.solver.destroy()

    def require_room(self, shifts: np.ndarray) -> None:
        """Raise MemoryError unless the factors that some shifts lack fit in what is free now."""
        comm = self.pencil.comm
        held = [any(shift in team.users for team in self._teams.values()) for shift in shifts]
        missing = int(np.sum(total(comm, np.array(held, float)) == 0))
        if missing and self.solver != "iterative":
            problem = replace(self._problem, room=free_memory(comm))
            if needed := problem.shortfall(self.solver, missing, self._group_count(len(shifts))):
                raise MemoryError(f"{missing} more factors need {needed}.")

    def factor_cost(self) -> float:
        """About how many columns can be solved in the time of one factorisation. Not collective."""
        return self._problem.flops / max(self._problem.fill, 1)

    def inverting_team(
        self, team: Team, pairs: np.ndarray, shifts: int, seconds: float
    ) -> Team | None:
        """A batched team that gives each rank's entries (i, j) of an inverse.

        It is `team` if that will do, and otherwise one that is set up for the purpose, if it fits
        and would take at most about `seconds`.
        """
        comm = self.pencil.comm
        if self.solver == "batched":
            every = Groups(comm, len(pairs), 1, single=True).spread(pairs)
            solver = team.solver if comm.rank == 0 else None
            if comm.bcast(isinstance(solver, BatchedSolver) and solver.can_invert(every)):
                return team
        if self._problem.inverting_seconds(shifts) > seconds:
            return None
        try:
            own = ShiftedSystems(self.pencil, "batched", None, Options({}), 1, False, pairs)
        except MemoryError:
            return None
        # A group holds one factor at a time.
        counts = range(min(comm.size, shifts), 0, -1)
        count = next(n for n in counts if own._problem.fits("batched", n, n))
        return own.team(count, count) if own._problem.inverting_seconds(shifts) <= seconds else None

    def _choose(self, shifts: int, paired: bool) -> str:
        # Groups of several ranks, complex shifts and PETSc's options all need a KSP.
        ksp = (
            paired or bool(self.options.given) or self._wanted not in (None, self.pencil.comm.size)
        )
        direct = "direct" if ksp else "batched"
        best = self._problem.best_solver(direct, self.pencil.dimension, shifts, self._wanted)
        if best == "direct" and not self._has_direct_solver():
            best = "iterative"
        return solver_implied_by(self.options.given) or best

    def _has_direct_solver(self) -> bool:
        named = "pc_factor_mat_solver_type" in self.options.given
        return named or HAS_MUMPS

    def _group_count(self, shifts: int) -> int:
        problem = self._problem
        if count := problem.groups(self.solver, shifts, self._wanted):
            return count
        needed = problem.shortfall(self.solver, shifts, self._wanted or 1)
        raise MemoryError(
            f'For {shifts} factors of {problem.size:,} unknowns, solver="{self.solver}" needs '
            f"{needed}. "
            'Use solver="iterative" or "auto", or more nodes.'
        )

    @logged("Order")
    def _analyse(self, pairs: np.ndarray | None) -> None:
        """Order the matrix on rank 0, which also replaces the guess at the fill by a count."""
        comm, work = self.pencil.comm, None
        if not replace(self._problem, fill=0).fits("batched", 1, 1):
            return
        whole = Groups(comm, self.pencil.M.shape[0], 1, single=True).spread_rows(self.pencil.M)
        more = None if pairs is None else bulky(comm).gather(pairs)
        with collective(comm), Task("Ordering the unknowns", self._problem.ordering_seconds()):
            if comm.rank == 0:
                self._pattern = analyse(whole, np.vstack(more) if more else None)
                work = self._fill_factor * np.array([self._pattern.fill, self._pattern.flops])
        fill, flops = comm.bcast(work)
        self._problem = replace(self._problem, fill=fill, flops=flops)

    def _new_team(self, count: int) -> Team:
        pencil, batched = self.pencil, self.solver == "batched"
        groups = Groups(pencil.comm, pencil.M.shape[0], count, single=batched)
        L, M = groups.spread_rows(pencil.L), groups.spread_rows(pencil.M)
        if self.cycles:
            stiffness = np.sqrt(pencil.diagonal(pencil.L) / pencil.diagonal(pencil.M))
            probes = np.c_[stiffness[:, None] * pencil.probe, pencil.probe]
            probes, highest = groups.spread(pencil.means.balance(probes)), pencil.upper_bound
            with collective(pencil.comm), together(groups.comm):
                multigrid = MultigridSolver(groups.comm, L, M, pencil.dimension)
                stalls = not multigrid.calibrate(highest, probes, pencil.means.count)
            self.cycles = not total(pencil.comm, int(stalls))
            if self.cycles:
                return Team(groups, multigrid, Counter(), self._problem)
            multigrid.destroy()
        grounded = groups.spread(pencil.grounded())
        if not batched:
            direct = self.solver == "direct"
            solver = KSPSolver(groups.comm, L, M, grounded, direct, self.options)
            return Team(groups, solver, Counter(), self._problem)
        workers = pencil.comm.Split(MPI.UNDEFINED if groups.index is None else 0)
        if groups.index is None:
            return Team(groups, None, Counter(), self._problem)
        if count > 1:
            self._pattern = bulky(workers).bcast(self._pattern)
        workers.Free()
        assert self._pattern is not None
        return Team(groups, BatchedSolver(self._pattern, L, M, grounded), Counter(), self._problem)
