"""The variance that a mesh misses does not pass for noise."""

import numpy as np
import pytest
from helpers import lagrange, square
from reference import matern
from scipy.spatial.distance import cdist
from shapes import box, scattered

import dolfinx_riesz as dr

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
    assert abs(found.parameters["noise"] - noise) < 3 * found.standard_errors["noise"] < noise
