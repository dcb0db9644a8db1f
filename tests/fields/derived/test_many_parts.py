"""Sums of many parts, parts on facets, and parts on meshes that come and go."""

import gc
import tracemalloc
import weakref
from functools import reduce

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, coordinates, gather, lagrange, space_of, square
from reference import Reference, close, evaluate, kriged, require_law

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import memory
from dolfinx_riesz.maps import composed

MODEL = dr.models.Matern(1, 0.5)


def stripes(domain, count):
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] > -1)
    x = mesh.compute_midpoints(domain, 2, cells)[:, 0]
    return mesh.meshtags(domain, 2, cells, (count * x).astype(np.int32))


def striped(field, count):
    W = space_of(field.function_space.mesh, "DG0")
    return dr.piecewise(W, stripes(W.mesh, count), dict.fromkeys(range(count), field))


def test_one_field_on_many_tags_is_independent_on_each():
    V = lagrange(square(6))
    field = striped(dr.RieszField(V, 0.5, mean=2.0, method=dr.Spectral("all")), 6)
    x = coordinates(field.function_space)
    R, tags = evaluate(V, x), (6 * x[:, 0]).astype(int)
    C = R @ Reference(V, constants=1).covariance(0.5) @ R.T * (tags[:, None] == tags)
    require_law(field, np.full(len(x), 2.0), C)
    close(gather(field.variance()), np.diag(C), 1e-8)
    close(gather(field.covariance(x[7])), C[7], 1e-8)
    assert np.all(np.abs(gather(field.variance(samples=300)) - np.diag(C)) < 0.5 * np.diag(C))
    close(
        np.concatenate(COMM.allgather((field.noise_map() * field.noise(4)).array.real)) + 2,
        gather(field.sample(4)),
        1e-9,
    )

    P, values = np.eye(len(x))[::5], np.sin(np.arange(len(x)))[::5]
    posterior = field.condition(x[::5], 2 + values, noise=0.1, unknown_mean=False)
    mean, covariance = kriged(C, P, values, 0.1)
    close(gather(posterior.mean), 2 + mean, 1e-7)
    close(gather(posterior.variance()), np.diag(covariance), 1e-6)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.serial
def test_memory_hardly_grows_with_the_tags():
    field = dr.FreeSpaceField(lagrange(square(60)), MODEL)

    def use(count):
        parts = striped(field, count)
        parts.sample(1), parts.sample(1, out=fem.Function(field.function_space))

    use(5)  # which loads the kernels
    assert peak_bytes(lambda: use(60)) < 1.5 * peak_bytes(lambda: use(5))


def test_work_that_needs_all_parts_at_once_is_refused_before_it_fills_the_memory(monkeypatch):
    field = striped(dr.FreeSpaceField(lagrange(square(20)), MODEL), 20)
    monkeypatch.setattr(composed, "_SMALL_BYTES", 0)
    monkeypatch.setattr(composed, "free_memory", lambda comm: memory.Room(1e5, comm.size))
    field.sample(1)
    with pytest.raises(MemoryError, match=r"20 independent parts.*submesh"):
        field.condition([(0.3, 0.3)], [1.0]).sample(1)


@pytest.mark.parametrize("newest_first", [False, True])
def test_folding_gives_the_sum_of_all_at_once(newest_first):
    V = lagrange(square(5))
    x = ufl.SpatialCoordinate(V.mesh)
    parts = [dr.FreeSpaceField(V, dr.models.Gaussian(0.2 + k / 10), mean=k) for k in range(7)]
    order = slice(None, None, -1 if newest_first else 1)
    folded = reduce(lambda a, b: dr.combine([a, b][order], [1 + x[0], 0.5][order]), parts)
    weights = [lambda x, k=k: (0.5 if k else 1) * (1 + x[0]) ** (6 - k) for k in range(7)]
    at_once = dr.combine(parts[order], weights[order])
    for space in (V, space_of(V.mesh, "DG0")):
        a, b = folded.on(space), at_once.on(space)
        close(gather(a.sample(3)), gather(b.sample(3)), 1e-12)
        close(gather(a.variance()), gather(b.variance()), 1e-12)
    close(gather(folded.variance()), sum(w(coordinates(V).T) ** 2 for w in weights), 0.02)


@pytest.mark.serial
def test_a_step_of_a_fold_does_not_copy_the_earlier_parts():
    field = dr.FreeSpaceField(lagrange(square(60)), MODEL)
    short, long = (reduce(lambda a, b: dr.combine([a, b]), [field] * n) for n in (5, 200))
    assert peak_bytes(lambda: dr.combine([long, field])) < 1.5 * peak_bytes(
        lambda: dr.combine([short, field])
    )
    close(gather(long.variance()), 200 * gather(field.variance()), 1e-12)


def integral_over(V):
    return dr.Functionals.from_forms([ufl.conj(ufl.TestFunction(V)) * ufl.dx])


USES = {
    "first": lambda kept, other: dr.combine([kept, other]).sample(1),
    "second": lambda kept, other: dr.combine([other, kept]).sample(1),
    "on": lambda kept, other: kept.on(other.function_space).normalized(pointwise=True).sample(1),
    "onto": lambda kept, other: other.on(kept.function_space).sample(1),
    "piecewise": lambda kept, other: dr.piecewise(
        kept.function_space, stripes(kept.function_space.mesh, 2), {0: kept, 1: other}
    ).sample(1),
    "levels": lambda kept, other: dr.CoupledLevels([other, kept]).sample(1),
    "forms": lambda kept, other: kept.predict(integral_over(other.function_space)),
}


@pytest.mark.parametrize("use", USES)
def test_a_field_does_not_keep_the_meshes_that_it_has_met(use):
    kept = dr.FreeSpaceField(lagrange(square(6)), MODEL).normalized()
    other = dr.FreeSpaceField(lagrange(square(4)), MODEL)
    USES[use](kept, other)
    domain = weakref.ref(other.function_space.mesh)
    del other
    gc.collect()
    assert domain() is None


def test_a_part_is_read_where_its_mesh_now_is():
    kept = dr.FreeSpaceField(lagrange(square(4)), MODEL)
    V, x = lagrange(square(3)), coordinates(kept.function_space)
    for stretch in (1, 2):
        V.mesh.geometry.x[:] *= stretch
        ramp = fem.Function(V)
        ramp.interpolate(lambda x: x[0])
        both = dr.combine([kept, dr.FreeSpaceField(V, MODEL, mean=ramp)])
        close(gather(both.mean), x[:, 0], 1e-12)
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(RuntimeError, match="coordinates have changed"):
        both.predict([(0.5, 0.5)])


@pytest.mark.parametrize("name", ["DG0", "Q2"])
@pytest.mark.parametrize("where", [0.0, 0.5])
def test_a_space_with_no_point_on_a_fields_facets_says_so(name, where):
    domain = square(4, ghost_mode=mesh.GhostMode.shared_facet)
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], where))
    edge = dr.FreeSpaceField(lagrange(mesh.create_submesh(domain, 1, facets)[0]), MODEL)
    V, W = lagrange(domain), space_of(domain, name)
    for lose in (
        lambda: edge.on(W),
        lambda: edge.on(V).on(W),
        lambda: edge.on(V).sample(1, out=fem.Function(W)),
        lambda: dr.combine([dr.FreeSpaceField(W, MODEL), edge]),
    ):
        with pytest.raises(ValueError, match=r"no point on the facets.*degree 1 or more"):
            lose()
    with pytest.warns(UserWarning, match=r"where fields\[1\] lies"):
        dr.combine([dr.FreeSpaceField(V, MODEL), edge]).on(W)
    for advised in (V, space_of(domain, "DG1")):
        on_edge = np.isclose(coordinates(advised)[:, 0], where)
        close(gather(edge.on(advised).variance()), 1.0 * on_edge, 0.02)
