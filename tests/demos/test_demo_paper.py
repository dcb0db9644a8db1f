"""Run the paper and surface demos, and check the numbers behind their figures."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import lagrange, square
from matplotlib.image import imread

import dolfinx_riesz as dr

DEMOS = Path(__file__).parents[2] / "demos"
serial = pytest.mark.serial


@pytest.fixture
def demo(monkeypatch, shared_path):
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.chdir(shared_path)
    return importlib.import_module


@pytest.fixture
def figure(demo):
    def draw(name):
        results = demo("demo_paper").main([name, "--quick"])[name]
        folder = Path("demo_paper_output")
        assert imread(folder / f"{name}.png").std() > 0.05
        assert json.loads((folder / f"{name}.json").read_text()).keys() == results.keys()
        return results

    return draw


@serial
def test_convergence(figure):
    meshes = figure("convergence")["meshes"]
    assert [round(m["condition_number"]) for m in meshes] == [148, 623, 2525, 10133]
    conformal, rational = (
        np.array([m["errors"][rule][0.25] for m in meshes]) for rule in ("conformal", "rational")
    )
    # Hale, Higham and Trefethen's rate, over the six nodes between the two runs.
    rate = np.pi**2 / (np.log([m["condition_number"] for m in meshes]) + 3)
    np.testing.assert_allclose(np.log(conformal[:, 0] / conformal[:, 1]) / 6, rate, rtol=0.3)
    assert np.all(np.diff(conformal[:, 1]) > 0)
    assert np.all(rational < conformal)


@serial
def test_table(figure):
    rows = figure("table")["rows"]
    assert [row["nodes"] for row in rows] == [144, 529]
    for row in rows:
        assert 0 < row["conformal_difference"] < 1e-10
        assert 0 < row["rational_difference"] < 1e-9
    with dr.RieszField(
        lagrange(square(11)), 0.5, bcs=[dr.Dirichlet()], method=dr.Spectral("all")
    ) as field:
        values = field.eigenpairs()[0]
    assert rows[0]["condition_number"] == pytest.approx(values[-1] / values[0], rel=1e-6)


@serial
def test_spectra(figure):
    slopes = figure("spectra")["slopes"]
    assert [slope["value"] for slope in slopes.values()] == pytest.approx([-2.5] * 3, abs=0.1)


@serial
def test_samples_vanish_on_dirichlet_sides(figure):
    sides = figure("samples")["largest_magnitude"]
    free = {name: [side for side, peak in sides[name].items() if peak > 0] for name in sides}
    assert free == {"Neumann": ["left", "top"], "Mixed": ["left"], "Dirichlet": []}


@serial
def test_dirichlet_sides_lower_the_covariance(figure):
    neumann, mixed, dirichlet = figure("covariances")["range"].values()
    assert neumann[1] > mixed[1] > dirichlet[1] > 0
    assert neumann[0] < 0 == dirichlet[0]


def test_circles(figure):
    peaks = figure("circles")["largest_magnitude"]
    assert peaks["circles"] == 0 < peaks["everywhere"]


@serial
def test_power_laws(figure):
    estimate = figure("power_laws")["estimate"]
    assert abs(estimate["value"] - 0.5) < 3.5 * estimate["error"] < 0.3


@serial
@pytest.mark.filterwarnings("ignore:The region is less than")
def test_varying_hurst(figure):
    halves = figure("varying_hurst")
    assert halves["right"]["value"] - halves["left"]["value"] > 0.2


def test_only_the_euclidean_covariance_crosses_land(figure):
    surface, riesz = figure("geometry").values()
    assert riesz["Superior"] / riesz["Michigan"] < 0.5 * surface["Superior"] / surface["Michigan"]
    assert surface["Huron"] == pytest.approx(0, abs=1e-6)
    assert riesz["Huron"] == pytest.approx(0, abs=1e-6)


@serial
def test_paths_go_around_the_peninsula(figure):
    lengths = figure("paths")["to_superior"]
    assert lengths["distance"] > 2 * lengths["straight"]
    assert lengths["path_length"] == pytest.approx(lengths["distance"], rel=0.02)


@serial
def test_kernel(figure):
    results = figure("kernel")
    assert results["sum_of_contributions"] == pytest.approx(results["variance"], rel=0.03)
    assert results["correlation"]["Michigan"] == pytest.approx(1)
    assert 0 < results["correlation_range"][0] < results["correlation"]["Superior"] < 1


@serial
@pytest.mark.parametrize("script", ["demo_paper.py", "demo_surface.py"])
def test_scripts_start_from_another_folder(script, tmp_path):
    command = [sys.executable, DEMOS / script, "--help"]
    assert "--seed" in subprocess.check_output(command, cwd=tmp_path, text=True, timeout=120)


def test_an_unknown_figure_is_refused(demo):
    with pytest.raises(SystemExit, match="2"):
        demo("demo_paper").main(["figure7"])


@serial
def test_surface(demo):
    results = demo("demo_surface").main(["--vertices", "2000", "--samples", "64"])
    assert results["covariance_error"] < 0.02
    # No mean of squares of Gaussian variables scatters more than a single square does.
    assert results["variogram_error"] < 2 * np.sqrt(2 / 64)
    assert imread("demo_surface_output/sphere.png").std() > 0.05
