"""`dolfinx-riesz fit`, and `sample` with what it saved, against the library."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import COMM, by_position, grid_triangles, lagrange
from reference import close, matern
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr
from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli.main import main
from dolfinx_riesz.cli.variogram import variograms

POINTS, TRIANGLES = grid_triangles(12)
RNG = np.random.default_rng(4)
X = RNG.uniform(0, 1, (60, 2))
K = matern(cdist(X, X), 1, 0.7) + 0.09 * np.eye(60)
Y = 2 + X[:, 0] + np.linalg.cholesky(K) @ RNG.standard_normal(60)
PLANE = 1, lambda x: x[0], lambda x: x[1]
FIT = "fit square.vtu --observations wells.csv --value k"


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    def write():
        meshio.Mesh(np.c_[POINTS, 0 * POINTS[:, 0]], [("triangle", TRIANGLES)]).write("square.vtu")
        rows = np.c_[X, np.exp(Y), np.linspace(0.2, 0.4, 60)]
        np.savetxt("wells.csv", rows, delimiter=",", header="x,y,k,sd", comments="")
        Path("pond.csv").write_text("lon,lat\n9,48\n10,48\n10,49\n9,49\n")
        Path("bay.csv").write_text("lon,lat\n9,48\n10.5,48\n10,49\n9,49\n")
        rows = np.c_[0.8 * X + (9.1, 48.1), Y]
        np.savetxt("depths.csv", rows, delimiter=",", header="lon,lat,depth", comments="")
        shutil.copy(Path(__file__).with_name("fit_format_1.json"), "stored.json")

    monkeypatch.chdir(shared_path)
    on_root(COMM, write)


def run(command, status=0):
    assert main(command.split()) == status


def sampled(flags, source="square.vtu"):
    run(f"sample {source} --quiet --overwrite --output x.npz {flags}")
    found = io.read_samples("x.npz")
    return found.values[0][np.lexsort(found.points.round(9).T)], found.record


CASES = {
    "": (dr.RieszField, {}),
    "--hurst 0.5 --robin 2 --trend none --mean 2.5 --noise sd": (
        dr.RieszField,
        {"hurst": 0.5, "bcs": [dr.Robin(2)], "trend": (), "mean": 2.5}
        | {"noise": np.linspace(0.2, 0.4, 60)},
    ),
    "--law matern --nu 1 --walls open --trend linear --fit-anisotropy": (
        dr.MaternField,
        {"nu": 1, "walls": "open", "trend": PLANE, "anisotropy": True},
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("flags", CASES)
def test_sample_draws_from_the_fit(flags, capsys):
    from matplotlib.image import imread

    run(f"{FIT} --log {flags}")
    (law, options), printed = CASES[flags], capsys.readouterr().out
    V = lagrange(io.read_mesh("square.vtu", COMM).mesh)
    fit = dr.fit(law, V, X, Y, progress=False, **options)
    assert (f"Log-likelihood {fit.log_likelihood:.3f}" in printed) == (COMM.rank == 0)
    assert imread("fit.png").std() > 0.05
    close(sampled("--parameters fit.json")[0], by_position(fit.prior.sample(0))[:, 0], 1e-4)
    values, record = sampled("--parameters fit.json --observations wells.csv")
    close(values, by_position(fit.posterior.sample(0))[:, 0], 1e-4)
    assert record["parameters"]["log"] and len(record["sha256"]) == 3


def test_a_stored_fit_opens_and_flags_override_it():
    law = "--law matern --nu 1 --range 0.75 --sigma 1.25 --mean 2 --slope 1 -0.5"
    close(sampled("--parameters stored.json")[0], sampled(f"{law} --walls reflecting")[0], 1e-12)
    changed = sampled("--parameters stored.json --neumann --sigma 3 --mean 1")[0]
    close(
        changed, sampled("--law matern --nu 1 --range 0.75 --sigma 3 --mean 1 --neumann")[0], 1e-12
    )


def test_an_outline_keeps_its_mesh_and_its_unit(capsys):
    run("fit pond.csv --observations depths.csv --cell-size 5 --unit mi --trend linear --quiet")
    used = sampled("--parameters fit.json", "pond.csv")[1]["parameters"]
    assert (used["cell_size"], used["unit"]) == (5, "mi")
    for flags, message in ("", "Give --unit mi"), ("--unit mi", "projection of another"):
        run(f"sample bay.csv --parameters fit.json --cell-size 9 --plot x.png {flags}", 2)
        assert (message in capsys.readouterr().err) == (COMM.rank == 0)


def test_the_fitted_variogram_is_the_expected_one():
    found, r = variograms(X, Y, K), cdist(X, X)
    first = (r > 0) & (r <= np.linalg.norm(np.ptp(X, axis=0)) / 30)
    assert found.fitted[0] == pytest.approx(np.mean(1.09 - K[first]))
    assert found.empirical.gamma[0] == pytest.approx(np.mean((Y[:, None] - Y)[first] ** 2) / 2)
    assert np.all((found.envelope[0] < found.fitted) & (found.fitted < found.envelope[1]))


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("fit square.vtu", 2, "required: --observations"),
        (f"{FIT} --nu 1", 2, "--nu applies only with --law matern"),
        (f"{FIT} --sigma 1", 2, "has --scale"),
        (f"{FIT} --mean 1", 2, "--trend none"),
        (f"{FIT} --fit-anisotropy --anisotropy 2 1", 2, "without --anisotropy"),
        (f"{FIT} --output x.npz", 2, ".json"),
        (f"{FIT} --output stored.json", 1, "--overwrite"),
        ("fit pond.csv --observations wells.csv --value k --cell-size 0.2 --planar", 1, "lines 2,"),
        ("sample square.vtu --plot x.png --parameters wells.csv", 1, "not written by"),
        ("sample square.vtu --plot x.png --parameters none.json", 1, "does not exist"),
        ("sample square.vtu --plot x.png --parameters stored.json --law riesz", 2, "Drop --law"),
        ("sample square.vtu --plot x.png --hurst 0.5 --slope 1", 1, "this mesh needs 2"),
    ],
)
def test_mistakes(command, status, message, capsys):
    run(command, status)
    assert COMM.rank > 0 or message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "Upgrade"),
        ({"parameters": {"nu": "one"}}, "--nu"),
        ({"sha256": 1}, "damaged"),
    ],
)
def test_altered_files(change, message, capsys):
    path = Path("stored.json")
    on_root(COMM, lambda: path.write_text(json.dumps(json.loads(path.read_text()) | change)))
    run("sample square.vtu --plot x.png --parameters stored.json", 1)
    assert COMM.rank > 0 or message in capsys.readouterr().err
