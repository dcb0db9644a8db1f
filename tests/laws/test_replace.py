"""`replace` gives the law of a new field, and repeats only the work that a change spoils."""

import gc
import warnings
from collections import Counter

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, coordinates, gather, lagrange, square
from reference import Reference, close, load, on_boundary

import dolfinx_riesz as dr
from dolfinx_riesz.discretization import pencil
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.laws import free_space, kernel
from dolfinx_riesz.laws.matern import equation
from dolfinx_riesz.methods import spectral
from dolfinx_riesz.solvers import bounds
from dolfinx_riesz.solvers.sums import ShiftedSum
from dolfinx_riesz.solvers.systems import ShiftedSystems

TOL = 1e-3
TIGHT = dr.CIM(1e-8)


@pytest.fixture(scope="module")
def V():
    return lagrange(square(10))


@pytest.fixture
def work(monkeypatch):
    """Counts the expensive steps. "factors" is the number of shifts that no rank had before."""
    counts = Counter()

    def count(owner, name, key):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            counts[key] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count(pencil, "assemble_rows", "assemblies")
    count(pencil, "ScalarNoise", "noises")
    count(ShiftedSystems, "_analyse", "orderings")
    count(ShiftedSystems, "_new_team", "teams")
    count(spectral, "lowest_modes", "eigenproblems")
    count(equation, "place_probes", "checks")
    count(free_space, "locate_points", "points")
    count(kernel, "KernelMap", "kernels")
    build = ShiftedSum.__init__

    def counted_sum(self, team, shifts, *rest, **options):
        if new := len(set(shifts.tolist()) - set().union(*COMM.allgather(set(team.users)))):
            counts["factors"] += new
        build(self, team, shifts, *rest, **options)

    monkeypatch.setattr(ShiftedSum, "__init__", counted_sum)
    return counts


def systems_of(field):
    return next(sampler_of(field).view.map.leaves()).solvers().systems


def factors_held(systems):
    mine = {shift for team in systems._teams.values() for shift in team.users}
    return len(set().union(*COMM.allgather(mine)))


def sample(field):
    return gather(field.sample(3))


def gains(field, reference):
    """What the field does to each mode of the white noise."""
    modes = reference.vectors.T
    return modes @ reference.M @ sample(field) / (modes @ load(reference.V, 3))


@pytest.mark.parametrize(("solver", "tol"), [("batched", TOL), ("batched", 1e-6), ("direct", TOL)])
def test_every_mode_keeps_tol_and_no_later_hurst_needs_a_factor(V, work, solver, tol):
    reference = Reference(V, constants=1)
    with dr.RieszField(V, 0.25, method=dr.CIM(tol, solver=solver)) as base:
        before = sample(base)
        base.replace(hurst=0.3).destroy()
        base.replace(hurst=1.3).destroy()  # which adds the plain solves
        work.clear()
        for hurst in (1.5, 2.9, 1.01, 0.95, 0.5, 0.05, -0.9):
            with base.replace(hurst=hurst) as field:
                exact = reference.values ** -(0.5 + hurst / 2)
                np.testing.assert_allclose(gains(field, reference), exact, rtol=tol)
                assert field.info()["quadrature_error"] <= 0.9 * tol
        assert not work
        assert np.array_equal(gather(base.sample(3, out=base.mean)), before)


@pytest.mark.parametrize(
    "method",
    [dr.CIM(solver="iterative"), dr.CIM(quadrature="conformal"), dr.Spectral("all")],
    ids=["multigrid", "conformal", "spectral"],
)
def test_other_methods_keep_their_set_up(V, work, method):
    reference = Reference(V, on_boundary)
    with dr.RieszField(V, 0.25, bcs=[dr.Dirichlet()], method=method) as base:
        work.clear()
        for hurst in (0.8, 0.1):
            with base.replace(hurst=hurst) as field:
                close(sample(field), reference.sample(hurst, 3), TOL)
        assert set(work) <= {"factors"}


@pytest.mark.parametrize(("low", "span"), [(0.1, 0.6), (0.7, 0.5), (1.2, 0.5)])
def test_a_hurst_that_varies(V, work, low, span):
    reference, x = Reference(V, constants=1), coordinates(V)[:, 0]
    with dr.RieszField(V, 0.25) as base:
        base.replace(hurst=lambda x: low + span * x[1]).destroy()
        work.clear()
        with base.replace(hurst=lambda x: low + 0.03 + span * x[0]) as field:
            assert not work
            close(sample(field), reference.sample(low + 0.03 + span * x, 3), TOL)
            exact = np.diag(reference.covariance(low + 0.03 + span * x))
            np.testing.assert_allclose(gather(field.variance()), exact, rtol=4 * TOL)


@pytest.mark.parametrize("solver", ["batched", "iterative"])
@pytest.mark.parametrize("fixed", [None, on_boundary], ids=["neumann", "dirichlet"])
def test_a_change_of_range_only_shifts_the_matrix(V, work, fixed, solver):
    reference, bcs = Reference(V, fixed), [dr.Dirichlet()] if fixed else []
    with dr.MaternField(V, 0.5, 0.6, bcs=bcs, method=dr.CIM(solver=solver)) as base:
        base.replace(nu=0.4).destroy()
        for nu, length in [(0.7, 0.5), (1.6, 0.4), (0.3, 0.9), (0.5, 30), (1.0, 0.7)]:
            work.clear()
            with base.replace(nu=nu, correlation_range=length) as field:
                kappa2 = 8 * nu / length**2
                tau = np.sqrt(4 * np.pi * nu * kappa2**nu)
                exact = tau * (reference.values + kappa2) ** -(nu / 2 + 0.5)
                assert not work.keys() & {"assemblies", "noises", "orderings"}
                if solver == "iterative":  # Its error is in the mean square, not in each sample.
                    assert bool(work["teams"]) == (kappa2 < 8 * 0.5 / 0.6**2)
                    z = reference.vectors.T @ load(V, 3)
                    close(sample(field), reference.vectors @ (exact * z), TOL)
                else:
                    np.testing.assert_allclose(gains(field, reference), exact, rtol=TOL)
                    assert nu == 1 or work["factors"] < len(field.info()["shifts"])


@pytest.mark.parametrize(
    ("bcs", "length", "knows"),
    [(None, 0.3, True), ([dr.Dirichlet()], 0.3, True), ([dr.Dirichlet()], 9, False)],
)
def test_kappa_is_the_lower_bound_only_where_it_is_close(V, monkeypatch, bcs, length, knows):
    lanczos, runs = vars(bounds)["_lowest"], []
    monkeypatch.setattr(bounds, "_lowest", lambda *given: runs.append(1) or lanczos(*given))
    with (
        dr.MaternField(V, 0.5, length, bcs=bcs) as field,
        dr.MaternField(V, 0.5, length, bcs=bcs, method=dr.Spectral("all")) as exact,
    ):
        assert bool(runs) != knows
        assert 0.4 < field.info()["bounds"][0] / exact.info()["bounds"][0] <= 1


def test_variances_and_precision_after_a_change_of_range():
    V = lagrange(square(71))  # so large that they come from factors
    points = np.random.default_rng(0).random((200, 2))
    with (
        dr.MaternField(V, 0.5, 0.3, bcs=[], method=dr.CIM(1e-6)) as base,
        base.replace(nu=0.8, correlation_range=0.6) as field,
        dr.MaternField(V, 0.8, 0.6, bcs=[], method=dr.CIM(1e-6)) as new,
    ):
        close(gather(field.variance()), gather(new.variance()), 1e-5)
        found, expected = (f.log_likelihood(points, points[:, 0], noise=0.1) for f in (field, new))
        assert found == pytest.approx(expected, abs=1e-3)
        C, Q = new.covariance_operator(), field.precision_operator()
        x, y, z = C.createVecRight(), C.createVecRight(), C.createVecRight()
        x.array[:] = np.sin(np.arange(len(x.array)))
        C.mult(x, y)
        Q.mult(y, z)
        assert (z - x).norm() < 1e-4 * x.norm()


def ramp(x):
    return 0.5 + 0.3 * x[0]


GRAIN = dr.anisotropy((2, 1), angle=0.4)
SIDE = [dr.Robin(2.0)]
RIESZ = dr.RieszField, {"hurst": 0.3, "method": TIGHT}
MATERN = dr.MaternField, {"nu": 0.6, "correlation_range": 0.5, "method": TIGHT}
FREE = dr.FreeSpaceField, {"model": dr.models.Matern(0.5, 0.4)}
KERNEL = dr.KernelField, {"hurst": 0.3}
SET_UP = {"assemblies", "noises", "orderings", "eigenproblems", "points", "kernels"}
# The law, its further arguments, the changes, and what of SET_UP they may repeat.
CHANGES = [
    (RIESZ, {}, {"origin": (0.2, 0.3), "hurst": 0.6}, ""),
    (RIESZ, {"origin": (0.2, 0.3)}, {"diffusion": GRAIN}, "assemblies"),
    (RIESZ, {"origin": (0.2, 0.3)}, {"origin": None, "bcs": SIDE}, "assemblies"),
    (RIESZ, {}, {"bcs": [dr.Dirichlet()]}, "assemblies orderings"),
    (RIESZ, {"method": dr.CIM(0.1)}, {"method": TIGHT}, ""),
    (RIESZ, {}, {"method": dr.Spectral(50)}, "eigenproblems"),
    (RIESZ, {"method": dr.Spectral(50)}, {"hurst": ramp}, ""),
    (MATERN, {}, {"nu": 1.4}, "assemblies"),
    (MATERN, {}, {"correlation_range": ramp}, "assemblies"),
    (MATERN, {}, {"method": dr.CIM(1e-9)}, ""),
    (MATERN, {}, {"bcs": []}, "assemblies"),
    (MATERN, {}, {"walls": "open"}, "assemblies noises orderings"),
    (MATERN, {"walls": "open"}, {"walls": None}, "assemblies noises orderings"),
    (MATERN, {"walls": "reflecting"}, {"correlation_range": 0.8}, ""),
    (MATERN, {"bcs": SIDE, "diffusion": ramp}, {"correlation_range": 0.8}, ""),
    (MATERN, {"bcs": [], "correlation_range": ramp}, {"nu": 0.9}, ""),
    (MATERN, {"bcs": [], "correlation_range": ramp}, {"correlation_range": 0.8}, "assemblies"),
    (MATERN, {"bcs": []}, {"diffusion": GRAIN}, "assemblies"),
    (MATERN, {"bcs": [], "correlation_range": 1e-3}, {"correlation_range": 9}, "assemblies"),
    (MATERN, {"bcs": [dr.Periodic((1, 0))]}, {"walls": "robin"}, "assemblies"),
    (MATERN, {"bcs": [], "method": dr.Spectral(50)}, {"nu": 1, "correlation_range": 2}, ""),
    (FREE, {"diffusion": GRAIN}, {"model": dr.models.Gaussian(0.3)}, ""),
    (FREE, {}, {"model": dr.models.Brownian(0.3)}, "points"),
    (FREE, {}, {"diffusion": GRAIN, "origin": (1, 2)}, "points"),
    (KERNEL, {}, {"hurst": 0.6, "metric": "euclidean"}, "kernels"),
]


def built_with_warnings(build):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return build(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(("law", "more", "changes", "repeated"), CHANGES)
def test_equals_a_new_field(V, work, law, more, changes, repeated):
    kind, given = law[0], law[1] | more
    with kind(V, **given) as base:
        work.clear()
        field, said = built_with_warnings(lambda: base.replace(**changes))
        assert work.keys() & SET_UP <= set(repeated.split())
    new, due = built_with_warnings(lambda: kind(V, **given | changes))
    with field, new:  # The first field is gone by now.
        close(sample(field), sample(new), 1e-6)
        assert (type(field), repr(field), said) == (kind, repr(new), due)
        assert all(repr(getattr(field, name)) == repr(getattr(new, name)) for name in changes)


@pytest.mark.parametrize(
    ("law", "more", "amplitude"),
    [
        (RIESZ, {"bcs": [dr.Robin(1e-12)]}, "scale"),
        (MATERN, {"walls": "reflecting", "correlation_range": 0.05}, "sigma"),
        (FREE, {"model": dr.models.Gaussian(1e-3)}, "sigma"),
        (KERNEL, {}, "scale"),
    ],
)
def test_amplitude_and_mean_share_the_source_and_repeat_the_warnings(work, law, more, amplitude):
    V = lagrange(square(6), shape=(2,))
    base, due = built_with_warnings(lambda: law[0](V, **law[1] | more))
    work.clear()
    field, said = built_with_warnings(lambda: base.replace(**{amplitude: (2, 3), "mean": 5}))
    with base, field:
        assert not work
        assert said == due
        assert due or law is KERNEL
        assert {*sampler_of(field).view.map.leaves()} == {*sampler_of(base).view.map.leaves()}
        close(sample(field).reshape(-1, 2), 5 + sample(base).reshape(-1, 2) * (2, 3), 1e-12)


@pytest.mark.parametrize("pattern", ["loop", "chain", "chain with destroy"])
@pytest.mark.parametrize(
    "method",
    [dr.CIM(), pytest.param(dr.CIM(nodes=5), marks=pytest.mark.serial)],
    ids=["family", "own shifts"],
)
def test_a_study_piles_up_no_factors(V, pattern, method):
    field, held = dr.MaternField(V, 0.5, 0.5, bcs=[], method=method), []
    systems = systems_of(field)
    for length in np.linspace(0.4, 0.8, 12):
        other = field.replace(correlation_range=length)
        held.append(factors_held(systems))
        if pattern == "chain with destroy":
            field.destroy()
        field = field if pattern == "loop" else other
        del other
        gc.collect(0)
    assert max(held[4:]) <= max(held[:4]) + 2  # A longer range takes a shift more.
    field.destroy()
    assert factors_held(systems) == 0


def test_the_order_of_changes_leaves_no_trace(V):
    with dr.RieszField(V, 0.25) as base, base.replace(hurst=0.7) as direct:
        with base.replace(hurst=1.4, scale=2) as first, first.replace(hurst=0.7, scale=1) as second:
            close(sample(second), sample(direct), 1e-12)
        with dr.RieszField(V, 0.7) as new:
            close(sample(direct), sample(new), TOL)
            assert len(direct.info()["shifts"]) <= len(new.info()["shifts"]) + 4


@pytest.mark.parametrize("law", ["riesz", "matern"])
def test_coefficients_that_are_not_named_keep_their_values(V, law):
    f, c, factor = fem.Function(V), fem.Constant(V.mesh, default_scalar_type(0.5)), [1.0]
    f.interpolate(ramp)

    def build(**changes):
        given = {"mean": f, "diffusion": c * f, "bcs": [dr.Robin(c + f)], "method": TIGHT}
        if law == "riesz":
            given |= {"hurst": lambda x: factor[0] * ramp(x), "scale": c}
            return dr.RieszField(V, **given | changes)
        given |= {"nu": 0.5, "correlation_range": f, "sigma": c}
        return dr.MaternField(V, **given | changes)

    changes = [{"diffusion": 2.0}, {"bcs": [dr.Dirichlet()]}]
    with build() as base, build(**changes[0]) as first, build(**changes[1]) as second:
        f.x.array[:], c.value, factor[0] = 3, 4, 0.2
        for change, new in zip(changes, (first, second), strict=True):
            with base.replace(**change) as field:
                close(sample(field), sample(new), 1e-6)
                assert repr(field) == repr(new)
        with base.replace(mean=f) as field:
            close(gather(field.mean), np.full(len(coordinates(V)), 3), 1e-12)


@pytest.mark.serial
def test_a_fitted_field_can_be_replaced(V):
    points = np.random.default_rng(1).random((30, 2))
    values = 4 + np.sin(5 * points[:, 0]) + 0.1 * np.cos(40 * points[:, 1])
    with warnings.catch_warnings(action="ignore"):
        result = dr.fit(dr.MaternField, V, points, values, nu=1.0, correlation_range=0.5)
    with result.prior as base, base.replace(sigma=2 * base.sigma) as field:
        mean = gather(base.mean)
        close(sample(field), mean + 2 * (sample(base) - mean), 1e-12)


@pytest.mark.serial
def test_a_field_with_another_range_relaxes_like_a_new_one(V):
    def later(field):
        with field, field.in_time(dr.models.Relaxation(1.0), step=0.25) as process:
            return gather(process.path(3)(0.75))

    with dr.MaternField(V, 0.5, 0.4, bcs=[]) as base:
        found = later(base.replace(nu=1.3, correlation_range=0.9))
    close(found, later(dr.MaternField(V, 1.3, 0.9, bcs=[])), 2 * TOL)


def test_refusals_name_the_remedy():
    V = lagrange(mesh.create_unit_interval(COMM, 12))
    with dr.RieszField(V, 0.3) as field:
        before = sample(field)
        with pytest.raises(TypeError, match=r"no argument 'nu'.*hurst, scale"):
            field.replace(nu=1)
        with pytest.raises(TypeError, match="keeps the space"):
            field.replace(V=V)
        with pytest.raises(ValueError, match="hurst"):
            field.replace(hurst=ufl.SpatialCoordinate(V.mesh)[0] - 3)
        with pytest.raises(AttributeError, match=r"replace\(hurst="):
            field.hurst = 0.5
        for derived in (field.normalized(), field.on(V), dr.combine([field, field])):
            with derived, pytest.raises(TypeError, match="derived from others"):
                derived.replace(hurst=0.5)
        if COMM.size > 1:
            with pytest.raises(ValueError, match="replace"):
                field.replace(**{"scale" if COMM.rank else "mean": 2})
        V.mesh.geometry.x[:] *= 2
        with pytest.raises(RuntimeError, match="Move the mesh back"):
            field.replace(hurst=0.5)
        V.mesh.geometry.x[:] /= 2
        with field.replace() as same:
            assert np.array_equal(sample(same), before)
    with pytest.raises(RuntimeError, match="destroyed"):
        field.replace(hurst=0.5)
