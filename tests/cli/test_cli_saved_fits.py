"""Fits of free-space models, with covariates, limits or no outline, and what is made of them."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import COMM, grid_triangles
from reference import close, kriged, log_density, matern
from scipy.spatial.distance import cdist

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli import sample
from dolfinx_riesz.cli.main import main

serial = pytest.mark.serial
POINTS, TRIANGLES = grid_triangles(8)
RNG = np.random.default_rng(5)
X, DEPTH = RNG.uniform(-0.2, 1.2, (70, 2)), RNG.uniform(0, 3, 70)
K = 0.5 * matern(cdist(X, X), 0.5, 0.3) + np.exp(-(cdist(X, X) ** 2) / 0.4) + 0.04 * np.eye(70)
Y = 1 + X[:, 0] + 0.8 * DEPTH + np.linalg.cholesky(K) @ RNG.standard_normal(70)
WELLS = "--observations wells.csv"
NESTED = "--model matern --nu 0.5 --model gaussian --length 0.6"


def save(name, header, *columns):
    rows = np.column_stack(columns)
    on_root(COMM, lambda: np.savetxt(name, rows, "%s", ",", header=header, comments=""))


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    def write():
        meshio.Mesh(np.c_[POINTS, 0 * POINTS[:, 0]], [("triangle", TRIANGLES)]).write("square.vtu")
        for number in 1, 2:
            name = f"fit_format_{number}.json"
            shutil.copy(Path(__file__).with_name(name), name)

    monkeypatch.chdir(shared_path)
    on_root(COMM, write)
    save("wells.csv", "x,y,k,depth", X, np.exp(Y), DEPTH)


def run(command, status=0):
    assert main(command.split()) == status


def fitted(flags):
    run(f"fit {flags} --overwrite")
    return json.loads(Path("fit.json").read_text())


def said(capsys):
    return "".join(COMM.bcast(tuple(capsys.readouterr())))


def sampled(flags):
    run(f"sample square.vtu {flags} -o x.npz --overwrite")
    return io.read_samples("x.npz")


def test_a_nested_fit_with_no_outline_saves_its_maximum_and_predicts_anywhere(capsys):
    saved = fitted(f"{WELLS} --log --covariates depth --trend linear {NESTED} --cell-size 0.1")
    flags, factor = saved["parameters"], saved["covariate_factors"]["depth"]
    assert saved["format"] == 2 and "natural logarithm" in (printed := said(capsys))
    assert "{:.4g} to {:.4g}".format(*saved["intervals"]["sigma[1]"]) in printed
    assert set(saved["standard_errors"]) == {"range[0]", "sigma[0]", "sigma[1]", "noise"}

    def covariance(x):
        fine, broad = flags["nested"]
        rough = fine["sigma"] ** 2 * matern(cdist(x, x), 0.5, fine["range"])
        return rough + broad["sigma"] ** 2 * np.exp(-((cdist(x, x) / 0.6) ** 2))

    # The saved numbers, with nothing left to estimate, have the saved likelihood.
    residuals = Y - flags["mean"] - X @ flags["slope"] - factor * DEPTH
    density = log_density(covariance(X) + flags["noise"] ** 2 * np.eye(70), residuals)
    assert density == pytest.approx(saved["log_likelihood"], abs=0.01)
    assert density > log_density(K, Y, np.c_[np.ones(70), X, DEPTH])

    save("sites.csv", "x,y,depth", sites := 2 * POINTS[::9] - 0.5, depths := np.arange(9) / 3)
    both, rows = np.r_[X, sites], np.eye(79)
    basis = np.split(np.c_[np.ones(79), both, np.r_[DEPTH, depths]], [70])
    mean, C = kriged(covariance(both), rows[:70], Y, flags["noise"], basis, rows[70:])
    for source in "", "square.vtu":  # which most of the wells and sites lie outside
        run(f"predict {source} --parameters fit.json {WELLS} --at sites.csv -o a.csv --overwrite")
        table = np.genfromtxt("a.csv", delimiter=",", names=True)
        close(table["mean_of_log"], mean, 1e-3)
        close(table["std_of_log"], np.sqrt(C.diagonal()), 1e-3)


@serial
def test_a_fit_uses_gauges_outside_and_its_samples_do_too(capsys):
    law = f"{WELLS} --value k --log --law matern --nu 1 --walls open --fit-anisotropy"
    saved = fitted(f"square.vtu {law} --keep-outside")
    assert saved["log_likelihood"] == pytest.approx(fitted(law)["log_likelihood"], abs=0.01)
    Path("fit.json").write_text(json.dumps(saved))
    capsys.readouterr()
    posterior = sampled(f"--parameters fit.json {WELLS}")
    assert f"{np.any((X < 0) | (X > 1), axis=1).sum()} observations outside" in said(capsys)
    assert len(posterior.points) == len(POINTS)
    assert posterior.record["parameters"]["diffusion"] == saved["parameters"]["diffusion"]


@serial
def test_limits_spare_the_mean_the_bias_of_dropping_them():
    flags = f"{WELLS} --log --covariates depth --nu 0.5 --range 0.8 --noise 0.2"
    whole, low = fitted(flags)["parameters"]["mean"], np.median(Y) > Y
    save("wells.csv", "x,y,k,depth", X, np.where(low, f"<{np.exp(np.median(Y))}", np.exp(Y)), DEPTH)
    censored = fitted(flags)["parameters"]["mean"]
    save("wells.csv", "x,y,k,depth", X[~low], np.exp(Y[~low]), DEPTH[~low])
    assert abs(censored - whole) < (fitted(flags)["parameters"]["mean"] - whole) / 4


@serial
@pytest.mark.parametrize(
    ("model", "estimated"),
    [
        ("stable --power 1", {"length"}),
        ("power-law --hurst 0.3", {"longest"}),
        ("brownian", {"hurst"}),
    ],
)
def test_each_kind_of_model_goes_from_fit_to_sample(model, estimated, capsys):
    saved = fitted(f"{WELLS} --log --covariates depth --noise 0.2 --model {model}")
    assert set(saved["standard_errors"]) == {*estimated, "sigma"}
    names = [*estimated, "sigma", "mean"]
    spelled = " ".join(f"--{name} {saved['parameters'][name]}" for name in names)
    close(sampled("--parameters fit.json").values, sampled(f"--model {model} {spelled}").values, 0)
    assert ("stray far" in said(capsys)) == (model == "brownian")


def test_a_stored_fit_of_format_2_opens_and_its_prior_names_its_scale(capsys):
    """Never write that file again: add a new one for a new format."""
    stored = sampled("--parameters fit_format_2.json")
    assert "natural logarithm" in said(capsys) and "logarithm" in stored.record["field_scale"]
    assert stored.record["covariates_at_zero"] == ["depth"]
    law = "--model matern --nu 0.5 --range 0.25 --sigma 0.75 --diffusion 2 0 0 0.5"
    law += " --model gaussian --length 0.6 --sigma 1.25 --anisotropy 1 1 --mean 2"
    close(stored.values, sampled(law).values, 1e-12)


@pytest.mark.parametrize(("share", "warns"), [(0.03, False), (0.4, True), (0.6, True), (1, False)])
def test_a_fraction_of_the_missed_variance_is_rounded(share, warns, capsys):
    saved = json.loads(Path("fit_format_1.json").read_text()) | {"missed_share": share}
    on_root(COMM, lambda: Path("old.json").write_text(json.dumps(saved)))
    flags = f"{WELLS} --value k --drop-outside"
    found = sampled(f"--parameters old.json {flags}")
    assert ("A new fit is better" in said(capsys)) == warns
    flags += " --noise 0.3" + " --missed-variance" * (share > 0.5)
    close(found.values, sampled(f"--parameters old.json {flags}").values, 1e-12)


@serial
def test_a_run_that_recorded_a_missed_share_goes_on_with_a_warning(monkeypatch, capsys):
    flags = f"--parameters fit_format_1.json {WELLS} --value k --drop-outside --count 3 --resume"
    command, draw = f"sample square.vtu {flags} -o x.npz", sample._draw

    def draw_two(options, field, first, _):
        yield from draw(options, field, first, 2)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sample, "_draw", draw_two)
        run(command, 130)
    (path,) = Path().glob("*.partial/run.json")
    path.write_text(path.read_text().replace('"missed_variance": true', '"missed_share": 0.8'))
    run(command)
    assert "after 2 of 3" in (text := said(capsys)) and "cruder model" in text


@serial
def test_the_librarys_advice_names_flags(capsys):
    save("wells.csv", "x,y,k", X, 50 * X[:, 0] + np.sin(9 * X[:, 1]) / 10)
    fitted(f"{WELLS} --nu 0.5")
    text = said(capsys)
    assert text.count("--noise 0 says so") == 2 and "noise=0" not in text


@serial
def test_lengths_in_kilometres_are_not_taken_for_metres(capsys):
    save("wells.csv", "lon,lat,k", lonlat := 0.5 * X + (9, 48), Y)
    assert fitted(f"{WELLS} --nu 0.5")["parameters"]["unit"] == "km"
    save("site.csv", "x,y", io.Projection("EPSG:25832").project(lonlat[:3]))
    command = f"predict site.csv --crs EPSG:25832 --parameters fit.json {WELLS} -o x.npz"
    run(f"{command} --cell-size 5000", 2)
    assert "--reproject --unit km" in said(capsys)
    run(f"{command} --cell-size 5 --reproject --unit km")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("square.vtu --parameters fit_format_2.json --sigma 2", 2, "could be that of any"),
        ("square.vtu --parameters fit_format_1.json --model matern", 2, "Drop --model"),
        (f"--parameters fit_format_1.json {WELLS}", 2, "depends on the outline"),
        ("--parameters fit_format_2.json", 2, "Give INPUT"),
    ],
)
def test_a_saved_law_is_never_changed_in_silence(flags, status, message, capsys):
    run(f"sample {flags} -o x.npz", status)
    assert message in said(capsys)
