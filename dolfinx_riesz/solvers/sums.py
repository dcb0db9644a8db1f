"""The sum at the heart of the contour integral method."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.lanes import LANES, chunks, padded
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.discretization.matrices import add_scaled
from dolfinx_riesz.discretization.parts import Anchors
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.solvers.accuracy import EXACT, Accuracy
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.planning import deal
from dolfinx_riesz.solvers.scaling import solve_scaled
from dolfinx_riesz.solvers.systems import Solver, Team

#: How many values this rank has solved for, as a count of its work.
SOLVED: Counter[str] = Counter()


class _Term(NamedTuple):
    number: int
    shift: complex
    weights: np.ndarray
    blocks: list[int]  #: Those for which this rank's group solves it.


class ShiftedSum:
    """The map b ↦ Re Σ_j w_j (L + σ_j M)⁻¹ b, for balanced loads. Collective throughout.

    A call may hold several blocks of `LANES` columns side by side. Each pair of a shift and a block
    goes to one group, so that more groups than shifts all have work. Sums on one team share what
    their equal shifts need.

    Args:
        team: The groups and their solvers.
        shifts: The σ_j.
        weights: A row for each shift: one weight, or one for each owned row if `varying`.
        pencil: The matrices' owner.
        anchors: Pins the constants of the result; of each term, if the weights vary.
        blocks: The most blocks in a call.
        varying: Whether the weights vary.
        accuracy: What most calls will ask for, which settles how the factors are stored.
    """

    @logged("Factor")
    def __init__(
        self,
        team: Team,
        shifts: np.ndarray,
        weights: np.ndarray,
        pencil: Pencil,
        anchors: Anchors,
        blocks: int = 1,
        varying: bool = False,
        accuracy: Accuracy = EXACT,
    ) -> None:
        self.team, self._comm, self._means, self._varying = team, pencil.comm, pencil.means, varying
        iterates = total(pencil.comm, int(not isinstance(team.solver, BatchedSolver | None)))
        self._iterates, self._by_size = bool(iterates), np.argsort(np.abs(shifts), kind="stable")
        self._iterations = np.zeros(len(shifts), int)
        self._parts = pencil.parts if iterates and pencil.parts.count > 1 else None
        self._singular = bool(iterates) and not shifts.all()
        self._anchors = team.spread_anchors(anchors) if varying else anchors
        self._owners = owners = deal(len(shifts), blocks, team.groups.count)
        self._terms: list[_Term] = []
        for j, (shift, row) in enumerate(zip(shifts.tolist(), weights, strict=True)):
            row = team.spread(row) if varying else row
            if mine := np.flatnonzero(owners[j] == team.groups.index).tolist():
                self._terms.append(_Term(j, shift, np.array(row), mine))
        team.users.update(term.shift for term in self._terms)
        try:
            with self._solving(), tracked("Preparing the shifted solves", self._terms) as terms:
                for term in terms:
                    self._solver.prepare(term.shift, self._share(term, accuracy))
        except Exception:
            self.destroy()
            raise

    def __call__(
        self, b: np.ndarray, accuracy: Accuracy, factors: np.ndarray | None = None
    ) -> np.ndarray:
        """Apply the sum to a block.

        `factors`, equal on all ranks, multiply the weights: a row for each shift, and a column for
        each of b's. So each column may get a function of its own.
        """
        act = partial(self._sum, factors=factors)
        out = self._with_parts_scaled(act, self._rebalanced(self._means, b), accuracy)
        return out if self._varying else self._anchors.pin(out)

    def of_mixtures(self, b: np.ndarray, mixtures: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """Σ_j w_j (L + σ_j M)⁻¹ b mixtures[j], for any number of loads of like magnitude.

        The mixtures are equal on all ranks, and have at most `LANES` columns.
        """

        def act(loads: np.ndarray) -> np.ndarray:
            loads = self.team.spread(loads)
            with self._solving(), logged("Solve"):
                mixed, out = (work_array(len(loads), mixtures.shape[2]) for _ in range(2))
                out.fill(0)
                for term in (term for term in self._terms if 0 in term.blocks):
                    np.matmul(loads, mixtures[term.number], out=mixed)
                    self._add_term(term, self._solve(term, mixed, accuracy), out)
            return self.team.collect(out)

        out = solve_scaled(act, b, self._parts.exponents(b[:, :1])) if self._parts else act(b)
        return out if self._varying else self._anchors.pin(out)

    def transpose(self, v: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """Apply the transposed sum to any one block. The result has zero means."""
        if self._varying:
            return self._means.pin(self._with_parts_scaled(self._transposed_sum, v, accuracy))
        loads = self._rebalanced(self._means, self._anchors.balance(v.copy()))
        return self._means.pin(
            self._with_parts_scaled(self._sum, loads, accuracy)
        )  # a symmetric map

    def iterations(self) -> list[int]:
        """Those of the latest solve for each shift, smallest first; 0 if direct. Not collective."""
        return self._iterations[self._by_size].tolist()

    def destroy(self) -> None:
        """Free the factors and preconditioners that no other sum needs. Idempotent."""
        for term in self._terms:
            self.team.users[term.shift] -= 1
            if not self.team.users[term.shift]:
                del self.team.users[term.shift]
                self._solver.release(term.shift)
        self._terms = []

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """A block in which each group communicates only within itself."""
        with collective(self._comm), together(self.team.groups.comm):
            yield
        if self._iterates:  # Every rank learns the counts now, so that one alone can report them.
            counts = np.zeros_like(self._iterations)
            for term in self._terms:
                counts[term.number] = self._solver.iterations.get(term.shift, 0)
            self._iterations = total(self._comm, counts, MPI.MAX)

    def _rebalanced(self, anchors: Anchors, b: np.ndarray) -> np.ndarray:
        """Balancing a uniform load leaves only roundoff, for which L u = b has no solution."""
        return anchors.balance(np.ascontiguousarray(b)) if self._singular else b

    def _with_parts_scaled(
        self, act: Callable[[np.ndarray, Accuracy], np.ndarray], b: np.ndarray, accuracy: Accuracy
    ) -> np.ndarray:
        """Give separate parts one magnitude, as an iteration would not notice a faint one."""
        if self._parts is None:
            return act(b, accuracy)
        return solve_scaled(lambda loads: act(loads, accuracy), b, self._parts.exponents(b))

    def _transposed_sum(self, v: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        v = self.team.spread(v)
        with self._solving(), logged("Solve"):
            out = np.zeros(v.shape)
            for term in (term for term in self._terms if 0 in term.blocks):
                b = self._anchors.balance(term.weights[:, None] * v)
                out += self._solve(term, self._rebalanced(self._anchors, b), accuracy).real
        return self.team.collect(out)

    def _sum(
        self, b: np.ndarray, accuracy: Accuracy, factors: np.ndarray | None = None
    ) -> np.ndarray:
        width, count, team = b.shape[1], -(-b.shape[1] // LANES), self.team
        if count == 1:
            stack = np.ascontiguousarray(b)[None]
        else:
            stack = work_array(count, len(b), LANES)
            for block, columns in zip(stack, chunks(width), strict=True):
                block[:] = b[:, columns] if columns.stop % LANES == 0 else padded(b[:, columns])
        turns = self._turns(count)
        loads = [team.spread_blocks(stack, turn) for turn in turns]
        with self._solving(), logged("Solve"):
            sums = [work_array(*block.shape) for block in loads]
            for turn, block, out in zip(turns, loads, sums, strict=True):
                out.fill(0)
                for term in (t for t in self._terms if turn[team.groups.index] in t.blocks):
                    u = self._solve(term, block, accuracy)
                    if factors is not None:
                        own = factors[term.number, LANES * turn[team.groups.index] :][:LANES]
                        u[:, : len(own)] *= own
                    self._add_term(term, u, out)
                    del u  # The next solve reuses its memory.
        del stack, loads
        if count == 1:
            return team.collect_blocks(sums[0], turns[0])[0]
        result = work_array(len(b), count * LANES)
        filled: set[int] = set()
        for turn, out in zip(turns, sums, strict=True):
            for number, block in team.collect_blocks(out, turn).items():
                target = result[:, LANES * number : LANES * (number + 1)]
                if number in filled:
                    target += block
                else:
                    target[:] = block
                filled.add(number)
        return np.ascontiguousarray(result[:, :width])

    def _turns(self, count: int) -> np.ndarray:
        """In each turn, the block that each group takes, or -1."""
        owners = self._owners[:, :count]
        wanted = [np.flatnonzero((owners == g).any(axis=0)) for g in range(self.team.groups.count)]
        turns = np.full((max(map(len, wanted)), len(wanted)), -1)
        for group, blocks in enumerate(wanted):
            turns[: len(blocks), group] = blocks
        return turns

    def _add_term(self, term: _Term, u: np.ndarray, out: np.ndarray) -> None:
        if self._varying:
            self._anchors.pin(u)
        if isinstance(term.shift, complex):
            out += (term.weights[:, None] * u).real
        else:
            add_scaled(term.weights, u, out)

    def _solve(self, term: _Term, b: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        SOLVED["values"] += b.size
        return self._solver.solve(term.shift, b, self._share(term, accuracy))

    def _share(self, term: _Term, accuracy: Accuracy) -> Accuracy:
        """The demand on one term's solves."""
        count = len(self._owners)
        return Accuracy(*(float(np.broadcast_to(x, count)[term.number]) for x in accuracy))

    @property
    def _solver(self) -> Solver:
        assert self.team.solver is not None  # A rank with terms has one.
        return self.team.solver
