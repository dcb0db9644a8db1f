"""Choose a solver and a number of shift groups from estimates of time and memory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz._runtime.memory import Room

# A choice is judged by the time to set up and draw this many samples.
_SAMPLES = 64
# Seconds on one core, fitted to `make bench SECTIONS=choice`. Notices quote them too.
_SECONDS_PER_FLOP = 1 / 25e9
_ORDERING_PER_ENTRY = 7e-7
_FACTOR_PER_ENTRY = {"batched": 1.5e-8, "direct": 1.2e-7}
_SOLVE_PER_ENTRY = {"batched": 2.5e-10, "direct": 8e-10}
_KSP_PER_ENTRY = 6.5e-8
_HIERARCHY, _HIERARCHY_PER_ENTRY = 0.3, 1.1e-6
_CYCLES_PER_UNKNOWN, _CYCLES_PER_ENTRY = 5e-8, 2e-9  # for a sample and a shift
# A direct solver is exact, and the faster for a long ensemble, so it may take this much longer.
_DIRECT_BONUS = 1.3
_DIRECT_ADVANTAGE = 6  # in two dimensions, for a sample on one core
# With fewer unknowns than this a rank of an iterative solve waits more than it works.
_SMALLEST_SHARE = 10_000
# Bytes for each unknown and each matrix entry of a group's copy of the problem and its blocks.
_COPY_PER_UNKNOWN, _COPY_PER_ENTRY = 900, 60
_BYTES_PER_FACTOR_ENTRY = {"batched": 8, "direct": 16}
_FRONT_BYTES = 16  # for the fronts of one factorisation, over its flops to the power 2/3
# The user's own problem needs memory too.
_USABLE_SHARE = 0.85


@dataclass(frozen=True)
class Problem:
    """What the choice depends on.

    Attributes:
        size: Unknowns.
        entries: Entries of the matrix.
        fill: Entries of one Cholesky factor.
        flops: The work of computing it.
        room: The free memory.
        cycles: Whether "iterative" means multigrid on blocks, rather than a KSP for each shift.
    """

    size: int
    entries: int
    fill: float
    flops: float
    ranks: int
    room: Room
    cycles: bool = True

    def needed_bytes(self, solver: str, shifts: int, groups: int) -> tuple[float, float]:
        """Memory on the fullest node, and on the fullest rank."""
        copy = _COPY_PER_UNKNOWN * self.size + _COPY_PER_ENTRY * self.entries
        if solver == "batched" and self.fill:
            copy += _FRONT_BYTES * self.flops ** (2 / 3)
        factors = _BYTES_PER_FACTOR_ENTRY[solver] * self.fill
        groups_on_node = groups * self.room.ranks / self.ranks
        if solver == "batched":
            groups_on_node = math.ceil(groups_on_node)
        owners = deal(shifts, best_blocks(shifts, groups) if solver == "batched" else 1, groups)
        held = np.bincount(np.unique(owners + groups * np.arange(shifts)[:, None]) % groups)
        on_node = groups_on_node * copy + min(held.sum(), groups_on_node * held.max()) * factors
        sharers = 1 if solver == "batched" else self.ranks // groups
        return on_node, (copy + held.max() * factors) / sharers

    def shortfall(self, solver: str, shifts: int, groups: int) -> str | None:
        """Words for a message, unless there is room for the factors."""
        needed = self.needed_bytes(solver, shifts, groups)
        return self.room.shortfall(*(size / _USABLE_SHARE for size in needed))

    def fits(self, solver: str, shifts: int, groups: int) -> bool:
        """Whether there is room for the factors."""
        return self.shortfall(solver, shifts, groups) is None

    def groups(self, solver: str, shifts: int, wanted: int | None = None) -> int | None:
        """The most groups that are useful and fit, or the number wanted; None if none fits."""
        most = min(wanted or self.ranks, self.ranks if solver == "batched" else shifts)
        if solver == "iterative":
            return most if wanted else max(1, min(most, self.ranks * _SMALLEST_SHARE // self.size))
        candidates = [most] if wanted else range(most, 0, -1)
        return next((count for count in candidates if self.fits(solver, shifts, count)), None)

    def seconds(self, solver: str, shifts: int, wanted: int | None = None) -> float:
        """The time to set up and draw a small ensemble; infinite if memory would run out."""
        groups = self.groups(solver, shifts, wanted)
        if groups is None:
            return math.inf
        rounds = -(-shifts // groups)
        if solver == "iterative":
            useful_ranks = min(self.ranks / groups, max(1, self.size / _SMALLEST_SHARE))
            if not self.cycles:
                return (_SAMPLES + 8) * rounds * _KSP_PER_ENTRY * self.entries / useful_ranks
            solve = _CYCLES_PER_UNKNOWN * self.size + _CYCLES_PER_ENTRY * self.entries
            work = _HIERARCHY_PER_ENTRY * self.entries + _SAMPLES * rounds * solve
            return _HIERARCHY + work / useful_ranks
        share = max(shifts / groups, LANES / _SAMPLES) if solver == "batched" else rounds
        solves = _SAMPLES * share * _SOLVE_PER_ENTRY[solver] * self.fill
        return self.ordering_seconds() + self.set_up_seconds(solver, shifts, groups) + solves

    def ordering_seconds(self) -> float:
        """The time to order the unknowns for a factor."""
        return _ORDERING_PER_ENTRY * self.entries

    def set_up_seconds(self, solver: str, shifts: int, groups: int) -> float:
        """The time for the factors once they are ordered, or for the hierarchy."""
        if solver == "iterative":
            return _HIERARCHY + _HIERARCHY_PER_ENTRY * self.entries * groups / self.ranks
        factor = _FACTOR_PER_ENTRY[solver] * self.fill + _SECONDS_PER_FLOP * self.flops
        return (1 + math.ceil(shifts / groups)) * factor

    def inverting_seconds(self, shifts: int) -> float:
        """The time to compute this many factors and entries of their inverses."""
        return 3 * shifts * _SECONDS_PER_FLOP * self.flops / min(self.ranks, shifts)

    def best_solver(self, direct: str, dimension: int, shifts: int, wanted: int | None) -> str:
        """The better of a direct solver and the iterative one."""
        # Below 3D a factor is cheap. Very many ranks could set up multigrid sooner, but each
        # sample would cost more, unless memory leaves most of them without a factor.
        cheap = dimension < 3 or self.size <= _SMALLEST_SHARE // 2
        groups = self.groups(direct, shifts, wanted) or 0
        idle = direct == "batched" and groups * _DIRECT_ADVANTAGE < self.ranks
        if cheap and groups and not idle:
            return direct
        times = {
            name: self.seconds(name, shifts, wanted) for name in (direct, "direct", "iterative")
        }
        times["iterative"] *= _DIRECT_BONUS
        return min(times, key=times.__getitem__)


def best_blocks(shifts: int, groups: int) -> int:
    """How many blocks at a time share this many shifts evenly among the groups.

    Each block costs memory, and samples that may not be wanted, so more must be clearly better.
    """

    def busiest(blocks: int) -> float:
        return math.ceil(shifts * blocks / groups) / blocks

    candidates = range(1, max(4 if 2 * groups > shifts else 2, 2 * groups // shifts) + 1)
    least = min(map(busiest, candidates))
    return next(blocks for blocks in candidates if busiest(blocks) <= 1.05 * least)


def deal(shifts: int, blocks: int, groups: int) -> np.ndarray:
    """The group that solves each shift (row) for each block (column).

    A group's pairs are consecutive, so it needs few factors. With one block the shifts go round
    instead, which evens out iterative solves, whose cost falls with the shift.
    """
    pairs = np.arange(shifts * blocks).reshape(shifts, blocks)
    return pairs % groups if blocks == 1 else pairs * min(groups, pairs.size) // pairs.size


def typical_factor(size: int, entries: int, dimension: int) -> tuple[float, float]:
    """The entries and flops of a factor after nested dissection, on a square or cube."""
    if dimension == 3:
        return entries + 9.5 * size ** (4 / 3), 9.0 * size**2
    if dimension == 2:
        return entries + 2.3 * size * math.log2(size + 1), 25 * size**1.5
    return entries, entries


def solver_implied_by(options: Mapping[str, Any]) -> str | None:
    """The kind of solver that a user's PETSc options describe, if they settle it."""
    if options.get("pc_type") in ("lu", "cholesky") or options.get("ksp_type") == "preonly":
        return "direct"
    if any(key.startswith(("mat_", "pc_factor_mat_solver")) for key in options):
        return "direct"
    iterative = ("pc_", "mg_", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it")
    return "iterative" if any(key.startswith(iterative) for key in options) else None
