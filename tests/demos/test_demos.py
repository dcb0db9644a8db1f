import re
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMM, by_position
from matplotlib.image import imread

DEMOS = Path(__file__).resolve().parents[2] / "demos"
sys.path.insert(0, str(DEMOS))


@pytest.mark.serial
def test_the_lake_reports_the_same_on_one_rank_and_in_unequal_groups(run_mpi, tmp_path):
    import meshio

    arguments = "--cell-size", 30, "--samples", 4
    lake = DEMOS / "demo_lake.py"
    runs = [run_mpi(n, lake, *arguments, "--groups", g) for n, g in ((1, 1), (3, 2))]
    assert not any("UserWarning" in run.stderr for run in runs)
    pattern = r"mixing: (\S+) ± (\S+).*\n.* reaches (\S+)"
    alone, grouped = (np.array(re.search(pattern, run.stdout).groups(), float) for run in runs)
    np.testing.assert_allclose(grouped, alone, atol=2e-6)
    assert 0 < alone[1] < alone[0] < 3 and 0.01 < alone[2] < 0.5
    assert imread(tmp_path / "lake_output/spread.png").std() > 0.1
    assert imread(tmp_path / "lake_output/lake.png").std() > 0.1
    with meshio.xdmf.TimeSeriesReader(tmp_path / "lake_output/lake.xdmf") as file:
        points, cells = file.read_points_cells()
    # Euler's formula counts the islands.
    edges = np.unique(np.sort(cells[0].data[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    assert len(points) - len(edges) + len(cells[0].data) == 1 - 118


@pytest.mark.serial
def test_wells_narrow_the_flow_around_the_truth(tmp_path):
    import demo_darcy

    found = demo_darcy.run(20, 100, tmp_path)
    prior, posterior = found["prior"], found["posterior"]
    assert found["misfit"] < 1e-9 and imread(tmp_path / "darcy.png").std() > 0.1
    assert posterior.std() < 0.6 * prior.std()
    assert abs(posterior.mean() - found["truth"]) < 4 * posterior.std()
    # Wiener's bounds: the effective conductivity lies between the harmonic and arithmetic means.
    shares, means = np.array([0.487, 0.05, 0.463]), np.array([1e-4, 1e-7, 2e-5])
    spread = np.exp(np.array([1.0, 0, 0.7]) ** 2 / 2)
    margin = 4 * 4 * prior.std() / np.sqrt(100)
    assert 1 / (shares @ (spread / means)) < 4 * prior.mean() < shares @ (means * spread) + margin


@pytest.mark.serial
@pytest.mark.parametrize("nested", [True, False], ids=["nested", "not nested"])
def test_the_multilevel_estimate_agrees_with_the_plain_one_for_less_work(nested, tmp_path):
    import demo_multilevel

    multilevel, plain = demo_multilevel.run(3, 0.04, nested, tmp_path)
    assert imread(tmp_path / "multilevel.png").std() > 0.1
    assert abs(multilevel["mean"] - plain["mean"]) < 4 * np.hypot(
        multilevel["error"], plain["error"]
    )
    assert max(multilevel["error"], plain["error"]) <= 0.04
    assert multilevel["variances"][-1] < 0.01 * multilevel["variances"][0]
    assert multilevel["work"] < plain["work"] / 2


def test_the_beam_keeps_its_bounds_and_its_correlation(shared_path):
    import demo_elasticity

    count = 48
    found = demo_elasticity.run(2, count, shared_path)
    assert 24 < found["lowest"] < found["highest"] < 36
    assert np.corrcoef(found["pairs"].T)[0, 1] == pytest.approx(-0.6, abs=4 * 0.64 / count**0.5)
    # Jensen: a modulus that varies makes the beam softer, on average, than its mean does.
    sags = found["sags"] / found["uniform"]
    assert sags.mean() == pytest.approx(1.005, abs=4 * sags.std() / count**0.5)
    assert 0.01 < sags.std() < 0.1


def test_the_periodic_cell_has_its_phase_fraction(shared_path):
    import demo_periodic

    count = 400
    found = demo_periodic.run(20, count, shared_path)
    errors = {name: (x.mean() - 0.2) / x.std() * count**0.5 for name, x in found.items()}
    assert abs(errors["normalized"]) < 4 < -errors["interpolated"]


def test_ensemble_groups_draw_the_same_ensemble(shared_path):
    import demo_ensemble_groups

    whole = demo_ensemble_groups.ensemble(1, 20, 8)
    assert len(np.unique(whole)) == 20 and whole.min() > 1  # Jensen, as X has zero spatial mean
    for groups in range(2, COMM.size + 1):
        np.testing.assert_allclose(demo_ensemble_groups.ensemble(groups, 20, 8), whole, rtol=1e-11)
    if COMM.rank == 0:
        for groups in (3, 64):  # Most of 64 groups have no sample.
            demo_ensemble_groups.draw(whole, groups, shared_path / "groups.png")
            assert imread(shared_path / "groups.png").std() > 0.05


def test_the_inversion_has_a_true_gradient_and_ignores_the_mesh(shared_path):
    import demo_inversion

    found = demo_inversion.run(8, 100, shared_path)
    np.testing.assert_allclose(found["orders"], 2, atol=0.05)
    counts = list(found["iterations"].values())
    assert len(counts) == 3 and max(counts) <= 1.25 * min(counts)
    assert 0.4 < found["misfit"] < 1.3 and 0.05 < found["acceptance"] < 0.7
    truth, estimate = by_position(found["Truth"]).reshape(97, 97), by_position(found["MAP point"])
    assert np.corrcoef(truth[::6, ::6].ravel(), estimate.ravel())[0, 1] > 0.7
    assert COMM.rank > 0 or (shared_path / "inversion.png").stat().st_size > 20_000


@pytest.mark.serial
def test_soundings_give_back_their_law_and_the_volume(tmp_path):
    import demo_soundings as demo

    found = demo.run(demo.SHORE, None, 15, 64, tmp_path)
    fit, volumes = found["fit"], found["volumes"]
    for name, value in (demo.TRUTH | {"noise": demo.NOISE}).items():
        assert abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name]
    assert abs(np.mean(found["errors"] ** 2) - 1) < 4 * np.sqrt(2 / 300)
    assert abs(volumes.mean() - found["truth"]) < 4 * volumes.std() < 0.1 * found["truth"]
    assert imread(tmp_path / "soundings.png").std() > 0.1
