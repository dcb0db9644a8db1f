"""A pencil's white noise from one normal for each free node, and where those nodes lie."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.polynomial import Chebyshev

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz._runtime.lanes import chunks, empty_block, padded
from dolfinx_riesz._runtime.simd import axpy, load, store, zeros
from dolfinx_riesz.discretization.diffusion import constant_tensor
from dolfinx_riesz.discretization.matrices import localised, with_data
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.discretization.sites import SpaceSites

#: The relative error in the square root of M, mode by mode.
ROOT_ERROR = 5e-4
#: Of the nodes' positions: three, and two for each period.
MOST_AXES = 9
_JITTER = 0.01  # of the distance between nodes


class MassRoot:
    """B = D^(1/2) (D^(-1/2) M D^(-1/2))^(1/2), with D the diagonal of M. Collective throughout.

    B Bᵀ is the true mass matrix, and column j of B is concentrated at node j. The root is a
    polynomial of low degree, since the scaled matrix is well conditioned on any mesh.
    """

    def __init__(self, pencil: Pencil) -> None:
        local, self._halo = localised(pencil.comm, pencil.M)
        roots = np.sqrt(pencil.diagonal(pencil.M))
        self._scale = np.sqrt(pencil.mass_unit) * roots[:, None]
        products = (
            np.repeat(roots, np.diff(local.indptr)) * self._halo.extended(roots)[local.indices]
        )
        scaled = with_data(local, local.data / products)
        gershgorin = with_data(local, np.abs(scaled.data)).sum(axis=1).max(initial=0)
        low = pencil.mass_floor
        high = max(float(total(pencil.comm, gershgorin, MPI.MAX)), 2 * low)
        self._coefficients = _root_series(low, high)
        # The spectrum is moved to [-1, 1].
        on_diagonal = local.indices == np.repeat(np.arange(len(roots)), np.diff(local.indptr))
        self._centred = with_data(
            local, (2 * scaled.data - (high + low) * on_diagonal) / (high - low)
        )

    def apply(self, block: np.ndarray) -> np.ndarray:
        """B times a block of any width."""
        result = np.empty(block.shape)
        for columns in chunks(block.shape[1]):
            np.multiply(self._scale, self._root(block[:, columns]), out=result[:, columns])
        return result

    def constant(self) -> np.ndarray:
        """Bᵀ 1: the direction among the normals that a constant test function sees."""
        return self._root(self._scale)[:, 0].copy()

    def _root(self, block: np.ndarray) -> np.ndarray:
        """By Clenshaw's recurrence, for up to `LANES` columns."""
        A, z, owned = self._centred, padded(block), len(block)
        previous, current = empty_block(self._halo.size), empty_block(self._halo.size)
        previous.fill(0)
        np.multiply(self._coefficients[-1], z, out=current[:owned])
        for k in reversed(range(len(self._coefficients) - 1)):
            self._halo.fill(current)
            factors = 2.0 if k else 1.0, self._coefficients[k]
            _clenshaw_step(A.indptr, A.indices, A.data, *factors, z, current, previous)
            previous, current = current, previous
        return current[:owned, : block.shape[1]]


@kernel
def _clenshaw_step(
    pointers: np.ndarray,
    columns: np.ndarray,
    A: np.ndarray,
    a: float,
    c: float,
    z: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Set y to a A x + c z - y."""
    for i in range(len(z)):
        value = axpy(-1.0, load(y, i), axpy(c, load(z, i), zeros()))
        for k in range(pointers[i], pointers[i + 1]):
            value = axpy(a * A[k], load(x, columns[k]), value)
        store(y, i, value)


def _root_series(low: float, high: float) -> np.ndarray:
    """The Chebyshev coefficients of the square root on an interval, to `ROOT_ERROR`."""
    x, degree = np.geomspace(low, high, 1000), 1
    while True:
        series = Chebyshev.interpolate(np.sqrt, degree, (low, high))
        if np.abs(series(x) / np.sqrt(x) - 1).max() <= ROOT_ERROR:
            return series.coef
        degree += 1 + degree // 8


def node_positions(pencil: Pencil, normals: np.ndarray) -> np.ndarray:
    """Coordinates of the free nodes, in which nodes are close if the operator couples them closely.

    Collective. A constant grain is stretched away, and each periodic direction is bent into a
    circle. `MOST_AXES` columns of `normals` move each node a little, so that no distances tie.
    """
    space, comm = pencil.basis, pencil.comm
    assert isinstance(space, fem.FunctionSpace)
    frame, gdim = np.eye(3), space.mesh.geometry.dim
    if (D := constant_tensor(space.mesh, pencil.diffusion)) is not None:
        values, axes = np.linalg.eigh(D)
        values = np.maximum(values, 1e-6 * values[-1])  # On a surface it may be singular.
        frame[:gdim, :gdim] = axes * np.sqrt(values[-1] / values) @ axes.T
    x = SpaceSites(space).x
    low, high = extremes(comm, x)
    extent = np.max(high - low)
    x = (x - low) @ frame / extent
    if pencil.periods:
        periods = np.array(pencil.periods) @ frame / extent
        turns = x @ np.linalg.pinv(periods)
        radii, angles = np.linalg.norm(periods, axis=1) / (2 * np.pi), 2 * np.pi * turns
        x = np.c_[x - turns @ periods, radii * np.cos(angles), radii * np.sin(angles)]
    x = np.array([pencil.restrict(axis) for axis in x.T]).T
    volumes = pencil.mass_unit * pencil.diagonal(pencil.M)
    spacings = volumes[:, None] ** (1 / pencil.dimension) / extent
    return x + _JITTER * spacings * normals[:, : x.shape[1]]
