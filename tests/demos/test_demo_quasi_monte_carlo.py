import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "demos"))
pytestmark = pytest.mark.serial


def test_sobol_points_gain_without_changing_the_law_of_the_flow(tmp_path):
    import demo_quasi_monte_carlo as demo
    from matplotlib.image import imread

    _, flows = demo.run(8, 16, 32, 8, tmp_path)
    random, exact = flows[demo.RANDOM], flows[demo.EXACT]
    assert abs(exact.mean() - random.mean()) < 4 * random.std() * np.sqrt(2 / random.size)
    assert abs(np.log(exact.std() / random.std())) < 5 / np.sqrt(random.size)
    # With no gain this is an F(255, 7) variable, which passes 3.3 one time in twenty.
    assert demo.gain(flows) > 3.3
    assert imread(tmp_path / "errors.png").std() > 0.05
