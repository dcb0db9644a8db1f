"""Random combinations against a dense reference, node by node and mode by mode.

`make check-sweep` runs many more.
"""

import os
import warnings
from contextlib import ExitStack
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from faint import Exact, graded_disc, kriged, with_pond
from helpers import COMM, coordinates, gather, lagrange, mesh_from, space_of
from reference import load
from scipy.special import gammaln
from shapes import box

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat
from dolfinx_riesz.fields import variance
from dolfinx_riesz.maps.operator import OperatorMap

CASES = int(os.environ.get("SWEEP_CASES", 30 if COMM.size == 1 else 8))
FAILED_ONCE = [513]  # a posterior under a varying H, whose variance claimed too small an error
CHOICES = {
    "cell": ["interval", "triangle", "disc", "disc", "quadrilateral", "tetrahedron"],
    "large": [False, False, True],  # enough unknowns for a multigrid hierarchy
    "grading": [1, 1e2, 1e4],
    "pond": [None, 1e-2, 1e-4],
    "unit": [1, 1e-5, 1e5],
    "degree": [1, 1, 2],
    "smoothness": [-0.2, 0.25, 0.75, 1, 1.5, 2.5, "varying", "matern"],
    "walls": ["neumann", "origin", "dirichlet", "one side", 1e-3, 1.0, 1e16],
    "contrast": [1, 1, 1e6, 1e-6],
    "solver": ["batched", "iterative"] * 2 + ["direct", "ksp", "conformal", "all", "truncated"],
    "tol": [1e-3, 1e-6],
    "inverting": [False, True],  # compute the variance as on a large mesh, or else estimate it
    "derived": ["pointwise", "exact data", "noisy data", "cells", "sum"],
}


def draw(number):
    rng = np.random.default_rng([2026, number])
    case = SimpleNamespace(**{k: v[rng.integers(len(v))] for k, v in CHOICES.items()})
    case.large &= case.solver in ("iterative", "truncated")  # The others have one way for all.
    case.inverting &= case.solver in ("batched", "direct")
    return case


def make_space(case):
    degree, cell = case.degree, "triangle" if case.cell == "disc" else case.cell
    if case.cell == "disc":
        rings, spokes = (28 // degree, 20 // degree) if case.large else (12 // degree, 7)
        points, cells = graded_disc(rings, spokes, max(case.grading, 10))
    else:
        n = {"interval": (40, 540), "tetrahedron": (4, 8)}.get(cell, (8, 24))[case.large] // degree
        line = cell == "interval"
        whole = mesh.create_unit_interval(MPI.COMM_SELF, n) if line else box(n, cell, MPI.COMM_SELF)
        points, cells = whole.geometry.x[:, : whole.geometry.dim], compat.geometry_dofmap(whole)
        if case.grading > 1:
            points = (case.grading ** points.round(12) - 1) / (case.grading - 1)
    points = (points - points.min(axis=0) * np.eye(points.shape[1])[0]) * case.unit
    if case.pond is None:
        return lagrange(mesh_from(points, cells, cell), degree)
    domain = with_pond(points / case.unit, cells, case.pond, cell=cell)
    domain.geometry.x[:] *= case.unit
    return lagrange(domain, degree)


def make_method(case):
    return {
        "ksp": dr.CIM(case.tol, solver="iterative", petsc_options={"ksp_max_it": 5000}),
        "conformal": dr.CIM(case.tol, quadrature="conformal", solver="direct"),
        "all": dr.Spectral("all"),
        "truncated": dr.Spectral(8),
    }.get(case.solver) or dr.CIM(case.tol, solver=case.solver, shift_groups=None)


def build(case, V):
    """The field, the reference, and for each node and mode the reference's amplitude."""
    domain, d, x = V.mesh, V.mesh.topology.dim, coordinates(V)
    matern = case.smoothness == "matern"
    D = fem.Function(space_of(domain, "DG0"))
    D.interpolate(
        lambda p: np.where(p[0] > 0.31 * x[:, 0].max(), 1 if matern else case.contrast, 1)
    )
    domain.topology.create_connectivity(d - 1, d)
    facets, options = mesh.exterior_facet_indices(domain.topology), {}
    if d == 1:  # DOLFINx can take the end of a rank's share for a wall.
        parts = [p for p in np.split(np.sort(x[:, 0]), [np.sum(in_pond(x, x))]) if len(p)]
        ends, at = [p[[0, -1]] for p in parts], mesh.compute_midpoints(domain, 0, facets)[:, 0]
        facets = facets[
            np.isclose(at[:, None], np.ravel(ends), 1e-12, 1e-14 * case.unit).any(axis=1)
        ]
    ds = ufl.ds(subdomain_data=mesh.meshtags(domain, d - 1, facets, 1), subdomain_id=1)
    if case.walls == "one side":
        facets = facets[mesh.compute_midpoints(domain, d - 1, facets)[:, 0] > 0.7 * x[:, 0].max()]
    marks, robin = fem.Function(V), isinstance(case.walls, float) and case.walls / case.unit
    if case.walls in ("dirichlet", "one side"):
        options["bcs"] = [dr.Dirichlet(facets)]
        marks.x.array[fem.locate_dofs_topological(V, d - 1, facets)] = 1
    elif robin:
        options["bcs"] = [dr.Robin(robin)]
    kappa2 = 8 * 1.3 / (0.5 * case.unit) ** 2 * matern
    c, k2 = (fem.Constant(domain, D.dtype.type(value)) for value in (robin, kappa2))

    def stiffness(u, v):
        inside = D * ufl.inner(ufl.grad(u), ufl.grad(v)) + k2 * ufl.inner(u, v)
        return inside * ufl.dx + c * ufl.inner(u, v) * ds

    exact = Exact(V, stiffness, gather(marks) > 0, held=bool(robin) or matern)
    if matern:
        tau2 = (4 * np.pi) ** (d / 2) * kappa2**1.3 * np.exp(gammaln(1.3 + d / 2) - gammaln(1.3))
        options = {"bcs": [], "method": make_method(case)} | options
        return lambda: dr.MaternField(V, 1.3, 0.5 * case.unit, **options), exact, 1.3, tau2**0.5, 0
    hurst, origin = case.smoothness, np.zeros(exact.vectors.shape)
    if hurst == "varying":
        hurst = lambda p: 0.6 + 0.5 * np.sin(4 * p[0] / case.unit)  # noqa: E731
    if case.walls == "origin":
        node = np.argsort(x @ [1, 0.31, 0.17])[len(x) // 3]
        options["origin"], origin[exact.parts == exact.parts[node]] = x[node], exact.vectors[node]
    options |= {"diffusion": D, "method": make_method(case)}
    H = hurst(x.T) if callable(hurst) else hurst
    return lambda: dr.RieszField(V, hurst, **options), exact, H, 1.0, origin


def in_pond(at, x):
    return at[:, 0] < -1e-9 * np.ptp(x[:, 0])


def largest_in_part(at, x, values):
    """For each of the points `at`, the largest of the values at `x` in the same lake or pond."""
    pond = in_pond(x, x)
    return np.where(in_pond(at, x), values[pond].max(initial=0), values[~pond].max())


def within(missed, allowed):
    worst = np.argmax(missed / (allowed + 1e-300))
    assert missed[worst] <= allowed[worst], f"row {worst} of {len(missed)}"


def require_variance(field, amplitudes, error, sizes=0.0):
    """The variance is right at each node, and the error that it reports is a bound."""
    found, expected = field.variance(), np.sum(amplitudes**2, axis=1)
    missed, reported = np.abs(gather(found) - expected), gather(found.error)
    roundoff = 1e-13 * sizes + 25 * error.floor
    if estimated := bool(error.estimates):  # by at least 250 samples
        reported = 6 * reported
    within(missed, reported + error.reference * expected + roundoff)
    within(missed, (0.01 + 0.5 * estimated + 3 * error.total) * expected + roundoff)


def check_derived(case, field, A, V, error, stack):
    x, variances = coordinates(V), np.sum(A**2, axis=1)
    by_variance = np.argsort(variances, kind="stable")
    above_roundoff = by_variance[np.sum((variances == 0) | (error.floor > 1e-6 * variances)) :]
    if case.derived == "pointwise":
        unit = stack.enter_context(field.normalized(pointwise=True))
        for node in *np.flatnonzero(variances == 0)[:1], *above_roundoff[[0, -1]]:
            found = gather(unit.covariance(x[node]))[node]
            assert found == pytest.approx(1.0 * (variances[node] > 0), abs=0.01 + 3 * error.total)
    elif case.derived == "sum":
        require_variance(stack.enter_context(dr.combine([field, field], [3, 4])), 5 * A, error)
    elif case.derived == "cells":
        W, u = space_of(V.mesh, "DG0"), fem.Function(V)
        first, owned = V.dofmap.index_map.local_range[0], V.dofmap.index_map.size_local
        w, columns = fem.Function(W), []
        for column in A.T:
            u.x.array[:owned] = column[first : first + owned]
            u.x.scatter_forward()
            w.interpolate(u)
            columns.append(gather(w))
        error.floor, sizes = 0, 1e-12 * largest_in_part(coordinates(W), x, variances)
        require_variance(stack.enter_context(field.on(W)), np.transpose(columns), error, sizes)
    else:
        rows = above_roundoff[np.linspace(0, len(above_roundoff) - 1, 3).astype(int)]
        rows = rows[-1:] if case.solver == "truncated" else rows  # A part may have one mode.
        noise = 0.1 * np.sqrt(variances[rows]) * (case.derived == "noisy data")
        unit = A[rows] / np.linalg.norm(A[rows], axis=1, keepdims=True)
        if not noise.any() and np.linalg.svd(unit)[1].min() < 1e-5:
            rows, noise = rows[-1:], noise[-1:]  # The others repeat it, to within roundoff.
        values = A[rows] @ np.random.default_rng(0).standard_normal(A.shape[1])
        posterior = field.condition(x[rows], values, noise=noise, unknown_mean=False)
        mean, rest = kriged(A, rows, values, noise)
        require_variance(stack.enter_context(posterior), rest, error, variances)
        # Where H varies, neighbours have different quadrature errors, which data do not cancel.
        spread = np.linalg.norm(A if case.smoothness == "varying" else rest, axis=1)
        allowed = 20 * error.total * spread + 1e-6 * np.sqrt(variances)
        allowed += np.sqrt(error.floor)
        within(np.abs(gather(posterior.mean) - mean), allowed)


def check_field(case, field, exact, A, scaled, error):
    """`scaled` has each mode's amplitude, if H is constant."""
    V, deviations, kept = field.function_space, np.linalg.norm(A, axis=1), A.shape[1]
    X, z = gather(field.sample(5)), (exact.vectors.T @ load(V, 5))[:kept]
    # Under a vast Robin coefficient, a wall's value is at the roundoff of the values inside.
    floor = 1e-13 * (case.walls == 1e16) * largest_in_part(exact.x, exact.x, deviations)
    within(np.abs(X - A @ z), 6 * error.total * deviations + floor)
    error.floor = floor * (2 * deviations + floor)
    if scaled is not None:
        missed = np.abs((X @ exact.M @ exact.vectors)[:kept] - scaled * z)
        norms = np.sqrt(np.bincount(exact.parts, X * (exact.M @ X)))[exact.owners[:kept]]
        within(missed, 6 * error.total * scaled + error.reference * norms)
    for node in np.argsort(deviations)[[0, len(A) // 2, -1]]:
        missed = np.abs(gather(field.covariance(exact.x[node])) - A @ A[node])
        roundoff = floor * deviations[node] + floor[node] * (deviations + floor)
        within(missed, 3 * error.total * deviations * deviations[node] + roundoff)
    # A variance takes a solve for each node.
    if len(A) <= {"iterative": 400, "ksp": 100, "conformal": 200}.get(case.solver, np.inf):
        require_variance(field, A, error)
        with ExitStack() as stack:
            check_derived(case, field, A, V, error, stack)


def force_inversion(monkeypatch):
    """An operator is treated as on a large mesh. Faint rows are still redone by columns."""
    computed = variance._computed

    def without_columns(A, *args, **options):
        with monkeypatch.context() as patch:
            if isinstance(A, OperatorMap):
                patch.setattr(variance, "by_columns", lambda *_: None)
            return computed(A, *args, **options)

    monkeypatch.setattr(variance, "_computed", without_columns)


@pytest.mark.parametrize("number", sorted({*range(CASES), *FAILED_ONCE}))
def test_a_random_combination(number, monkeypatch):
    case = draw(number)
    print(case)
    construct, exact, H, factor, origin = build(case, make_space(case))
    power = exact.d / 4 + np.reshape(H, (-1, 1)) / 2
    if case.inverting:
        force_inversion(monkeypatch)
    estimates, estimate = [], variance.estimate
    monkeypatch.setattr(variance, "estimate", lambda *a: estimates.append(1) or estimate(*a))
    with ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        try:
            field = stack.enter_context(construct())
            kept = field.info().get("modes", len(exact.values))
            lost = COMM.bcast(1e-16 * power.max() * exact.conditions[:kept].max())
            singular = any("nearly singular" in str(warning.message) for warning in caught)
            assert lost > 1e-8 if singular else lost < 3e-3
            if lost > 3e-3:
                pytest.skip("The rounded matrices do not define the field, and it says so.")
            tol = {"all": 1e-9, "truncated": 1e-5}.get(case.solver, case.tol)
            error = SimpleNamespace(total=tol + 10 * lost, reference=1e-11 + 10 * lost)
            if case.walls == "origin":  # A difference of two nodes loses further digits.
                error.reference += 1e-7
            error.estimates = estimates
            scaled = factor * exact.values[:kept] ** -power
            A = (exact.vectors - origin)[:, :kept] * scaled
            check_field(case, field, exact, A, scaled[0] if power.size == 1 else None, error)
        except dr.ConvergenceError:
            # Only a problem at the end of double precision may be refused.
            if exact.conditions.max() < 1e10 and exact.values[-1] < 1e18 * exact.values[0]:
                raise
            pytest.skip("Refused.")
