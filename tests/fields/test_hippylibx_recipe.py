"""The manual's prior for hIPPYlibx, against the dense prior with the root γ L + δ M."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from helpers import COMM, dense, lagrange, square
from reference import close

import dolfinx_riesz as dr

PAGE = Path(__file__).resolve().parents[2] / "docs/hippylibx.md"
pytestmark = pytest.mark.skipif(default_scalar_type is np.complex128, reason="hIPPYlibx is real")


@pytest.fixture(scope="module")
def page():
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], namespace := {})
    return namespace


def whole(vector):
    return np.concatenate(COMM.allgather(vector.petsc_vec.array.copy()))


def precision(V, gamma, delta, theta=((1, 0), (0, 1)), robin=0.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L, M = dense(ufl.inner(ufl.as_matrix(theta) * ufl.grad(u), ufl.grad(v)) * ufl.dx), u * v
    root = gamma * L + delta * dense(M * ufl.dx) + robin * dense(M * ufl.ds)
    return root @ np.linalg.solve(dense(M * ufl.dx), root)


def check_prior(prior, R, mean):
    m, out, back = (prior.generate_parameter(0) for _ in range(3))
    m.array[:] = np.random.default_rng(COMM.rank).standard_normal(len(m.array))
    d = whole(m) - mean
    prior.grad(m, out)
    close(whole(out), R @ d, 1e-10)
    assert prior.cost(m) == pytest.approx(d @ R @ d / 2, rel=1e-10)
    prior.Rsolver.solve(m.petsc_vec, back.petsc_vec)
    close(whole(back), np.linalg.solve(R, whole(m)), 1e-9)
    prior.Msolver.solve(prior.M @ m.petsc_vec, back.petsc_vec)
    close(whole(back), whole(m), 1e-3)


def test_the_pages_field_is_the_prior_that_it_names(page):
    kappa = np.sqrt(32)
    gamma = 1 / (np.sqrt(4 * np.pi) * kappa * 0.8)
    delta = kappa**2 * gamma
    R = precision(page["V"], gamma, delta, robin=np.sqrt(gamma * delta) / 1.42)
    check_prior(page["prior"], R, 0)


def test_the_table_of_lengths_holds_with_a_grain_and_a_mean(page):
    V, gamma, delta, theta = lagrange(square(5)), 0.1, 2.0, ((2, 0.5), (0.5, 1))
    sigma = (4 * np.pi * gamma * delta * np.sqrt(np.linalg.det(theta))) ** -0.5
    length = np.sqrt(8 * gamma / delta)
    field = dr.MaternField(V, 1, length, sigma=sigma, diffusion=theta, bcs=(), mean=3)
    prior = page["prior_of"](field)
    check_prior(prior, precision(V, gamma, delta, theta), 3)

    noise, X = prior.generate_parameter("noise"), fem.Function(V)
    noise.array[:] = field.noise(7).array
    for add_mean in True, False:
        prior.sample(noise, X.x, add_mean=add_mean)
        close(whole(X.x) + 3 * (not add_mean), whole(field.sample(7).x), 1e-10)
