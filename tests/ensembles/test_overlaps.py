"""`merged` warns of shared samples, and keeps quiet about independent ones of any law."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, lagrange, square

import dolfinx_riesz as dr
from dolfinx_riesz.ensembles.fingerprints import KEPT

NORMALS = np.random.default_rng(0).normal(size=30_000)


def statistics_of(samples, V=MPI.COMM_SELF):
    statistics = dr.Statistics(V)
    for x in samples:
        statistics.add(x)
    return statistics


def warns(statistics, other):
    with warnings.catch_warnings(record=True, action="always") as caught:
        statistics.merged(other)
    return any("count twice" in str(each.message) for each in caught)


@pytest.mark.serial
@pytest.mark.parametrize(
    "first, second",
    [
        (range(40), range(63)),
        (range(40), range(38, 80)),
        (range(38, 80), range(40)),
        (range(100), range(50, 55)),
        (range(7), range(7)),
        (range(0, 80, 2), range(0, 120, 3)),
        (range(40), np.random.default_rng(1).permutation(63)),
    ],
    ids=["prefix", "two", "two, reversed", "inside", "copy", "interleaved", "shuffled"],
)
def test_shared_numbers_are_found_in_any_units_despite_a_solvers_errors(first, second):
    errors = 1e-7 * NORMALS[-len(second) :]
    for offset, unit in (0, 1), (0, 1e-100), (1e9, 1):
        a = statistics_of(offset + unit * NORMALS[first])
        assert warns(a, statistics_of(offset + unit * (NORMALS[second] + errors)))
        assert not warns(a, statistics_of(offset + unit * NORMALS[200:][second]))


@pytest.mark.serial
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: np.full(n, 0.1),
        lambda rng, n: rng.random(n) < 0.5,
        lambda rng, n: rng.integers(n + 1, size=n) / 7,
        lambda rng, n: rng.integers(n * n, size=n) / 7,
        lambda rng, n: rng.normal(size=n).clip(1),
        lambda rng, n: rng.random((n, 30)) < 0.01,
    ],
    ids=["constant", "indicator", "few values", "many values", "an atom", "rare events"],
)
def test_independent_samples_draw_no_warning(draw):
    rng = np.random.default_rng(2)
    for count in 1, 2, 3, 6, 40:
        parts = [statistics_of(draw(rng, count)) for _ in range(10)]
        assert not any(warns(a, b) for i, a in enumerate(parts) for b in parts[:i])


@pytest.mark.serial
def test_a_bounded_record_finds_a_small_share_among_many_zeros(tmp_path):
    x, count = NORMALS.clip(0), 5 * KEPT
    first = statistics_of(x[:count])
    first.save(tmp_path / "s.npz")
    assert len(np.load(tmp_path / "s.npz")["fingerprints"]) <= 2 * KEPT
    assert warns(first, statistics_of(x[count - 40 : count + 2 * KEPT + 1]))
    assert not warns(first, statistics_of(x[count : count + 200]))


def derived(comm, start, count, transform):
    V = lagrange(square(4, comm))
    statistics, u = dr.Statistics(V), fem.Function(V)
    with dr.RieszField(V, 0.5) as field:
        for X in field.samples(count, seed=1, start=start):
            u.x.array[:] = transform(X.x.array.real)
            statistics.add(u)
    return statistics


@pytest.mark.parametrize(
    "transform",
    [np.exp, pytest.param(lambda x: x > 0, marks=pytest.mark.serial)],
    ids=["exp", "excursion set"],
)
def test_functions_are_recognised_across_files_groups_and_rank_counts(transform, shared_path):
    path, alone = shared_path / "s.npz", derived(MPI.COMM_SELF, 0, 40, transform)
    if COMM.rank == 0:
        alone.save(path)
    COMM.Barrier()
    for start, shared in (0, True), (30, True), (40, False):
        later = derived(COMM, start, 63, transform)
        assert warns(dr.Statistics.load(path, later.function_space), later) == shared
        if COMM.size > 1:
            comm = COMM.Split(COMM.rank == 0)
            mine = alone if COMM.rank == 0 else derived(comm, start, 63, transform)
            assert warns(mine, COMM) == shared
            comm.Free()


def test_equal_means_of_a_discrete_load_are_no_copy():
    shape = np.linspace(1, 2, 20)
    for first, second in ([1, 2, 6], [2, 3, 4]), ([0, 1, 1, 0, 1], [1, 1, 1, 0, 0]):
        a, b = (statistics_of(np.outer(loads, shape), COMM) for loads in (first, second))
        assert not warns(a, b)


def test_a_total_remembers_its_parts():
    a, b, c = (statistics_of(NORMALS[start : start + 20], COMM) for start in (0, 20, 40))
    assert not warns(a.merged(b), c)
    assert warns(a.merged(b).merged(c), b)
