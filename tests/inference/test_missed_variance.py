"""The variance that a mesh misses does not pass for noise."""

import numpy as np
import pytest
from helpers import gather, lagrange, square
from reference import evaluate, matern
from scipy.spatial.distance import cdist
from shapes import box, scattered

import dolfinx_riesz as dr
from dolfinx_riesz.inference.result import missed_share

MESHES = {
    "triangles": lambda: lagrange(square(20)),
    "scattered": lambda: lagrange(scattered(20)),
    "quadrilaterals": lambda: lagrange(box(20, "quadrilateral")),
    "quadratic": lambda: lagrange(square(10), 2),
    "tetrahedra": lambda: lagrange(box(10, "tetrahedron")),
}


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(
    ("name", "nu"), [*((name, 0.5) for name in MESHES), ("triangles", 1.2), ("triangles", 2.5)]
)
def test_the_noise_is_that_of_the_data(name, nu):
    """At ν = 0.5 the mesh misses about twice the noise's variance."""
    V, rng, noise = MESHES[name](), np.random.default_rng(0), 0.25
    x = rng.uniform(0.2, 0.8, (150, V.mesh.topology.dim))
    K = matern(cdist(x, x), nu, 0.4 if x.shape[1] == 2 else 2) + noise**2 * np.eye(len(x))
    y = np.linalg.cholesky(K) @ rng.standard_normal((len(x), 10))
    found = dr.fit(dr.MaternField, V, x, y, nu=nu, bcs=(), progress=False)
    assert missed_share(found) == 1
    limit = min(3 * found.standard_errors["noise"], noise / 3)
    assert found.parameters["noise"] == pytest.approx(noise, abs=limit)


@pytest.mark.filterwarnings("ignore")
def test_a_smooth_riesz_law_misses_next_to_nothing():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, (100, 2))
    y = np.cos(np.pi * x[:, 0]) + np.cos(2 * np.pi * x[:, 1]) + 0.1 * rng.standard_normal(100)
    found = dr.fit(dr.RieszField, lagrange(square(24)), x, y, progress=False)
    assert found.parameters["hurst"] > 2
    assert abs(found.parameters["noise"] - 0.1) < 3 * found.standard_errors["noise"] < 0.04


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("noise", [None, 0])
def test_brownian_motion_between_the_nodes_keeps_its_exponent(noise):
    rng = np.random.default_rng(2)
    x = rng.uniform(0.2, 0.8, (80, 2))
    r = np.linalg.norm(x, axis=1)
    y = np.linalg.cholesky(r[:, None] + r - cdist(x, x)) @ rng.standard_normal((80, 10))
    found = dr.fit(dr.RieszField, lagrange(square(48)), x, y, noise=noise, progress=False)
    assert found.parameters["hurst"] == pytest.approx(0.5, abs=2 / np.sqrt(y.size))


@pytest.mark.filterwarnings("ignore")
def test_data_from_the_mesh_itself_keep_their_noise():
    V, rng = lagrange(square(16)), np.random.default_rng(3)
    x = rng.uniform(0, 1, (200, 2))
    P, field = evaluate(V, x), dr.MaternField(V, 0.5, 0.5, bcs=())
    y = np.array([P @ gather(X) for X in field.samples(8, 1)]).T + rng.normal(0, 0.2, (200, 8))
    found = dr.fit(dr.MaternField, V, x, y, nu=0.5, bcs=(), progress=False)
    assert abs(found.parameters["noise"] - 0.2) < 3 * found.standard_errors["noise"] < 0.15
    assert "simulations on this mesh" in str(found) and missed_share(found) == 0
