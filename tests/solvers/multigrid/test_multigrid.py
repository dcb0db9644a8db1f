"""Multigrid on blocks keeps `tol` in every mode, against a dense eigendecomposition."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector
from helpers import COMM, coordinates, gather, grid_triangles, lagrange, mesh_from, space_of, square
from petsc4py import PETSc
from reference import Reference, close, on_boundary
from shapes import rectangle, scattered

import dolfinx_riesz as dr
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.solvers.multigrid import solver as multigrid

SHORE = Path(__file__).parents[3] / "demos" / "data" / "upper_great_lakes.geojson"


def iterative(tol=1e-3, groups=1):
    return dr.CIM(tol, solver="iterative", shift_groups=groups)


def solver_of(field):
    return next(sampler_of(field).view.map.leaves()).power._sums[0].team.solver


def ponds():
    """A square, and beside it twenty parts so small that each coarsens to one unknown."""
    (points, cells), (few, small) = grid_triangles(30), grid_triangles(1)
    parts = [few / 50 + (1.1, k / 20) for k in range(20)]
    numbers = [small + len(points) + 4 * k for k in range(20)]
    return mesh_from(np.vstack([points, *parts]), np.vstack([cells, *numbers]))


def patches(domain):
    D = fem.Function(space_of(domain, "DG0"))
    D.interpolate(lambda x: np.where(np.sin(17 * x[0]) * np.sin(13 * x[1]) > 0.3, 1e6, 1))
    return D


# The space, the options of the field, and those of the reference.
CASES = {
    "shore": lambda: (
        lagrange(dr.io.mesh_outline(SHORE, cell_size=25, simplify=True).mesh),
        {},
        {"constants": 1},
    ),
    "solid": lambda: (lagrange(scattered(10, 3)), {}, {"constants": 1}),
    "quadratic": lambda: (
        lagrange(square(17), 2),
        {"bcs": [dr.Dirichlet()]},
        {"fixed": on_boundary},
    ),
    "stretched": lambda: (lagrange(rectangle((100, 1), (32, 32))), {}, {"constants": 1}),
    "contrast": lambda: (
        V := lagrange(square(34)),
        D := {"diffusion": patches(V.mesh)},
        D | {"constants": 1},
    ),
    "ponds": lambda: (lagrange(ponds()), {}, {"constants": 21}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    V, options, arguments = CASES[request.param]()
    return V, options, Reference(V, **arguments)


@pytest.mark.parametrize(("hurst", "tol"), [(0.25, 1e-3), (0.9, 1e-2), (1.4, 1e-3), (0.25, 1e-10)])
def test_the_solver_takes_at_most_its_share_of_tol_in_every_mode(case, hurst, tol):
    V, options, reference = case
    methods = iterative(tol), dr.CIM(tol, solver="batched")
    with dr.RieszField(V, hurst, method=methods[0], **options) as field:
        assert isinstance(solver_of(field), multigrid.MultigridSolver)
        found = np.array([gather(X) for X in field.samples(16, 1)]).T
    with dr.RieszField(V, hurst, method=methods[1], **options) as field:
        direct = np.array([gather(X) for X in field.samples(16, 1)]).T
    modes, deviations = (
        reference.vectors.T @ reference.M,
        reference.values ** -(reference.d / 4 + hurst / 2),
    )
    # Rounding the matrix moves the lowest modes, and rounding the sample hides the faintest.
    roundoff = 1e-15 * (reference.values[-1] / reference.values[0] + deviations[0] / deviations)

    def errors(differences):
        return np.sqrt(np.mean((modes @ differences) ** 2, axis=1)) / deviations

    assert np.all(errors(found - direct) <= 0.1 * tol + roundoff)
    if tol > 1e-6:  # beyond which the dense decomposition is the less accurate
        exact = np.array([reference.sample(hurst, 1, index) for index in range(16)]).T
        assert np.all(errors(found - exact) <= 2 * tol + roundoff)  # 2: the rms of 16 normals


def test_nearly_equal_lowest_eigenvalues_give_both_solvers_the_same_shifts():
    V = lagrange(scattered(20, 3))  # Its three lowest, near π², differ by about 1e-5.
    with dr.RieszField(V, 0.25, method=iterative()) as field:
        found = field.info()
    expected = dr.RieszField(V, 0.25, method=dr.CIM(solver="batched")).info()
    assert found["shifts"] == pytest.approx(expected["shifts"], rel=1e-8)
    assert 0.8 * np.pi**2 < expected["bounds"][0] < np.pi**2


def test_a_varying_hurst_and_its_covariance():
    V = lagrange(scattered(30))
    reference, hurst = Reference(V, constants=1), 0.1 + 1.3 * coordinates(V)[:, 0]
    with dr.RieszField(V, lambda x: 0.1 + 1.3 * x[0], method=iterative(1e-6)) as field:
        deviations = np.sqrt(np.diag(reference.covariance(hurst)))
        close(gather(field.sample(1)) / deviations, reference.sample(hurst, 1) / deviations, 2e-6)
        close(gather(field.covariance(coordinates(V)[9])), reference.covariance(hurst)[9], 4e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_leave_the_range_of_single_precision(unit):
    domain = square(30)
    domain.geometry.x[:] *= unit
    fields = [dr.RieszField(lagrange(domain), 3, method=m) for m in (iterative(), dr.CIM())]
    close(*(gather(field.covariance((unit / 2, 0))) for field in fields), 2e-4)
    fields[0].destroy()


def test_a_sample_owes_nothing_to_the_rest_of_its_block():
    with dr.RieszField(lagrange(square(40)), 0.25, method=iterative(groups=None)) as field:
        alone, together = next(field.samples(1, 3, start=5)), list(field.samples(16, 3))[5]
        close(gather(alone), gather(together), 1e-9)


def images(act, rows):
    """The whole matrix of a map on blocks, of which this rank has so many rows."""
    counts = COMM.allgather(rows)
    starts = range(0, sum(counts), 16)
    blocks = np.empty((len(starts), rows, 16))
    for start, block in zip(starts, blocks, strict=True):
        act(np.eye(rows, 16, sum(counts[: COMM.rank]) - start), block)
    return np.vstack(COMM.allgather(np.hstack(blocks)))[:, : sum(counts)]


@pytest.mark.parametrize("bracket", [0, 11, 15])
def test_the_cycle_is_symmetric_and_never_overshoots_across_ranks(bracket):
    with dr.RieszField(lagrange(scattered(9, 3)), 0.25, method=iterative()) as field:
        solver = solver_of(field)
        shifts, depths = (
            np.full(16, solver._measured_shifts[bracket]),
            np.full(16, solver._depths[bracket]),
        )
        rows = (solver._L + shifts[0] * solver._M).toarray()
        A = images(partial(solver._multiply, shifts), len(rows))
        B = images(partial(solver._cycle.apply, shifts, depths), len(rows))
    close(A, np.vstack(COMM.allgather(rows)), 1e-14)
    close(B, B.T, 1e-5)
    values = np.sort(np.linalg.eigvals(B @ A).real)[int(bracket == 0) :]  # without the constant
    assert 0.1 < values[0] < values[-1] < 1.001


@pytest.mark.parametrize("hurst", [0.25, 0.9])
def test_the_exact_error_of_every_mode_where_the_measured_spectrum_is_too_narrow(hurst):
    """On one rank the cycle of this mesh has an eigenvalue 7% below the measured interval."""
    V, maps = lagrange(scattered(9, 3)), []
    for method in (iterative(), dr.CIM(solver="batched")):
        with dr.RieszField(V, hurst, method=method) as field:
            power = next(sampler_of(field).view.map.leaves()).power
            rows = V.dofmap.index_map.size_local
            maps.append(images(lambda b, out, T=power.apply: np.copyto(out, T(b)), rows))
    reference = Reference(V, constants=1)
    modes = reference.M @ reference.vectors
    errors, sizes = (
        np.linalg.norm(modes.T @ T @ modes, axis=1) for T in (np.subtract(*maps), maps[1])
    )
    assert np.all(errors <= 0.1 * 1e-3 * sizes)


@pytest.mark.parametrize("hurst", [0.5, 1.5, lambda x: 0.5 + x[0]])
def test_a_uniform_load_of_which_balancing_leaves_only_roundoff(hurst):
    V = lagrange(scattered(10, 3))
    load = assemble_vector(fem.form(ufl.conj(ufl.TestFunction(V)) * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    with dr.RieszField(V, hurst, method=iterative()) as field:
        found = field.covariance_operator() * load
    if callable(hurst):  # Only then does the field's mean vary.
        expected = dr.RieszField(V, hurst).covariance_operator() * load
        assert (found - expected).norm() < 2e-4 * expected.norm()
    else:
        assert found.norm() < 1e-12


def test_a_cycle_that_stalls_gives_way_to_a_ksp_for_each_shift(monkeypatch):
    monkeypatch.setattr(multigrid, "_WORST_CONDITION", 1.2)
    V = lagrange(square(40))
    with dr.RieszField(V, 0.25, method=iterative()) as field:
        assert not isinstance(solver_of(field), multigrid.MultigridSolver)
        close(gather(field.sample(1)), gather(dr.RieszField(V, 0.25).sample(1)), 1e-4)


def test_a_spectrum_that_was_misjudged_is_noticed(monkeypatch):
    V = lagrange(square(40))
    expected = gather(dr.RieszField(V, 0.25).sample(1))
    with dr.RieszField(V, 0.25, method=iterative()) as field:
        interval = solver_of(field)._interval
        interval.lowest[:] = 0.95
        close(gather(field.sample(1)), expected, 1e-4)
        interval.lowest[:], interval.highest[:] = 0.3, 0.4
        solver_of(field)._interval = interval
        monkeypatch.setattr(multigrid, "measure", lambda *_: interval)  # and again when it retries
        with pytest.raises(dr.ConvergenceError, match="less progress"):
            field.sample(2)


def test_a_rank_holds_only_its_own_rows():
    V = lagrange(square(60))
    with dr.RieszField(V, 0.25, method=iterative()) as field:
        assert solver_of(field)._cycle._grids[0].owned == V.dofmap.index_map.size_local
