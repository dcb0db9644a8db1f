"""Each kind of work that can be long gives one notice, from rank 0."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, lagrange, square

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import progress
from dolfinx_riesz.cli.errors import with_flags
from dolfinx_riesz.kriging import strategy
from dolfinx_riesz.maps import variance
from dolfinx_riesz.solvers import planning

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (40, 2))


@pytest.fixture
def hear(monkeypatch, capsys):
    """Gives what a call prints if all work counts as long, but for what compiling prints."""

    def run(call, long=0.0):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            patch.setattr(progress, "LONG", long)
            patch.setenv("DOLFINX_RIESZ_NOTICES", "1")
            call()
        lines = [line for line in capsys.readouterr().err.splitlines() if "Compiling" not in line]
        assert COMM.rank == 0 or lines == []
        return COMM.bcast("\n".join(lines))

    return run


def matern(n=12, **options):
    return dr.MaternField(lagrange(square(n)), 1, 0.5, **options)


def test_short_work_is_silent(hear):
    def work():
        field = matern(walls="reflecting").condition(POINTS, POINTS[:, 0], noise=0.1)
        return field.variance(), field.predict(POINTS), matern(method=dr.Spectral(8))

    work()  # which may compile
    assert hear(work, long=progress.LONG) == ""


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("variance", {}, "Computing the variance column by column: "),
        ("variance", {"samples": 200}, "Estimating the variance: "),
        ("predict", {"points": POINTS}, "Computing the variance column by column: "),
    ],
)
def test_a_variance_gives_one_notice(hear, method, options, words):
    field = matern(15)
    said = hear(lambda: getattr(field, method)(**options))
    assert said.count("show_notices") == 1 and words in said


def test_only_a_solid_is_advised_to_estimate(hear):
    solid = dr.MaternField(lagrange(mesh.create_unit_cube(COMM, 4, 4, 4)), 0.5, 1.0)
    assert "variance(samples=1000)" in hear(solid.variance)
    assert "Pass samples=1000" in hear(lambda: solid.normalized(pointwise=True))
    assert "1000" not in hear(lambda: solid.variance(samples=32)) + hear(matern().variance)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda V: dr.RieszField(V, 0.5, method=dr.Spectral(8)), "Finding 8 modes will take"),
        (lambda V: dr.RieszField(V, 0.5, method=dr.Spectral("all")), "Finding all modes will"),
        (lambda V: dr.KernelField(V, 0.5), "Tabulating the kernel"),
    ],
)
def test_a_set_up_is_announced(hear, build, words):
    V = lagrange(square(20))
    assert words in hear(lambda: build(V), long=1e-5)


@pytest.mark.parametrize(
    ("limit", "words"),
    [(5000, "Computing the covariance of the observations: "), (0, "Sampling the field")],
)
def test_kriging_shows_its_progress_after_one_notice(hear, monkeypatch, limit, words):
    monkeypatch.setattr(strategy, "DENSE_LIMIT", limit)
    field = matern()
    said = hear(lambda: field.condition(POINTS, POINTS[:, 0], noise=0.1))
    assert said.count("show_notices") == 1 and words in said


def test_reflecting_walls_on_a_solid_state_their_time_and_name_the_estimate(hear, monkeypatch):
    """Only the cost model can make this long, so the notice precedes the work."""
    monkeypatch.setattr(planning.Problem, "inverting_seconds", lambda *_: 960.0)
    monkeypatch.setattr(variance, "COLUMN_LIMIT", 0)
    V = lagrange(mesh.create_unit_cube(COMM, 5, 5, 5))
    said = hear(lambda: dr.MaternField(V, 0.5, 1.0, walls="reflecting"), long=200)
    notice = said.splitlines()[0]
    assert "Computing the exact variance will take about 16 min." in notice
    assert "Pass variance_samples=1000" in notice and said.count("show_notices") == 1
    assert "Give --variance-samples 1000" in with_flags(notice) and "--quiet" in with_flags(notice)


@pytest.mark.parametrize("solver", ["batched", "iterative"])
def test_a_long_set_up_of_the_solver_states_its_time(hear, monkeypatch, solver):
    monkeypatch.setattr(planning.Problem, "set_up_seconds", lambda *_: 300.0)
    said = hear(lambda: matern(method=dr.CIM(solver=solver)), long=200)
    assert f"Setting up the {solver} solver will take about 5 min." in said.splitlines()[0]
