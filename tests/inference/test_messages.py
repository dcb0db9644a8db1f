"""What a fit says."""

import numpy as np
import pytest
from helpers import COMM, lagrange, square
from reference import matern
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr
from dolfinx_riesz.inference.climbing import search

RNG = np.random.default_rng(2)
X = RNG.uniform(0, 1, (100, 2))
NOISE = RNG.standard_normal(100)
Y = np.linalg.cholesky(matern(cdist(X, X), 1.5, 0.6)) @ RNG.standard_normal(100) + 0.2 * NOISE
ON_A_LINE = np.c_[0.5 + 1e-7 * NOISE, X[:, 1]]
NESTED = {"law": dr.FreeSpaceField, "model": [dr.models.Matern, dr.models.Gaussian]}


@pytest.fixture(scope="module")
def V():
    return lagrange(square(30))


@pytest.mark.filterwarnings("error::UserWarning")
def test_progress_and_summary_come_once(V, capsys):
    result = dr.fit(dr.MaternField, V, X, Y, nu=1.5, walls="open")
    out, err = capsys.readouterr()
    assert result.notes == [] and out == f"{result}\n" * (COMM.rank == 0)
    assert ("log-likelihood" in err) == (COMM.rank == 0)
    rows = {line.split()[0]: line.split()[1:] for line in str(result).splitlines()}
    assert rows["nu"] == ["1.5", "given"]
    for name, error in result.standard_errors.items():
        assert rows[name].pop(3) == "to"
        expected = [result.parameters[name], error, *result.interval(name)]
        assert [*map(float, rows[name])] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 0.01 * NOISE, {}, "nu is at its upper bound"),
        (Y - 0.2 * NOISE, {"nu": 0.5}, "noise is at its lower bound"),
        (X[:, 0] + 0.01 * NOISE, {"nu": 0.5, "sigma": 50}, "correlation_range is at its upper"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_bounds(V, values, options, message):
    with pytest.warns(UserWarning, match=message):
        result = dr.fit(dr.MaternField, V, X, values, walls="open", progress=False, **options)
    assert message in str(result)


def test_a_search_that_is_cut_short(V, monkeypatch):
    monkeypatch.setattr(search, "MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not dr.fit(dr.MaternField, V, X, Y, walls="open", progress=False).converged


@pytest.mark.filterwarnings("ignore")
def test_a_coarse_mesh_matters_only_to_a_likelihood_on_it():
    coarse, given = lagrange(square(3)), {"nu": 0.5, "progress": False}
    with pytest.warns(UserWarning, match="mesh is too coarse"):
        dr.fit(dr.MaternField, coarse, X, Y, walls="reflecting", **given)
    assert "mesh" not in str(dr.fit(dr.MaternField, coarse, X, Y, walls="open", **given))


@pytest.mark.filterwarnings("ignore")
def test_the_cause_is_named(V):
    def notes(values, **options):
        return " ".join(dr.fit(dr.FreeSpaceField, V, X, values, progress=False, **options).notes)

    assert "sigma is next to 0" in notes(NOISE / 2, model=dr.models.Gaussian(0.3), noise=1)
    assert "origin near" in notes(Y, model=dr.models.Brownian, origin=(500, 0))
    assert "too far apart" in notes(NOISE, model=dr.models.Matern, noise=0)
    rows = np.r_[:100, :3]
    copied = dr.fit(dr.MaternField, V, X[rows], Y[rows], nu=0.5, walls="open", progress=False)
    assert "Drop the copies" in copied.notes[0]
    stripes = np.sin(9 * X[:, 1]) + 1e-3 * NOISE
    assert "hardly vary in one direction" in notes(
        stripes, model=dr.models.Gaussian, anisotropy=True
    )


@pytest.mark.parametrize(
    ("changed", "error", "message"),
    [
        ({"law": dr.KernelField}, TypeError, "MaternField or RieszField"),
        ({"range": 1}, TypeError, "no argument range. It takes nu, correlation_range"),
        ({"nu": -1}, ValueError, "nu"),
        ({"walls": "none"}, ValueError, "walls"),
        ({"walls": "open", "bcs": [dr.Dirichlet()]}, ValueError, "no walls"),
        ({"anisotropy": (2, 1)}, TypeError, "as diffusion"),
        ({"anisotropy": True, "diffusion": 2}, ValueError, "Drop one"),
        ({"values": Y[:-1]}, ValueError, "each of 100 points"),
        ({"values": np.where(NOISE > 2, np.nan, Y)}, ValueError, "NaN"),
        ({"values": np.ones(100)}, ValueError, "constant"),
        ({"points": X + 0.5}, ValueError, "outside the mesh"),
        ({"points": X[:4], "values": Y[:4]}, ValueError, "4 values cannot settle 5"),
        ({"points": X[[0, *range(99)]], "noise": 0}, ValueError, "rows 0, 1 repeat a point"),
        ({"noise": -1}, ValueError, "at least 0"),
        ({"method": dr.Spectral(9)}, ValueError, "truncated"),
        ({"trend": (1, 2)}, ValueError, r"trend\[1\]"),
        ({"V": None}, TypeError, "FunctionSpace"),
        ({"trend": (1, lambda x: x[0]), "points": ON_A_LINE}, ValueError, r"trend\[1\]"),
        ({"covariates": np.c_[NOISE, 2 * NOISE]}, ValueError, r"covariates\[:, 1\]"),
        ({"values": np.c_[Y, Y], "upper": np.c_[Y, Y]}, ValueError, "not for replicates"),
        ({"law": dr.FreeSpaceField}, TypeError, "needs a model"),
        ({"law": dr.FreeSpaceField, "model": []}, TypeError, "needs a model"),
        ({"law": dr.FreeSpaceField, "model": "matern"}, TypeError, "one of dr.models"),
        (NESTED | {"sigma": 1}, ValueError, "sigma must list 2"),
        (NESTED | {"sigma": [1, -1]}, ValueError, r"sigma\[1\]"),
        (NESTED | {"diffusion": lambda x: 1 + x[0]}, ValueError, "the same everywhere"),
    ],
)
def test_bad_input(V, changed, error, message):
    given = {"law": dr.MaternField, "V": V, "points": X, "values": Y, "progress": False}
    with pytest.raises(error, match=message):
        dr.fit(**given | changed)


@pytest.mark.skipif(COMM.size == 1, reason="needs two ranks")
@pytest.mark.parametrize("name", ["values", "nu", "seed"])
def test_ranks_must_agree(V, name):
    given = {"points": X, "values": Y, "nu": 1, "seed": 0}
    with pytest.raises(ValueError, match="differs between ranks"):
        dr.fit(dr.MaternField, V, **given | {name: given[name] + COMM.rank})


def test_a_mesh_that_has_moved_since_the_fit():
    V = lagrange(square(30))
    result = dr.fit(dr.MaternField, V, X, Y, nu=1.5, walls="open", progress=False)
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(RuntimeError, match="coordinates have changed"):
        _ = result.posterior


@pytest.mark.filterwarnings("error:These parameters")
@pytest.mark.parametrize("given", [{"walls": "open"}, {"walls": "open", "diffusion": 2.0}])
def test_estimates_that_are_passed_on_without_their_walls(V, given):
    first = dr.fit(dr.MaternField, V, X, Y, nu=1.5, progress=False, **given)
    with pytest.warns(UserWarning, match=f"estimated with {' and '.join(given)} given"):
        dr.fit(dr.MaternField, V, X, Y, progress=False, **first.parameters)
    again = dr.fit(dr.MaternField, V, X, Y, progress=False, **first.parameters, **given)
    assert again.log_likelihood == pytest.approx(first.log_likelihood)


def test_the_advice_for_a_replicate_keeps_the_law(V):
    values = np.c_[Y, Y[::-1]]
    fit = dr.fit(dr.MaternField, V, X, values, nu=1.5, walls="open", progress=False)
    with pytest.raises(ValueError, match="Each replicate") as refusal:
        _ = fit.posterior
    advice = str(refusal.value).partition("call ")[2].removesuffix(".")
    assert eval(advice, {"fit": fit, "points": X, "values": values, "k": 0}).walls == "open"
