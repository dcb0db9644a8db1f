"""Streaming statistics against NumPy's two passes, on any partition and through files."""

import json
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    files_limited_to,
    grid_triangles,
    integral,
    lagrange,
    mesh_from,
    space_of,
    sphere,
    square,
)
from scipy.stats import norm
from shapes import two_squares

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.collective import on_root

THRESHOLDS = 0.5, -0.25
STORED = Path(__file__).with_name("statistics_format_1.npz")


def element(family, degree, **options):
    return basix.ufl.element(family, "triangle", degree, **options)


def refined(comm):
    domain = square(3, comm)
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


def mixed(comm, *elements):
    return fem.functionspace(square(3, comm), basix.ufl.mixed_element(list(elements)))


SPACES = {
    "cubic": lambda comm: lagrange(square(3, comm), 3),
    "refined vectors": lambda comm: lagrange(refined(comm), 2, (2,)),
    "DG": lambda comm: space_of(square(3, comm), "DG1"),
    "quadrature": lambda comm: space_of(square(3, comm), "Q2"),
    "one cell": lambda comm: lagrange(mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], comm=comm)),
    "cut": lambda comm: lagrange(two_squares(2, comm)),
    "Taylor-Hood": lambda comm: mixed(comm, element("P", 2, shape=(2,)), element("P", 1)),
    "mixed Darcy": lambda comm: mixed(comm, element("RT", 1), element("DG", 0)),
}


def sample(V, index):
    """A function of position and index alone, which jumps between cells where it can."""
    X = fem.Function(V)
    parts = [X.sub(i) for i in range(V.num_sub_spaces)] if V.ufl_element().is_mixed else [X]
    for number, part in enumerate(parts):
        rows = np.arange(int(np.prod(part.ufl_shape)))[:, None] + number
        part.interpolate(lambda x, rows=rows: np.sin(index**2 + rows + x[0] * index + 3 * x[1]))
    X.x.scatter_forward()
    return X


def statistics_of(V, indices):
    statistics = dr.Statistics(V, thresholds=THRESHOLDS)
    for index in indices:
        statistics.add(sample(V, index))
    return statistics


def results(statistics):
    functions = statistics.mean, statistics.variance, statistics.standard_error
    return np.array([f.x.array for f in (*functions, *statistics.exceedance)])


def assert_equal(found, expected):
    assert (found.count, found.thresholds) == (expected.count, expected.thresholds)
    np.testing.assert_allclose(results(found), results(expected), atol=1e-12)


@pytest.mark.parametrize("name", list(SPACES)[:-1])
def test_the_results_are_those_of_two_passes(name):
    V = SPACES[name](COMM)
    x = np.array([sample(V, index).x.array for index in range(7)])
    variance = x.var(axis=0, ddof=1)
    expected = x.mean(0), variance, np.sqrt(variance / 7), *((x > a).mean(0) for a in THRESHOLDS)
    np.testing.assert_allclose(results(statistics_of(V, range(7))), expected, atol=1e-14)


def test_a_large_mean_costs_no_digits_and_stale_ghosts_are_ignored():
    V = lagrange(square(4))
    X, halves = fem.Function(V), [dr.Statistics(V), dr.Statistics(V)]
    for i, value in enumerate(1e9 + np.array([4, 7, 13, 16.0])):
        X.x.array[: V.dofmap.index_map.size_local] = value
        halves[i // 2].add(X)
    total = halves[0].merged(halves[1])
    np.testing.assert_allclose(total.variance.x.array, 30, rtol=1e-13)
    np.testing.assert_array_equal(total.mean.x.array, 1e9 + 10)
    assert [half.count for half in halves] == [2, 2]


def test_fluxes_get_the_variance_of_their_values_and_not_of_their_moments():
    V = fem.functionspace(square(3), ("RT", 1))
    X, statistics = fem.Function(V), dr.Statistics(V, thresholds=[0])
    for factor in (-1, 2, 5):  # of mean 2 and variance 9
        X.interpolate(lambda x, factor=factor: factor * (x[:2] + np.array([[1], [-3]])))
        statistics.add(X)
    field = ufl.SpatialCoordinate(V.mesh) + ufl.as_vector([1, -3])
    x = statistics.function_space.tabulate_dof_coordinates()[:, :2] + (1, -3)
    error = statistics.mean - 2 * field
    assert integral(V.mesh, ufl.inner(error, error)) < 1e-24
    np.testing.assert_allclose(statistics.variance.x.array, 9 * x.ravel() ** 2)
    np.testing.assert_allclose(statistics.exceedance[0].x.array, np.where(x > 0, 2, 1).ravel() / 3)


def test_fluxes_on_a_surface():
    V = fem.functionspace(sphere(0), ("N1curl", 1))
    X, statistics = fem.Function(V), dr.Statistics(V)
    X.x.array[:] = 1
    statistics.add(X)
    error = statistics.mean - X
    assert integral(V.mesh, ufl.inner(error, error)) < 1e-24 < integral(V.mesh, ufl.inner(X, X))


def test_complex_values(shared_path):
    V = lagrange(square(2))
    X, statistics = fem.Function(V, dtype=np.complex128), dr.Statistics(V)
    for value in (2 + 1j, 1j, 1, 1 + 2j):
        X.x.array[:] = value
        statistics.add(X)
    statistics.save(shared_path / "s.npz")
    loaded = dr.Statistics.load(shared_path / "s.npz", V)
    np.testing.assert_allclose(loaded.mean.x.array, 1 + 1j)
    np.testing.assert_allclose(loaded.variance.x.array, 4 / 3)
    with pytest.raises(ValueError, match="complex"):
        dr.Statistics(V, thresholds=[0]).add(X)


def test_a_gaussian_field_exceeds_as_often_as_its_law_says():
    V, count = lagrange(square(6)), 400
    statistics = dr.Statistics(V, thresholds=[1])
    with dr.RieszField(V, 0.5) as riesz, riesz.normalized(2.0, pointwise=True) as field:
        for X in field.samples(count, seed=1):
            statistics.add(X)
    p = norm.sf(0.5)
    assert np.all(abs(statistics.exceedance[0].x.array - p) < 4 * np.sqrt(p * (1 - p) / count))
    assert np.all(abs(statistics.variance.x.array / 4 - 1) < 4 * np.sqrt(2 / count))


@pytest.mark.parametrize("name", SPACES)
def test_groups_of_unequal_size_merge_and_files_move_between_rank_counts(name, shared_path):
    group, path = COMM.rank % 2, shared_path / "s.npz"
    comm = COMM.Split(group, -COMM.rank)
    V, W = SPACES[name](comm), SPACES[name](COMM)
    share = [range(2), range(2, 7)][group] if COMM.size > 1 else range(7)
    total = statistics_of(V, share).merged(COMM)
    assert_equal(total, statistics_of(V, range(7)))
    if group == 0:
        total.save(path)
    COMM.Barrier()
    loaded = dr.Statistics.load(path, W)
    loaded.add(sample(W, 7))
    assert_equal(loaded, statistics_of(W, range(8)))
    comm.Free()


def test_a_group_may_be_empty_and_repeated_samples_are_noticed():
    V = lagrange(square(2, MPI.COMM_SELF))
    whole = statistics_of(V, range(3))
    assert_equal(statistics_of(V, range(3 * (COMM.rank == COMM.size - 1))).merged(COMM), whole)
    with pytest.warns(UserWarning, match="count twice"):
        whole.merged(COMM if COMM.size > 1 else whole)


def test_a_failed_save_leaves_the_earlier_file_and_nothing_else(shared_path):
    V, path = lagrange(square(8)), shared_path / "s.npz"
    statistics_of(V, range(2)).save(path)
    later = statistics_of(V, range(5))
    for room in range(0, path.stat().st_size, 450):
        with pytest.raises(OSError, match="earlier file is untouched"), files_limited_to(room):
            later.save(path)
        assert dr.Statistics.load(path, V).count == 2
        assert on_root(COMM, lambda: list(shared_path.iterdir())) == [path]


def test_other_spaces_and_damaged_or_newer_files_are_refused(shared_path):
    V, path = lagrange(square(4)), shared_path / "s.npz"
    with pytest.raises(FileNotFoundError, match="does not exist"):
        dr.Statistics.load(path, V)
    statistics_of(V, range(2)).save(path)
    for other in lagrange(V.mesh, 2), lagrange(square(4, diagonal=mesh.DiagonalType.left)):
        with pytest.raises(ValueError, match="another space"):
            dr.Statistics.load(path, other)
    whole = on_root(COMM, path.read_bytes)
    at = whole.index(b"squares.npy") + 250
    for damaged in whole[:-30], b"", whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
        on_root(COMM, lambda damaged=damaged: path.write_bytes(damaged))
        with pytest.raises(ValueError, match="damaged"):
            dr.Statistics.load(path, V)
    record = {"kind": "dolfinx_riesz.Statistics", "format": 3, "version": "9"}
    on_root(COMM, lambda: np.savez(path, record=json.dumps(record)))
    with pytest.raises(ValueError, match="Upgrade"):
        dr.Statistics.load(path, V)


def stored_space():
    domain = mesh_from(*grid_triangles(2))
    return fem.functionspace(
        domain, basix.ufl.mixed_element([element("P", 2, shape=(2,)), element("DG", 0)])
    )


def test_a_file_of_format_1_stays_readable(shared_path):
    """Never write this file again: add a new one for a new format."""
    V = stored_space()
    stored = dr.Statistics.load(STORED, V)
    assert_equal(stored, statistics_of(V, range(3)))
    with pytest.warns(UserWarning, match="count twice"):
        stored.merged(statistics_of(V, range(3)))
    stored.add(sample(V, 3))
    stored.save(shared_path / "s.npz")
    assert_equal(dr.Statistics.load(shared_path / "s.npz", V), statistics_of(V, range(4)))


def test_mistakes_are_refused_on_every_rank_and_change_nothing():
    V = lagrange(square(3))
    statistics, X = statistics_of(V, range(1)), fem.Function(V)
    with pytest.raises(ValueError, match="at least 2"):
        _ = statistics.variance
    with pytest.raises(TypeError, match="Function"):
        statistics.add(2 * X)
    with pytest.raises(ValueError, match="not in the space"):
        statistics.add(fem.Function(lagrange(square(3))))
    with pytest.raises(ValueError, match="collapse"):
        statistics.add(fem.Function(lagrange(V.mesh, 1, (2,))).sub(0))
    for bad, words in (np.nan, "NaN"), (1e200, "overflows"):
        X.x.array[: COMM.rank == COMM.size - 1] = bad
        with pytest.raises(ValueError, match=words):
            statistics.add(X)
    with pytest.raises(ValueError, match="thresholds differ"):
        statistics.merged(dr.Statistics(V))
    with pytest.raises(ValueError, match="finite"):
        dr.Statistics(V, thresholds=[np.nan])
    if COMM.size > 1:
        with pytest.raises(ValueError, match="spaces differ"):
            dr.Statistics(lagrange(square(2 + (COMM.rank == 1), MPI.COMM_SELF))).merged(COMM)
        with pytest.raises(ValueError, match="lacks some ranks"):
            statistics.merged(MPI.COMM_SELF)
    statistics.add(sample(lagrange(V.mesh), 1))
    assert_equal(statistics, statistics_of(V, range(2)))


def test_a_mesh_in_single_precision_is_refused():
    with pytest.raises(ValueError, match="single precision"):
        dr.Statistics(lagrange(square(3, dtype=np.float32)))
