import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "demos"))
pytestmark = pytest.mark.serial


def test_the_spill_depends_on_the_wind_and_not_on_the_steps_or_a_restart(tmp_path):
    import demo_wind
    from matplotlib.image import imread

    found = demo_wind.run(20, 48, 4e-3, 1, tmp_path)
    assert found["restart"] < 1e-10 and found["mass"] < 1e-10
    assert found["steps"][1] > found["steps"][0]
    assert 0 < found["tolerance"] < 4e-3 * found["steps"][0] < found["wind"] / 5
    assert imread(tmp_path / "wind.png").std() > 0.1


def test_the_spde_converges_strongly_and_has_its_variance(tmp_path):
    import demo_spde
    from matplotlib.image import imread

    found = demo_spde.run(30, 1, 100, tmp_path)
    assert np.all(np.diff(found["errors"]) < 0) and found["order"] == pytest.approx(1, abs=0.15)
    assert found["standard_error"] < 0.03 * demo_spde.VARIANCE
    assert abs(found["variance"] - demo_spde.VARIANCE) < 4 * found["standard_error"]
    assert imread(tmp_path / "spde.png").std() > 0.1
