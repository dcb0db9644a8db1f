import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMM
from scipy import integrate, special, stats

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "demos"))


@pytest.mark.serial
def test_all_design_points_give_the_dense_probability_and_one_only_at_a_notch(tmp_path):
    import demo_reliability
    from matplotlib.image import imread

    found = demo_reliability.run(41, 500, tmp_path)
    for load, estimates in found.items():
        reference = estimates["dense reference"][0]
        assert 5e-6 < reference < 2e-5
        for name in ["all design points"] + ["one design point"] * (load == "notch"):
            mean, error = estimates[name]
            assert abs(mean - reference) < 4 * error < 0.5 * reference
    mean, error = found["tension"]["one design point"]
    assert mean + 4 * error < 0.5 * found["tension"]["dense reference"][0]
    assert imread(tmp_path / "reliability.png").std() > 0.1


@pytest.mark.serial
def test_the_dense_reference_agrees_with_quadrature_for_two_sections():
    import demo_reliability

    x, stress = np.array([0.5, 0.51]), np.array([120.0, 125.0])
    r = np.sqrt(20) * 0.01 / demo_reliability.RANGE
    rho, chances = (1 + r + r**2 / 3) * np.exp(-r), demo_reliability.STRENGTH.cdf(stress)
    a, b = special.ndtri(chances)

    def density(t):
        return stats.norm.pdf(t) * special.ndtr((b - rho * t) / np.sqrt(1 - rho**2))

    both = integrate.quad(density, -12, a, epsabs=0)[0]
    mean, error = demo_reliability.dense_reference(x, lambda _: stress)
    assert abs(mean - (chances.sum() - both)) < 4 * error < 0.01 * mean


@pytest.mark.slow
def test_the_estimates_do_not_depend_on_the_ranks(shared_path, monkeypatch):
    from mpi4py import MPI

    import demo_reliability

    together = demo_reliability.run(21, 20, shared_path)
    monkeypatch.setattr(demo_reliability, "comm", MPI.COMM_SELF)
    alone = demo_reliability.run(21, 20, shared_path / str(COMM.rank))
    for load, estimates in alone.items():
        np.testing.assert_allclose([*together[load].values()], [*estimates.values()], rtol=1e-4)
