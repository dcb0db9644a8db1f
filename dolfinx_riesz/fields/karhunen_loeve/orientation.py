"""Fix the modes' signs, and their basis within clusters of eigenvalues, by geometry.

Mode j has a *template*: a fixed sum of plane waves, in coordinates that are centred on the domain
and scaled by its size. The mode is the part of its template that lies among the leading
eigenvectors of what the earlier modes have left of the covariance. An eigenvector's weight in that
falls smoothly to 0 as its eigenvalue falls to `CLUSTER_SHARE` of the largest, so there is no gap at
which a cluster suddenly forms or splits. The first modes do not depend on how many follow.

The waves and their weights fix which field a user's numbers give. Like the noise, they are frozen.
"""

import math

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws, standard_normals
from dolfinx_riesz.fields.karhunen_loeve.inner_product import InnerProduct

#: A mode mixes eigenvectors whose eigenvalues are at least this share of the largest that is left.
CLUSTER_SHARE = 0.95
# Template j takes the first `_FIRST_WAVES + _WAVES_PER_MODE * j` waves.
_FIRST_WAVES, _WAVES_PER_MODE = 32, 4
_POINTS_AT_ONCE = 2048


def template_products(
    mesh: Mesh, product: InnerProduct, functionals: np.ndarray, count: int
) -> np.ndarray:
    """Some rows M v on the first `count` templates: (copies, functionals, count). Collective."""
    waves = _FIRST_WAVES + _WAVES_PER_MODE * count
    x, wave_vectors, phases = _waves(mesh, product, waves)
    moments = functionals.reshape(len(functionals), product.components, len(x))
    integrals = np.zeros((*moments.shape[:2], waves))
    for some in chunks(len(x), _POINTS_AT_ONCE):
        integrals += np.tensordot(moments[..., some], np.cos(x[some] @ wave_vectors + phases), 1)
    integrals = total(mesh.comm, integrals)

    used = np.arange(waves)[:, None] < _FIRST_WAVES + _WAVES_PER_MODE * np.arange(count)
    products = np.zeros((len(product.copy_weights), len(functionals), count))
    for number, (copy, component) in enumerate(np.ndindex(len(products), moments.shape[1])):
        products[copy] += integrals[:, component] @ (used * _normals(1 + number, waves, count))
    return products


def oriented(values: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Orthonormal columns of weights on the eigenvectors, one for each template. Not collective.

    Args:
        values: The descending eigenvalues.
        products: Those of each eigenvector, in a row, with the templates.
    """
    from scipy.linalg import null_space

    rotation = np.zeros(products.shape)
    # The eigenpairs of what is left. Only those that some mode has touched need be worked out.
    left, basis, touched = values.copy(), np.eye(len(values)), 0
    for j, template in enumerate(products.T):
        largest = left[j:].max()
        touched = max(touched, int(np.sum(values > CLUSTER_SHARE * largest)), j + 1)
        near = slice(j, touched)
        gaps = np.minimum((1 - left[near] / largest) / (1 - CLUSTER_SHARE), 1)
        weights = np.cos(np.pi / 2 * gaps) ** 2 * (template @ basis[:, near])
        weights /= np.linalg.norm(weights)
        rotation[:, j] = basis[:, near] @ weights
        others, rest = null_space(weights[None]), slice(j + 1, touched)
        left[rest], axes = np.linalg.eigh(others.T * left[near] @ others)
        basis[:, rest] = basis[:, near] @ (others @ axes)
    return rotation


def _waves(mesh: Mesh, product: InnerProduct, count: int) -> tuple[np.ndarray, ...]:
    """The points about the domain's centre, a column for each wave vector, and the phases."""
    comm, dim, volumes = mesh.comm, mesh.topology.dim, product.volumes
    x, volume = product.x[:, : mesh.geometry.dim], total(comm, volumes.sum())
    x = x - total(comm, volumes @ x) / volume
    # That of a rod with the domain's moment of inertia. A single point has none.
    length = math.sqrt(12 * total(comm, volumes @ np.sum(x**2, axis=1)) / volume)
    length = max(length, volume ** (1 / dim))
    # Wave 2k is as long as the Laplacian's mode k: by Weyl's law, or in a thin domain a rod's.
    k, ball = np.arange(count) / 2, math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    wave_numbers = np.minimum(2 * np.pi * (k / (ball * volume)) ** (1 / dim), np.pi * k / length)
    normals = _normals(0, count, 5).T
    directions = normals[: x.shape[1]] / np.linalg.norm(normals[: x.shape[1]], axis=0)
    return x, wave_numbers * directions, np.arctan2(normals[3], normals[4])


def _normals(seed: int, rows: int, columns: int) -> np.ndarray:
    """The corner of a fixed, endless table of normals."""
    return standard_normals(np.arange(rows), consecutive_draws(seed, 0, columns), PROBE_STREAM)
