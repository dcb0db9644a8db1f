"""Paths under Relaxation: what they depend on, what they cost, and what is refused."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, by_position, gather, lagrange, mesh_from, square
from reference import Reference, close

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.models import Brownian, Matern, Relaxation, Stable
from dolfinx_riesz.solvers.bounds import lowest_eigenvalue
from dolfinx_riesz.solvers.sums import SOLVED

MODEL = Relaxation(5)
TIMES = [0, 0.25, -3.5, 0.3, 1.7e9 + 0.5, 0.5, -1e5]
PINNED = [
    0.199066827,
    0.233234256,
    -0.602122761,
    0.159705554,
    0.018701996,
    -0.134409256,
    0.60241388,
]


def values(field, times, step=0.25, model=MODEL, draw=(7, 2)):
    with field.in_time(model, step=step) as process:
        path = process.path(*draw)
        return np.array([by_position(path(t)) for t in times])


def operator_of(field):
    operator = next(dr.fields.field.sampler_of(field).view.map.leaves())
    assert isinstance(operator, OperatorMap)
    return operator


@pytest.mark.parametrize(("solver", "limit"), [("batched", 1e-9), ("iterative", 1e-5)])
def test_a_path_depends_on_the_seed_the_index_and_the_time_alone(solver, limit):
    with dr.RieszField(lagrange(square(8)), 0.5, method=dr.CIM(solver=solver)) as field:
        X = values(field, TIMES)
        close(values(field, TIMES[::-1])[::-1], X, limit)
        close(values(field, TIMES[4:5]), X[4:5], limit)
        assert np.abs(values(field, [0], draw=(7, 3)) - X[0]).max() > 0.05
    with dr.RieszField(lagrange(square(8, MPI.COMM_SELF)), 0.5) as alone:
        close(values(alone, TIMES), X, limit)


@pytest.mark.parametrize("step", [0.3, 2400])
def test_halving_the_step_only_adds_finer_scales(step):
    times = step * np.array([-5, 0, 1, 2, 7, 10**9 + 1])
    with dr.MaternField(lagrange(square(6)), 1.5, 0.8) as field:
        X = values(field, times, step)
        for halvings in 1, 20:
            close(values(field, times, step / 2**halvings), X, 1e-9)
        between = values(field, [step / 2], step)[0]
        close(between, (X[1] + X[2]) / 2, 1e-9)
        assert np.abs(values(field, [step / 2], step / 2) - between).max() > 0.05


@pytest.mark.parametrize(("method", "limit"), [(dr.Spectral("all"), 1e-8), (dr.CIM(), 0.01)])
def test_the_noise_is_frozen(method, limit):
    with dr.RieszField(lagrange(square(4)), 0.5, method=method) as field:
        close(values(field, TIMES)[:, 3, 0], PINNED, limit)


def test_the_exponent_0_gives_the_paths_of_the_exponential_model():
    with dr.MaternField(lagrange(square(6)), 1, 0.8) as field:
        separable = values(field, TIMES, model=Stable(1, 5))
        close(values(field, TIMES, model=Relaxation(5, 0)), separable, 0.005)


def test_derived_fields_map_the_path():
    V = lagrange(square(6))
    W, t = fem.functionspace(V.mesh, ("DG", 0)), 1.5
    with dr.RieszField(V, 0.5) as field, field.in_time(MODEL, step=0.25) as process:
        path, expected = process.path(7, 2), fem.Function(W)
        expected.interpolate(path(t))
        close(gather(path(t, out=fem.Function(W))), gather(expected), 1e-9)
        close(gather(path.increment(-1, t)), gather(path(t)) - gather(path(-1)), 1e-9)
        with field.on(W) as cells:
            close(values(cells, [t])[0], by_position(expected), 1e-9)
        for pointwise in False, True:
            with field.normalized(2, pointwise=pointwise) as scaled:
                factors = by_position(scaled.sample(0)) / by_position(field.sample(0))
                close(values(scaled, [t])[0], factors * by_position(path(t)), 1e-9)


@pytest.mark.parametrize("correlation_range", [0.3, 4])
def test_a_replaced_field_has_the_paths_of_a_new_one(correlation_range):
    V, changes = lagrange(square(6)), {"nu": 2.2, "correlation_range": correlation_range}
    with (
        dr.MaternField(V, 0.5, 1, bcs=[]) as first,
        first.replace(**changes) as replaced,
        dr.MaternField(V, **changes, bcs=[], method=dr.Spectral("all")) as new,
    ):
        close(values(replaced, TIMES), values(new, TIMES), 0.01)


def test_roundoff_that_the_weights_amplify_draws_a_warning():
    field = dr.RieszField(lagrange(square(6)), 0.5, bcs=[dr.Robin(1e-10)])
    with field, pytest.warns(UserWarning, match="nearly singular"):
        field.in_time(MODEL, step=1).destroy()


def test_ranks_without_cells():
    def path_on(comm):
        domain = mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], comm=comm)
        with dr.RieszField(lagrange(domain), 1.5) as field:
            return values(field, TIMES)

    close(path_on(COMM), path_on(MPI.COMM_SELF), 1e-9)


@pytest.mark.serial
def test_the_lowest_eigenvalue_of_a_dense_cluster():
    V = lagrange(mesh.create_rectangle(COMM, [(0, 0), (100, 1)], [200, 3]))
    reference = Reference(V, lambda x: (abs(x[1] - 0.5) > 0.49) | (abs(x[0] - 50) > 49.9))
    assert reference.values[10] < 1.02 * reference.values[0]
    with dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()]) as field:
        operator = operator_of(field)
        found = lowest_eigenvalue(operator.pencil, operator.solvers().solve_in_set_up)
    assert operator.pencil.unit * found == pytest.approx(reference.values[0], rel=1e-3)


@pytest.fixture
def work(monkeypatch):
    """A function that gives the values solved for, and the noises drawn, since its last call."""
    noises, loads = [0], ScalarNoise.loads

    def counted(self, draws, stream):
        noises[0] += len(draws)
        return loads(self, draws, stream)

    def since():
        done = SOLVED.pop("values", 0), noises[0]
        noises[0] = 0
        return np.array(done)

    monkeypatch.setattr(ScalarNoise, "loads", counted)
    return since


@pytest.mark.serial
def test_a_step_costs_a_few_samples_and_a_jump_one_block(work):
    with dr.RieszField(lagrange(square(8)), 0.5) as field:
        path = (process := field.in_time(Relaxation(1000), step=1)).path(0)
        work(), list(field.samples(16, 0))
        sample = work() / 16
        for n in range(320):
            path(n + 0.5)
        assert np.all(work() / 320 <= [2.5, 2.5] * sample)
        for t in 10**3 + 1, -(10**6) - 1, 10**12 + 1:
            process.path(1)(t)
            assert np.all(work() <= [2.5 * 16, 40] * sample)
        process.destroy()


@pytest.mark.serial
def test_memory_does_not_grow_with_the_steps():
    with dr.RieszField(lagrange(square(20)), 0.5) as field, field.in_time(MODEL, step=1e-3) as X:
        path, out, used = X.path(0), fem.Function(field.function_space), []
        tracemalloc.start()
        for n in range(900):
            path(1e-3 * n, out=out)
            used.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert max(used[300:]) < max(used[:300]) + 40 * out.x.array.nbytes


def test_the_solvers_go_with_the_process_which_outlives_its_field():
    field = dr.RieszField(lagrange(square(6)), 1.5)
    factors = operator_of(field).solvers().layout(10)[0].users
    before, expected = dict(factors), values(field, [1.0])[0]
    assert factors == before
    with field.in_time(MODEL, step=0.25) as process:
        assert COMM.allreduce(len(factors) - len(before)) > 5
        field.destroy()
        close(by_position(process.path(7, 2)(1.0)), expected, 1e-12)
    assert not factors


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda V, _: dr.RieszField(V, lambda x: 0.3 + x[0] / 2), "constant hurst"),
        (lambda V, _: dr.FreeSpaceField(V, Matern(1, 0.5)), "no such modes"),
        (lambda V, _: dr.KernelField(V, 0.5), "no such modes"),
        (lambda V, _: dr.WhiteNoise(V), "no such modes"),
        (lambda V, field: field.condition([(0.5, 0.5)], [1.0]), "no such modes"),
        (lambda V, field: dr.combine([field, field]), "add up paths"),
        (lambda V, field: dr.combine([field, field]).normalized(), "add up paths"),
    ],
)
def test_other_fields_are_refused(build, text):
    V = lagrange(square(4))
    with dr.MaternField(V, 1, 0.5) as field, pytest.raises(ValueError, match=text) as error:
        build(V, field).in_time(MODEL, step=1)
    assert "Stable(1, time)" in str(error.value)


def test_it_is_no_model_in_space():
    V, points = lagrange(square(4)), np.random.default_rng(0).random((20, 2))
    with pytest.raises(TypeError, match="in time only"):
        dr.FreeSpaceField(V, MODEL)
    for model in MODEL, Relaxation, [Brownian(), MODEL]:
        with pytest.raises(TypeError, match="in time only"):
            dr.fit(dr.FreeSpaceField, V, points, points[:, 0], model=model)


@pytest.mark.serial
def test_its_parameters_are_checked():
    assert repr(Relaxation(3)) == "Relaxation(time=3.0, exponent=2.0)"
    for arguments, text in [
        ((0,), "time"),
        ((np.inf,), "time"),
        ((1, -0.1), "at least 0"),
        ((1, 2.1), "at most 2"),
    ]:
        with pytest.raises(ValueError, match=text):
            Relaxation(*arguments)
    with pytest.raises(TypeError, match="time must be a real number"):
        Relaxation(None)
