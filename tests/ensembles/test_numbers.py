"""Statistics of numbers and arrays against NumPy's two passes, across groups and through files."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, lagrange, square

import dolfinx_riesz as dr

THRESHOLDS = 0.5, -0.25
STORED = Path(__file__).with_name("numbers_format_2.npz")


def statistics_of(samples, comm=COMM):
    statistics = dr.Statistics(comm, thresholds=THRESHOLDS)
    for x in samples:
        statistics.add(x)
    return statistics


def assert_describes(statistics, samples):
    x = np.array(samples, float)
    variance = x.var(axis=0, ddof=1)
    expected = (
        x.mean(0),
        variance,
        np.sqrt(variance / len(x)),
        *((x > a).mean(0) for a in THRESHOLDS),
    )
    found = statistics.mean, statistics.variance, statistics.standard_error, *statistics.exceedance
    assert statistics.count == len(x) and statistics.function_space is None
    for result, reference in zip(found, expected, strict=True):
        assert type(result) is (np.ndarray if x.ndim > 1 else float)
        np.testing.assert_allclose(result, reference, atol=1e-13, strict=True)


@pytest.mark.parametrize("shape", [(), (1,), (2, 5)])
def test_groups_merge_and_files_move_between_rank_counts(shape, shared_path):
    x, path = np.random.default_rng(1).normal(size=(9, *shape)), shared_path / "s.npz"
    group = COMM.rank % 2
    comm = COMM.Split(group, -COMM.rank)
    share = [x[:2], x[2:8]][group] if COMM.size > 1 else x[:8]
    total = statistics_of(share, comm).merged(COMM)
    assert_describes(total, x[:8])
    if group == 0:
        total.save(path)
    COMM.Barrier()
    loaded = dr.Statistics.load(path, COMM)
    loaded.add(x[8].tolist())
    assert_describes(loaded, x)
    assert_describes(statistics_of(x[:3]).merged(statistics_of(x[3:])), x)
    comm.Free()


def test_empty_statistics_take_the_shape_of_others(shared_path):
    x = np.arange(6.0).reshape(3, 2)
    statistics_of([]).merged(COMM).save(shared_path / "s.npz")
    empty = dr.Statistics.load(shared_path / "s.npz", COMM)
    assert_describes(empty.merged(statistics_of(x)), x)
    assert_describes(statistics_of(x).merged(empty), x)
    assert_describes(
        statistics_of(x[: 3 * (COMM.rank == COMM.size - 1)], MPI.COMM_SELF).merged(COMM), x
    )
    empty.add(1.5)
    assert empty.mean == 1.5


def test_any_kind_of_number_and_results_that_are_copies():
    samples = [True, 2, np.float32(0.25), np.uint8(200), np.array(-1.0), -0.0 if COMM.rank else 0.0]
    assert_describes(statistics_of(samples), samples)
    statistics = dr.Statistics(COMM)
    for value in (2 + 1j, 1j, 1, 1 + 2j):
        statistics.add([value])
    statistics.mean[0] = 7
    np.testing.assert_allclose([statistics.mean, statistics.variance], [[1 + 1j], [4 / 3]])


def test_a_file_of_format_2_stays_readable_and_knows_its_samples():
    """Never write this file again: add a new one for a new format."""
    x = np.sin(np.arange(120.0).reshape(20, 2, 3) ** 2)
    stored = dr.Statistics.load(STORED, COMM)
    assert_describes(stored, x)
    with pytest.warns(UserWarning, match="count twice"):
        stored.merged(statistics_of(x[10:]))


def test_mistakes_are_refused_on_every_rank_and_change_nothing(shared_path):
    V, statistics, last = lagrange(square(2)), statistics_of([]), COMM.rank == COMM.size - 1
    with pytest.raises(ValueError, match="NaN"):
        statistics.add([np.nan, 1, 2])
    statistics.add([1, 2])
    for bad, error, words in (
        (1.0, ValueError, r"shape \(\), but earlier samples had \(2,\)"),
        ([[1, 2]], ValueError, "shape"),
        ([], ValueError, "empty"),
        (None, TypeError, "number"),
        (["1", "2"], TypeError, "number"),
        (fem.Function(V), TypeError, "For Functions"),
    ):
        with pytest.raises(error, match=words):
            statistics.add(bad if last else [1, 2])
    with pytest.raises(ValueError, match="different shapes"):
        statistics.merged(statistics_of([1.0]))
    functions = dr.Statistics(V, thresholds=THRESHOLDS)
    with pytest.raises(ValueError, match="like with like"):
        statistics.merged(functions)
    with pytest.raises(TypeError, match=r"Statistics\(comm\)"):
        functions.add(1.0)
    with pytest.raises(TypeError, match="communicator"):
        dr.Statistics(3)
    for saved, wrong, words in (statistics, V, "a communicator"), (functions, COMM, "their space"):
        saved.save(shared_path / "s.npz")
        with pytest.raises(ValueError, match=words):
            dr.Statistics.load(shared_path / "s.npz", wrong)
    if COMM.size > 1:
        with pytest.raises(ValueError, match=r"differs between ranks.*allreduce"):
            statistics.add([1, COMM.rank])
        with pytest.raises(ValueError, match="differs between ranks"):
            statistics_of([np.ones((2, 4) if last else (4, 2))])
        with pytest.raises(ValueError, match="different shapes"):
            statistics_of([np.ones(1 + last)], MPI.COMM_SELF).merged(COMM)
        with pytest.raises(ValueError, match="different ranks"):
            statistics.merged(statistics_of([[1, 2]], MPI.COMM_SELF))
    statistics.add([3, 0])
    assert_describes(statistics, [[1, 2], [3, 0]])
