"""Simulated surveys, and the dense algebra that fits are held to."""

import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from reference import matern
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr


def fit(*arguments, **options):
    """Its warnings are in `notes`."""
    with warnings.catch_warnings(action="ignore"):
        return dr.fit(*arguments, progress=False, **options)


def free_space(x, nu, length, sigma, noise):
    return sigma**2 * matern(cdist(x, x), nu, length) + noise**2 * np.eye(len(x))


def simulated(K, seed=1, count=()):
    return np.linalg.cholesky(K) @ np.random.default_rng(seed).standard_normal((len(K), *count))


def scatter(count, d=2):
    return np.random.default_rng(count).uniform(0, 1, (count, d))


def maximum(likelihood, start):
    """Of a function of positive numbers, by SciPy."""
    found = minimize(lambda u: -likelihood(*np.exp(u)), np.log(start))
    return np.exp(found.x), -found.fun


def require_near(result, truth, errors=4):
    for name, value in truth.items():
        assert abs(result.parameters[name] - value) < errors * result.standard_errors[name], name


def box_space(sides, cells=2):
    create = mesh.create_rectangle if len(sides) == 2 else mesh.create_box
    corners = [np.zeros(len(sides)), np.array(sides, float)]
    return fem.functionspace(create(MPI.COMM_WORLD, corners, [cells] * len(sides)), ("Lagrange", 1))


def design(name, rng):
    """Points, the sides of their box, and the true ranges along the rows of a rotation."""
    sides, ranges, rotation = np.ones(2), np.full(2, rng.uniform(0.15, 0.6)), np.eye(2)
    match name.split():
        case ["clusters"]:
            centres = rng.uniform(0.1, 0.9, (rng.integers(8, 25), 1, 2))
            x = centres + 10 ** rng.uniform(-4, -1.7) * rng.uniform(-1, 1, (len(centres), 7, 2))
        case ["pairs", gap]:
            sites = rng.uniform(0.02, 0.98, (60, 2))
            x = np.array([sites, sites + float(gap) * rng.uniform(-1, 1, sites.shape)])
        case ["tracks"]:
            ends = rng.uniform(0, 1, (2, 5, 1, 2))
            x = ends[0] + np.linspace(0, 1, 30)[:, None] * (ends[1] - ends[0])
        case ["boreholes"]:
            sides, rotation = np.array([1, 1, 0.0125]), np.eye(3)
            wells, depths = rng.uniform(0, 1, (14, 2)), (np.arange(10) + 0.5) / 10 * sides[2]
            x = np.c_[wells.repeat(10, axis=0), np.tile(depths, 14)]
            ranges = rng.uniform(0.5, 1) * np.array([1, 1, 10 ** -rng.uniform(2, 2.5)])
        case ["section", ratio]:
            ranges = rng.uniform(0.4, 1.5) * np.array([1, 1 / float(ratio)])
            sides = np.array([1, ranges[1] * rng.uniform(3, 12)])
            x = sides * rng.uniform(0, 1, (140, 2))
            if rng.random() < 0.5:  # wells in a row
                x[:, 0] = x[::14, 0].repeat(14)
        case ["stripes", ratio]:
            x, angle = rng.uniform(0, 1, (140, 2)), rng.uniform(0, np.pi)
            ranges = rng.uniform(0.05, 0.3) * np.array([float(ratio), 1])
            rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return x.reshape(-1, len(sides)), sides, ranges, rotation
