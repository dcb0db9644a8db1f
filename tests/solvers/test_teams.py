"""Every rank gets its share of the solves, and loops get theirs in blocks. Counted, not timed."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import COMM, by_position, lagrange, square
from reference import close

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.memory import Room
from dolfinx_riesz.solvers.batched import BatchedSolver
from dolfinx_riesz.solvers.planning import Problem, best_blocks, deal, typical_factor
from dolfinx_riesz.solvers.sums import SOLVED


@pytest.fixture
def solves(monkeypatch):
    """The number of block solves on this rank, in a list."""
    count, solve = [0], BatchedSolver.solve

    def counted(*arguments):
        count[0] += 1
        return solve(*arguments)

    monkeypatch.setattr(BatchedSolver, "solve", counted)
    return count


@pytest.mark.parametrize("ranks", [2, 3, 12, 16, 32, 64, 1000])
@pytest.mark.parametrize("shifts", [1, 5, 11, 17])
def test_the_work_is_dealt_evenly_and_with_few_factors(shifts, ranks):
    owners = deal(shifts, best_blocks(shifts, ranks), ranks)
    assert np.bincount(owners.ravel()).max() <= 1.35 * owners.size / ranks
    factors = [(owners == rank).any(axis=1).sum() for rank in range(ranks)]
    assert max(factors) <= shifts // ranks + 2


def test_memory_limits_the_teams():
    def groups(free):
        size, entries = 200_000, 1_400_000
        problem = Problem(size, entries, *typical_factor(size, entries, 2), 32, Room(free, 32))
        return problem.groups("batched", 11)

    assert groups(20e9) == 32 and 11 < groups(8e9) < 32


@pytest.mark.parametrize(
    "build",
    [
        lambda V: dr.MaternField(V, 1, 0.8),
        lambda V: dr.MaternField(V, 3, 0.8, walls="open"),
        pytest.param(
            lambda V: dr.RieszField(V, 1.5, method=dr.CIM(nodes=2)),
            marks=pytest.mark.skipif(COMM.size == 2, reason="this field has three shifts"),
        ),
        lambda V: dr.RieszField(V, lambda x: 0.2 + x[0] / 2, method=dr.CIM(nodes=2)).condition(
            [(0.3, 0.3)], [1]
        ),
    ],
)
def test_more_ranks_than_shifts_all_solve(build, solves):
    counts, samples = [], []
    for comm in (MPI.COMM_SELF, COMM):
        with build(lagrange(square(6, comm))) as field:
            solves[0] = 0
            samples.append([by_position(X) for X in field.samples(96 * COMM.size - 5, 1)])
            counts.append(solves[0])
    close(*map(np.array, samples), 1e-9)
    assert COMM.allreduce(counts[1], MPI.MAX) == counts[0] / COMM.size


@pytest.mark.parametrize("nu", [1, 3])
def test_multigrid_groups_share_a_single_shift(nu):
    V = lagrange(square(24))
    with dr.MaternField(V, nu, 0.4, method=dr.CIM(solver="iterative")) as field:
        SOLVED.clear()
        found = [by_position(X) for X in field.samples(16 * COMM.size, 1)]
        assert len(set(COMM.allgather(SOLVED["values"]))) == 1
    close(
        np.array(found),
        np.array([by_position(X) for X in dr.MaternField(V, nu, 0.4).samples(len(found), 1)]),
        1e-4,
    )


@pytest.mark.parametrize(
    "loops",
    [
        [lambda n: (1, n), lambda n: (2, n)],
        [lambda n, s=s: (s, n) for s in range(5)],
        [lambda n: (7, n), lambda n: (7, 1000 + n)],
        [lambda n: (n, 0), lambda n: (1000 + n, 0)],
        [lambda n: (1, 3 * n), lambda n: (9, 500 - n)],
        [lambda n: (1, n), lambda n: (1, 0), lambda n: (2, n)],
    ],
)
@pytest.mark.serial
def test_loops_that_take_turns_are_solved_in_blocks(loops, solves):
    field, count = dr.RieszField(lagrange(square(3)), 0.4), 96
    solves[0] = 0
    list(field.samples(count, 1))
    one, solves[0] = solves[0], 0
    found = {draw(n): by_position(field.sample(*draw(n))) for n in range(count) for draw in loops}
    assert solves[0] <= 1.5 * len(loops) * one
    for (seed, index), values in list(found.items())[::23]:
        close(values, by_position(next(field.samples(1, seed, start=index))), 1e-13)
