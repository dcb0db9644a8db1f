"""The calls that every field offers, and the same answer however the work is shared out."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, by_position, gather, integral, lagrange, partitioner, square
from petsc4py import PETSc
from reference import Reference, close, load

import dolfinx_riesz as dr


@pytest.fixture(scope="module")
def field():
    with dr.RieszField(lagrange(square(8)), 0.4) as field:
        yield field


def test_samples_agree_with_sample(field):
    ensemble = [gather(X) for X in field.samples(37, 5, start=2**40)]
    assert len(ensemble) == 37
    for i in (36, 0, 1, 2, 17, 17, 16, 15):
        close(gather(field.sample(5, 2**40 + i)), ensemble[i], 1e-13)
    assert list(field.samples(0, 5)) == []


def test_a_loop_over_seeds_or_strides_draws_what_was_asked(field):
    draws = [(seed, 0) for seed in range(3, -1, -1)] + [(1, 7 * i) for i in range(20)]
    for seed, index in [*draws, (2**64 - 1, 2**64 - 1)]:
        expected = next(field.samples(1, seed, start=index))
        close(gather(field.sample(seed, index)), gather(expected), 1e-13)


def test_changing_a_sample_changes_nothing_else(field):
    before = gather(field.sample(1))
    field.sample(1).x.array[:] = 0
    field.mean.x.array[:] = 5
    np.testing.assert_array_equal(gather(field.sample(1)), before)


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_ghosts_are_up_to_date(ghosts):
    X = dr.RieszField(lagrange(square(6, ghost_mode=ghosts), 2), 0.4).sample(1)
    before = X.x.array.copy()
    X.x.scatter_forward()
    np.testing.assert_array_equal(X.x.array, before)


def test_out_changes_a_compiled_form(field):
    X = fem.Function(field.function_space)
    form = fem.form(ufl.exp(X) * ufl.dx)
    for i, Y in enumerate(field.samples(3, 2, out=X)):
        assert Y is X
        expected = integral(X.function_space.mesh, ufl.exp(field.sample(2, i)))
        assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(expected, rel=1e-12)


def test_out_in_other_spaces(field):
    domain, X = field.function_space.mesh, field.sample(4)
    cellwise = field.sample(4, out=fem.Function(fem.functionspace(domain, ("DG", 0))))
    assert integral(domain, cellwise**2) == pytest.approx(integral(domain, cellwise * X), rel=1e-12)
    parts = [basix.ufl.element("Lagrange", "triangle", k) for k in (1, 2)]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    w.x.array[:] = 7
    field.sample(4, out=w.sub(1))
    assert integral(domain, (w[1] - X) ** 2 + (w[0] - 7) ** 2) < 1e-24


def test_progress_shows_on_rank_zero_only(field, capsys):
    list(field.samples(5, 1, progress=True))
    assert ("5/5" in capsys.readouterr().err) == (COMM.rank == 0)


def test_a_blocked_space_has_independent_components():
    domain = square(5)
    V, reference = lagrange(domain, 1, (3,)), Reference(lagrange(domain), constants=1)
    field = dr.RieszField(V, 0.3, mean=(1, 2, 3), method=dr.CIM(1e-10))
    expected = reference.amplitudes(0.3) @ reference.vectors.T @ load(V, 6).reshape(-1, 3)
    close(gather(field.sample(6)).reshape(-1, 3), expected + np.array([1, 2, 3]), 1e-9)


def test_a_collapsed_subspace_gets_the_same_sample():
    domain = square(5)
    parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))] * 2
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts)).sub(1).collapse()[0]
    samples = (dr.RieszField(W, 0.3).sample(1) for W in (V, lagrange(domain, 2, (2,))))
    close(*map(by_position, samples), 1e-10)


def refined_square(comm):
    domain = square(5, comm)
    domain.geometry.x[:, 0] **= 1.5
    for _ in range(2):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return lagrange(domain)


@pytest.mark.parametrize("groups", [None, *sorted({1, min(2, COMM.size), COMM.size})])
@pytest.mark.parametrize("solver", ["batched", "direct", "iterative"])
@pytest.mark.parametrize("hurst", [0.25, 1.5, lambda x: 0.2 + 0.5 * x[1]])
def test_same_sample_on_any_ranks_groups_and_solver(hurst, solver, groups):
    alone = dr.RieszField(refined_square(MPI.COMM_SELF), hurst)
    method = dr.CIM(solver=solver, shift_groups=groups)
    with dr.RieszField(refined_square(COMM), hurst, method=method) as field:
        assert field.info()["shift_groups"] == (groups or COMM.size)
        tol = 1e-5 if solver == "iterative" else 1e-10
        close(by_position(field.sample(3, 8)), by_position(alone.sample(3, 8)), tol)


@pytest.mark.parametrize(
    "method",
    [dr.CIM(1e-9, solver=solver, shift_groups=1) for solver in ("batched", "direct", "iterative")]
    + [dr.CIM(1e-9), dr.Spectral("all")],
)
@pytest.mark.parametrize("cells", [1, 2])
def test_ranks_without_cells(cells, method):
    V = lagrange(mesh.create_unit_interval(COMM, cells, partitioner=partitioner()))
    with dr.RieszField(V, lambda x: 0.5 + 0 * x[0], origin=0.0, method=method) as field:
        assert gather(field.variance()).max() == pytest.approx(1, rel=1e-8)
        assert gather(field.condition([1.0], [2.0]).sample(1)).max() == pytest.approx(2, rel=1e-8)


def test_3000_samples_can_be_kept(field):
    kept = list(field.samples(3000, 1))
    close(gather(kept[2999]), gather(field.sample(1, 2999)), 1e-13)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("count", "taken"), [(200, 1900), pytest.param(3000, 0, marks=pytest.mark.slow)]
)
def test_more_fields_than_communicators_can_be_built_and_destroyed(run_mpi, count, taken):
    """MPICH has 2,048 communicators. The quick case takes most of them first."""
    program = f"""
import resource
from helpers import *
import dolfinx_riesz as dr
V, kept, copies = lagrange(square(2)), [], [COMM.Dup() for _ in range({taken})]
for i in range({count}):
    method = dr.CIM(0.1, solver="direct" if i % 10 == 0 else "auto", shift_groups=1 + i // 10 % 2)
    with dr.RieszField(V, 0.5, method=method) as field:
        kept.append((field, field.sample(i)))
    if i == {count // 10}:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
assert growth < 80, growth
print("built", len(kept))
"""
    assert f"built {count}" in run_mpi(2, "-c", program, timeout=280).stdout


def test_no_petsc_options_are_left_behind():
    before = PETSc.Options().getAll()
    V = lagrange(square(12))
    dr.RieszField(V, 0.5, method=dr.CIM(petsc_options={"pc_type": "jacobi"})).destroy()
    dr.RieszField(V, 0.5, method=dr.Spectral(3)).destroy()
    assert PETSc.Options().getAll() == before


def test_recycled_work_arrays_never_overwrite_live_samples():
    field = dr.RieszField(lagrange(square(160)), 0.4)
    first, stream = gather(field.sample(1, 3)), field.samples(2, 1, start=3)
    next(stream)
    list(field.samples(33, 2))
    np.testing.assert_array_equal(gather(field.sample(1, 3)), first)
    close(gather(next(stream)), gather(field.sample(1, 4)), 1e-12)


@pytest.mark.parametrize("hurst", [0.25, 1.5, lambda x: 0.2 + 0.5 * x[1]])
def test_groups_that_share_a_shift_get_the_same_ensemble(hurst):
    method = dr.CIM(nodes=2 * COMM.size + 1)
    fields = [
        dr.RieszField(lagrange(square(6, comm)), hurst, method=method)
        for comm in (COMM, MPI.COMM_SELF)
    ]
    for shared, alone in zip(*(field.samples(52, 1) for field in fields), strict=True):
        close(by_position(shared), by_position(alone), 1e-10)
    close(*(by_position(field.covariance((0.3, 0.4))) for field in fields), 1e-10)
