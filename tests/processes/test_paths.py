"""Paths of real fields: what they depend on, their law in space, and their lifetimes."""

import copy
import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from helpers import COMM, by_position, dense, gather, lagrange, mesh_from, node_at, space_of, square
from petsc4py import PETSc
from scipy import stats

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.philox import PROBE_STREAM, TIME_STREAM
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.models import Brownian, Gaussian, Matern, PowerLaw, Stable
from dolfinx_riesz.processes.keys import draws_of
from dolfinx_riesz.processes.schemes.base import Kind, Variable

WIENER, EXPONENTIAL, SMOOTH = Brownian(), Stable(1, 0.5), Matern(1.5, 0.3)
EPOCH = 1.8e9


@pytest.fixture(scope="module")
def V():
    return lagrange(square(5))


@pytest.fixture(scope="module")
def field(V):
    with dr.RieszField(V, 0.5, mean=lambda x: 3 + x[0], bcs=[dr.Dirichlet()]) as field:
        yield field


@pytest.mark.parametrize(
    ("model", "solver"),
    [(WIENER, "batched"), (SMOOTH, "batched"), (EXPONENTIAL, "iterative")],
    ids=str,
)
def test_a_path_depends_on_no_order_of_calls_and_no_partition(model, solver):
    times = [*(0.01 * np.arange(20)), -0.333, EPOCH + 0.004, 0.0151]
    order = np.random.default_rng(1).permutation(len(times))
    found = []
    for comm, places in (COMM, range(len(times))), (COMM, order), (MPI.COMM_SELF, order[::-1]):
        with (
            dr.RieszField(lagrange(square(5, comm)), 0.5, method=dr.CIM(solver=solver)) as field,
            field.in_time(model, step=0.01) as process,
        ):
            path = process.path(5, 2)
            values = {i: by_position(path(times[i])) for i in places}
            found.append(np.array([values[i] for i in range(len(times))]))
    sizes = np.abs(found[0]).max(axis=(1, 2), keepdims=True)
    assert np.all(np.abs(found[1] - found[0]) <= 1e-10 * sizes)
    assert np.all(np.abs(found[2] - found[0]) <= (1e-10 if solver == "batched" else 2e-3) * sizes)


def fields_of_every_kind(V):
    domain, fixed = V.mesh, [dr.Dirichlet()]
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    left = mesh.compute_midpoints(domain, 2, cells)[:, 0] < 0.4
    tags, DG0 = mesh.meshtags(domain, 2, cells, left.astype(np.int32)), space_of(domain, "DG0")

    def free(W, **options):
        return dr.FreeSpaceField(W, Matern(1, 0.5), **options)

    def riesz(W=V, **options):
        return dr.RieszField(W, 0.3, **options)

    return {
        "Matérn": lambda: dr.MaternField(V, 1, 2.0, sigma=2, mean=1, walls="open"),
        "free space in DG0": lambda: free(DG0, mean=-1),
        "kernel": lambda: dr.KernelField(V, 0.3, metric="euclidean"),
        "conditioned": lambda: riesz().condition([(0.2, 0.2), (0.5, 0.7)], [1, 2], noise=[0, 0.1]),
        "piecewise": lambda: dr.piecewise(DG0, tags, {0: riesz(mean=2), 1: free(V, sigma=3)}),
        "blocked": lambda: riesz(lagrange(domain, shape=(2,)), mean=[1, 2], bcs=fixed),
        "unequal components": lambda: riesz(lagrange(domain, shape=(2,)), scale=[1, 3]),
        "normalized": lambda: riesz().normalized(2.0, pointwise=True),
        "spectral": lambda: riesz(bcs=fixed, method=dr.Spectral(5)),
    }


KINDS = "Matérn", "free space in DG0", "kernel", "conditioned", "piecewise", "blocked"


@pytest.mark.parametrize("kind", [*KINDS, "unequal components", "normalized", "spectral"])
def test_any_field_keeps_its_mean_and_variance(V, kind):
    # Over a step of many lengths the values are independent, so one path is an ensemble.
    count = 100
    with fields_of_every_kind(V)[kind]() as field, field.in_time(Gaussian(1), step=100) as process:
        mean, variance, path = gather(field.mean), gather(field.variance()), process.path(3)
        ensemble = np.array([gather(path(100 * n)) for n in range(count)]) - mean
        np.testing.assert_allclose(
            gather(path.increment(0, 100)), ensemble[1] - ensemble[0], 0, 1e-9
        )
    pinned = variance < 1e-12
    assert np.abs(ensemble[:, pinned]).max(initial=0) < 1e-7
    z = ensemble[:, ~pinned] / np.sqrt(variance[~pinned])
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    low, high = stats.chi2.ppf([1e-5, 1 - 1e-5], count)
    assert np.all((low < (z**2).sum(axis=0)) & ((z**2).sum(axis=0) < high))
    if kind in ("blocked", "unequal components"):
        assert np.abs((z[:, ::2] * z[:, 1::2]).mean(axis=0)).max() < 4.5 / np.sqrt(count)


@pytest.mark.serial
def test_the_covariance_is_that_in_space_times_that_in_time(V, field):
    count, model, here = 300, Matern(1.5, 1.0), node_at(V, (0.4, 0.4))
    expected, mean = gather(field.covariance((0.4, 0.4))), gather(field.mean)
    with field.in_time(model, step=0.25) as process:
        path = process.path(1)
        X = np.array([[gather(path(4 * n + lag)) for lag in (0, 0.5)] for n in range(count)]) - mean
    found = X[:, 0, here] @ X[:, 1] / count
    limit = 4 * np.sqrt(2 / count) * expected[here]
    np.testing.assert_allclose(found, model(0.5) * expected, rtol=0, atol=limit)
    assert limit < 0.7 * model(0.5) * expected[here]


def test_paths_share_no_noise_with_each_other_or_with_the_field(field):
    variables = [
        Variable(kind, level, k)
        for kind in (Kind.NOISE, Kind.AVERAGE_NOISE)
        for level in (-1, 1, 11)
        for k in (-1, 1, 11, 2**64 + 1)
    ]
    names = [(s, i, m) for s in (1, 11) for i in (1, 11) for m in (0.5, 0.8)]
    draws = np.vstack([draws_of(*name, variables) for name in names])
    assert len(np.unique(draws)) == draws.size
    # W(1/2) is one noise. Not even the sample that has its very seed and index is like it.
    draw = draws_of(7, 0, 0.5, [Variable(Kind.NOISE, 0, 0)])
    with field.in_time(WIENER, step=0.5) as process:
        noise = gather(process.path(7).increment(0, 0.5)) / np.sqrt(0.5)
    A = sampler_of(field).view.map
    own, *others = (
        np.concatenate(COMM.allgather(A.draw(draw, stream)[:, 0]))
        for stream in (TIME_STREAM, 0, PROBE_STREAM)
    )
    np.testing.assert_allclose(noise, own, rtol=0, atol=1e-12)
    assert all(np.linalg.norm(noise - other) > 0.3 * np.linalg.norm(noise) for other in others)


PINNED = {
    WIENER: (-0.0736768737, 1.11713458, 0.103927186),
    EXPONENTIAL: (-0.0492422699, -0.002486045, 0.194011454),
    SMOOTH: (-0.162895565, -0.156652523, -0.135034587),
    Gaussian(0.1): (-0.056168575, -0.05718937, 0.121688335),
    PowerLaw(0, 100, 0.01): (-0.00607997312, 0.0562019832, 0.0348103363),
    Brownian(0.3): (-0.112476088, -0.181557278, -0.0767157227),
}


@pytest.mark.parametrize("model", PINNED, ids=str)
def test_the_noise_is_frozen(V, model):
    path, middle = dr.WhiteNoise(V).in_time(model, step=0.01).path(7, 3), node_at(V, (0.4, 0.6))
    loads = path(0.07), path(-123.456), path.increment(EPOCH, EPOCH + 0.25)
    found = [np.concatenate(COMM.allgather(b.array.real))[middle] for b in loads]
    np.testing.assert_allclose(found, PINNED[model], rtol=1e-6)


@pytest.mark.parametrize("model", PINNED, ids=str)
def test_steps_that_differ_by_roundoff_give_the_same_path(V, model):
    def loads(step):
        path = dr.WhiteNoise(V).in_time(model, step=step).path(7)
        return np.concatenate(COMM.allgather(path(7 * step).array.real))

    for step, other in (0.1, 0.3 / 3), (0.125, 0.125 - 3e-17), (0.01, 100.01 - 100):
        assert step != other
        np.testing.assert_allclose(loads(other), loads(step), rtol=0, atol=1e-7)
    assert np.abs(loads(0.1) - loads(0.1001)).max() > 0.01


@pytest.mark.parametrize("model", [WIENER, Brownian(0.9)], ids=str)
def test_increments_keep_their_digits_far_from_the_origin(field, model):
    # The values there are 10^7 times an increment or more, so a difference would lose that much.
    t, step = 2.0**40, 2.0**-10
    with field.in_time(model, step=step) as coarse, field.in_time(model, step=step / 4) as fine:
        whole, path = gather(coarse.path(1).increment(t, t + step)), fine.path(1)
        parts = [gather(path.increment(t + k * step / 4, t + (k + 1) * step / 4)) for k in range(4)]
    size = np.abs(whole).max()
    np.testing.assert_allclose(np.sum(parts, axis=0), whole, rtol=0, atol=1e-10 * size)
    assert 0.02 < size / step**model.hurst < 2
    assert np.any(
        np.spacing(3.0) * np.round(whole / np.spacing(3.0)) != whole
    )  # No mean was added.


def test_a_brownian_path_starts_from_the_mean_and_is_linear_between_steps(field):
    with field.in_time(WIENER, step=0.1) as process:
        path = process.path(1)
        np.testing.assert_array_equal(gather(path(0)), gather(field.mean))
        np.testing.assert_array_equal(gather(path(3 * 0.1)), gather(path(0.3)))
        between = 0.75 * gather(path(0.3)) + 0.25 * gather(path(0.4))
        np.testing.assert_allclose(gather(path(0.325)), between, rtol=1e-13)


def test_out_may_lie_in_another_space_and_transforms_take_the_result(V, field):
    W = space_of(V.mesh, "DG0")
    with field.in_time(EXPONENTIAL, step=0.1) as process, field.on(W) as cellwise:
        path, out = process.path(2), fem.Function(W)
        with cellwise.in_time(EXPONENTIAL, step=0.1) as same:
            assert path(0.25, out=out) is out
            np.testing.assert_allclose(gather(out), gather(same.path(2)(0.25)), rtol=1e-12)
            path.increment(0.1, 0.7, out=out)
            expected = gather(same.path(2)(0.7)) - gather(same.path(2)(0.1))
            np.testing.assert_allclose(gather(out), expected, rtol=0, atol=1e-12)
        statistics, X = dr.Statistics(V), [path(t) for t in (0, 1)]
    for each in X:
        statistics.add(each)
        ghosts = each.x.array.copy()
        each.x.scatter_forward()
        np.testing.assert_array_equal(each.x.array, ghosts)
    np.testing.assert_allclose(gather(statistics.mean), (gather(X[0]) + gather(X[1])) / 2)
    uniform = dr.marginal(X[0], stats.uniform(), sigma=10.0)
    np.testing.assert_allclose(gather(uniform), stats.norm.cdf(gather(X[0]) / 10), atol=1e-6)
    assert X[0] in ufl.algorithms.extract_coefficients(dr.lognormal(X[0], 1.0, 0.5))


def test_ranks_without_cells():
    found = []
    for comm in COMM, MPI.COMM_SELF:
        V = lagrange(mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], comm=comm))
        with dr.RieszField(V, 0.5) as field, field.in_time(SMOOTH, step=0.1) as process:
            found.append(by_position(process.path(1)(0.25)))
        assert dr.WhiteNoise(V).in_time(WIENER, step=1).path(1)(3).norm() > 0
    np.testing.assert_allclose(*found, rtol=0, atol=1e-10)
    assert np.ptp(found[0]) > 0


@pytest.mark.serial
def test_white_noise_has_the_mass_matrix_times_the_duration_for_its_covariance():
    V, count, duration = lagrange(square(2)), 500, 0.03
    path = dr.WhiteNoise(V).in_time(WIENER, step=0.01).path(1)
    b = path(0.0)
    assert b.norm() == 0
    loads = []
    for n in range(count):
        assert path.increment(n * duration, (n + 1) * duration, out=b) is b
        loads.append(np.concatenate(COMM.allgather(b.array.real)))
    M = dense(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    z = np.linalg.solve(np.linalg.cholesky(duration * M), np.transpose(loads))
    pairs = np.vstack([z[:, 1:], z[:, :-1]])
    np.testing.assert_allclose(np.cov(pairs), np.eye(len(pairs)), atol=4 * np.sqrt(2 / count))


def test_white_noise_drives_the_fields_path():
    # In two dimensions H = 1 is one plain solve: K X = b.
    V = lagrange(square(4), shape=(2,))
    K = assemble_matrix(
        fem.form(ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx)
    )
    K.assemble()
    b = dr.WhiteNoise(V).in_time(SMOOTH, step=0.1).path(4, 1).increment(0.2, 0.55)
    with (
        dr.RieszField(V, 1.0, bcs=[dr.Dirichlet()]) as field,
        field.in_time(SMOOTH, step=0.1) as process,
    ):
        X = process.path(4, 1).increment(0.2, 0.55)
    inside, applied = X.x.petsc_vec.array != 0, K.createVecLeft()
    K.mult(X.x.petsc_vec, applied)
    assert COMM.allreduce(inside.sum()) == 18
    np.testing.assert_allclose(applied.array[inside], b.array[inside], rtol=0, atol=1e-4 * b.norm())


def test_a_process_outlives_its_field_and_its_paths_end_with_it(V):
    with dr.RieszField(V, 0.5) as field:
        process, source = field.in_time(EXPONENTIAL, step=0.5), sampler_of(field).view.map.inner
        with pytest.raises(ValueError, match="step"):
            field.in_time(WIENER, step=0)
    assert repr(process.path(1, 2)) == f"{field}.in_time({EXPONENTIAL}, step=0.5).path(1, 2)"
    assert (process.model, process.step, source.holders) == (EXPONENTIAL, 0.5, 1)
    with process:
        path = process.path(1)
        assert np.ptp(gather(path(1.0))) > 0
    process.destroy()
    assert source.holders == 0
    for use in lambda: path(1.0), lambda: path.increment(0, 1), lambda: process.path(1):
        with pytest.raises(RuntimeError, match="process has been destroyed"):
            use()
    with pytest.raises(RuntimeError, match="field has been destroyed"):
        field.in_time(WIENER, step=1)


def test_a_dropped_path_frees_its_samples_without_the_garbage_collector(field):
    with field.in_time(SMOOTH, step=0.1) as process:
        path = process.path(1)
        path(0.1)
        store = weakref.ref(process._realizations[path].store)
        gc.disable()
        del path
        freed = store() is None
        gc.enable()
    assert freed


def test_bad_input_gets_a_clear_error_on_every_rank(V, field):
    last = COMM.rank == COMM.size - 1
    for model, step, kind, message in [
        (Brownian, 1, TypeError, r"Call it, as in dr.models.Brownian\("),
        (WIENER, np.timedelta64(60, "ns"), TypeError, "Give all times in one unit"),
        (WIENER, np.array(np.timedelta64(60, "ns")), TypeError, "step must be a real number"),
        ("wiener", 1, TypeError, "model must be one of dr.models"),
        (Matern(None, 1), 1, ValueError, "no value for nu"),
        (WIENER, -1 if last else 1, ValueError, "step must be greater than 0"),
        (Gaussian(1e30), 1, ValueError, "Give both in one unit of time"),
        (WIENER, np.inf, ValueError, "step must be finite"),
        (WIENER, "1", TypeError, "step must be a real number"),
    ]:
        with pytest.raises(kind, match=message):
            field.in_time(model, step=step)
    with field.in_time(WIENER, step=0.1) as process:
        path, noise = process.path(1), dr.WhiteNoise(V).in_time(WIENER, step=1).path(1)
        cases = [
            (lambda: process.path(-1), ValueError, "seed must be at least 0"),
            (lambda: path(np.nan if last else 0.0), ValueError, "t must be finite"),
            (lambda: path(np.datetime64("2020-01-01")), TypeError, "Give all times in one unit"),
            (lambda: path(10**400), ValueError, "t is too large"),
            (lambda: path([0.0, 1.0]), TypeError, "t must be a real number"),
            (lambda: path.increment(0, np.inf), ValueError, "t1 must be finite"),
            (lambda: path(0, out=np.zeros(3)), TypeError, "out must be a dolfinx.fem.Function"),
            (lambda: noise(0, out=fem.Function(V)), TypeError, "out must be a PETSc.Vec"),
            (lambda: noise(0, out=PETSc.Vec()), ValueError, "Make it for the same space"),
        ]
        if COMM.size > 1:
            cases += [
                (lambda: path(0.1 * COMM.rank), ValueError, "t differs between ranks"),
                (lambda: field.in_time(WIENER, step=1 + last), ValueError, "step differs"),
            ]
        for call, kind, message in cases:
            with pytest.raises(kind, match=message):
                call()
        assert np.ptp(gather(copy.copy(path)(0.1))) > 0
