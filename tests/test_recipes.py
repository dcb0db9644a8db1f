"""What docs/recipes.md says of each recipe's law holds for the page's own code."""

import re
import warnings
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_riesz as dr

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "recipes.md").read_text()
pytestmark = pytest.mark.serial


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    """Run the page's first block and then the one under a heading, and give their variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dr.diagnostics, "plot", lambda *args, **kwargs: None)  # test_docs.py draws

    def run(heading):
        namespace = {}
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.filterwarnings("ignore", r"pipes\.obj: merged 8 nodes")
            for text in PAGE, PAGE.split(f"\n## {heading}\n")[1]:
                exec(re.search(r"^```python\n(.*?)^```", text, re.DOTALL | re.M)[1], namespace)
        return SimpleNamespace(**namespace)

    return run


def variances(field):
    """At the nodes and the cells' midpoints, where those of a linear field are most and least."""
    V = field.function_space
    midpoints = fem.functionspace(V.mesh, ("DG", 0, tuple(V.value_shape)))
    both = [each.variance().x.array.real for each in (field, field.on(midpoints))]
    return np.concatenate(both).reshape(-1, V.dofmap.bs)


def assert_lognormal(coefficient, X, variance, mean, std):
    """The coefficient is exp(a + b X), and has these moments if X has this variance."""
    cells = fem.functionspace(X.function_space.mesh, ("DG", 0))
    v = ufl.TestFunction(cells)
    integrands = 1, X, ufl.ln(coefficient)
    size, x, logs = (
        fem.assemble_vector(fem.form(ufl.inner(f, v) * ufl.dx)).array.real for f in integrands
    )
    b, a = np.polyfit(x / size, logs / size, 1)
    np.testing.assert_allclose(logs / size, a + b * x / size, atol=1e-9)
    means = np.exp(a + b**2 * variance / 2)
    np.testing.assert_allclose(means, mean, rtol=0.01)
    np.testing.assert_allclose(means * np.sqrt(np.expm1(b**2 * variance)), std, rtol=0.01)


def assert_reaches_the_parent(on_parent, on_submesh):
    """A Function on the parent has the values of one on a submesh, at the nodes of that."""
    x, y = (f.function_space.tabulate_dof_coordinates() for f in (on_parent, on_submesh))
    nearest = np.linalg.norm(y[:, None] - x, axis=2).argmin(axis=1)
    values = on_parent.x.array.reshape(len(x), -1)
    np.testing.assert_allclose(values[nearest].ravel(), on_submesh.x.array, atol=1e-10)
    return np.delete(values, nearest, axis=0)


def test_the_robin_coefficient_is_lognormal_all_along_the_edge(recipe):
    page = recipe("A random Robin coefficient")
    assert_reaches_the_parent(page.X, page.field.sample(seed=1))
    assert_lognormal(page.h, page.X, variances(page.field), mean=5, std=4)
    loss = fem.assemble_scalar(fem.form(page.h * page.temperature * ufl.ds))
    assert loss == pytest.approx(1, rel=1e-6)  # All the heat leaves through the edge.


def test_the_traction_has_its_mean_and_deviations(recipe):
    page = recipe("A random traction")
    elsewhere = assert_reaches_the_parent(page.t, page.load.sample(seed=1))
    assert np.allclose(elsewhere, (0, -1))
    assert np.allclose(page.load.mean.x.array.reshape(-1, 2), (0, -1))
    np.testing.assert_allclose(np.sqrt(variances(page.load)) / (0.1, 0.3), 1, rtol=0.01)
    assert np.allclose(page.load.covariance((1, 1), component=0).x.array[1::2], 0)


def test_the_rough_top_has_its_height_and_crushes_no_cell(recipe):
    page = recipe("A rough boundary")
    moved, flat = page.channel.geometry.x.copy(), page.flat
    v = ufl.TestFunction(fem.functionspace(page.channel, ("DG", 0)))
    form = fem.form(ufl.inner(1, v) * ufl.dx)
    areas = fem.assemble_vector(form).array.real.copy()
    page.channel.geometry.x[:] = flat
    predicted = fem.assemble_vector(fem.form(ufl.inner(1 + page.d.dx(1), v) * ufl.dx)).array.real
    np.testing.assert_allclose(areas, predicted)
    assert (areas > 0.2 * fem.assemble_vector(form).array.real).all()

    assert np.allclose(assert_reaches_the_parent(page.eta, page.height.sample(seed=1)), 0)
    top, base = np.isclose(flat[:, 1], 0.5), np.isclose(flat[:, 1], 0)
    np.testing.assert_allclose(moved[top, 1], 0.5 + page.at_nodes(page.eta)[top])
    assert np.allclose(moved[base], flat[base])
    np.testing.assert_allclose(np.sqrt(page.height.variance().x.array), 0.02, rtol=0.01)


def test_the_shell_has_its_radius_and_correlation(recipe):
    page = recipe("A shell's imperfection")
    radius = np.hypot(*page.V.tabulate_dof_coordinates()[:, :2].T)
    np.testing.assert_allclose(radius, 1 + page.w.x.array.real)
    page.shell.geometry.x[:] = page.perfect
    x, field = page.V.tabulate_dof_coordinates(), page.imperfection
    std = np.sqrt(field.variance().x.array.real)
    np.testing.assert_allclose(std, 0.02, rtol=0.01)
    for node in 0, len(x) // 3, len(x) // 2:
        correlation = field.covariance(x[node]).x.array.real / (std * std[node])
        stated = np.exp(-np.sum((x - x[node]) ** 2, axis=1) / 0.4**2)
        np.testing.assert_allclose(correlation, stated, atol=0.02)

    with dr.MaternField(page.V, 2, 0.8, sigma=0.02, bcs=[dr.Dirichlet()]) as held:
        pinned = held.sample(seed=1).x.array == 0
    assert (pinned == np.isclose(abs(x[:, 2] - 1), 1)).all()


def test_the_pipes_are_joined_and_lognormal_at_the_junctions_too(recipe):
    page = recipe("A pipe network")
    assert page.V.dofmap.index_map.size_global == 6 + 7 * 99
    with page.field as field:
        assert_lognormal(page.k, page.X, variances(field), mean=1, std=0.5)
    pressure = page.pressure.x.array.real
    assert (pressure.min(), pressure.max()) == pytest.approx((0, 1))


def test_the_tensor_has_the_moments_of_a_wishart_matrix(recipe):
    page = recipe("A positive definite tensor")
    M, n = page.M, page.n
    K = page.K.x.array.real.reshape(-1, 2, 2)
    assert np.allclose(K, K.mT) and np.linalg.eigvalsh(K).min() > 0
    # The mean of K goes with the variance of G, and its variance with the square of that.
    np.testing.assert_allclose(page.entries.variance().x.array.real ** 2, 1, rtol=0.01)

    # The page's formula, for pairs of ideal G with the correlation 0.6.
    G, rng, pairs = fem.Function(page.entries.function_space), np.random.default_rng(1), []
    for _ in range(40):
        first, other = rng.standard_normal((2, G.x.array.size))
        pairs.append([])
        for G.x.array[:] in first, 0.6 * first + 0.8 * other:
            pairs[-1].append(page.conductivity(G).x.array.real.reshape(-1, 2, 2).copy())
    K, beside = np.concatenate(pairs, axis=1)
    variance = (M**2 + np.outer(M.diagonal(), M.diagonal())) / n
    np.testing.assert_allclose(K.mean(axis=0), M, atol=0.01)
    np.testing.assert_allclose(K.var(axis=0), variance, rtol=0.02)
    np.testing.assert_allclose(((K - M) * (beside - M)).mean(axis=0) / variance, 0.36, atol=0.015)

    # The field's entries are independent, as the formula needs.
    C = page.entries.covariance((0.503, 0.507), component=3).x.array.real.reshape(-1, 2 * n)
    assert C[:, 3].max() > 0.99 and np.allclose(np.delete(C, 3, axis=1), 0)
