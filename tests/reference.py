"""The definition of the field, by a dense eigendecomposition that shares no code with it."""

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, geometry
from helpers import coordinates, dense, gather
from scipy.linalg import eigh, null_space
from scipy.special import gamma, kv

import dolfinx_riesz as dr


def on_boundary(x):
    return np.any(np.isclose(x[:2], 0) | np.isclose(x[:2], 1), axis=0)


def load(V, seed, index=0):
    b = dr.WhiteNoise(V).load(seed, index)
    whole = np.concatenate(V.mesh.comm.allgather(b.array.real.copy()))
    b.destroy()
    return whole


class Reference:
    """`fixed` marks Dirichlet nodes by position; `extra(u, v)` is added to the stiffness form."""

    def __init__(self, V, fixed=None, extra=None, diffusion=1, constants=0):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        stiffness = ufl.inner(diffusion * ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = dense(stiffness if extra is None else stiffness + extra(u, v))
        self.V, self.d, self.M = V, V.mesh.topology.dim, dense(ufl.inner(u, v) * ufl.dx)
        free = np.ones(len(L), bool) if fixed is None else ~fixed(coordinates(V).T)
        values, vectors = eigh(L[np.ix_(free, free)], self.M[np.ix_(free, free)])
        self.values = values[constants:]
        self.vectors = np.zeros((len(L), len(self.values)))
        self.vectors[free] = vectors[:, constants:]

    def amplitudes(self, hurst, origin=None):
        vectors = self.vectors if origin is None else self.vectors - self.vectors[origin]
        return vectors * self.values ** -(self.d / 4 + np.reshape(hurst, (-1, 1)) / 2)

    def sample(self, hurst, seed, index=0, origin=None, modes=None):
        z = self.vectors.T @ load(self.V, seed, index)
        return self.amplitudes(hurst, origin)[:, :modes] @ z[:modes]

    def covariance(self, hurst, origin=None):
        amplitudes = self.amplitudes(hurst, origin)
        return amplitudes @ amplitudes.T


def close(found, expected, tol):
    """Equal to within `tol` times the largest expected value."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol * np.abs(expected).max())


def matern(r, nu, length):
    z = np.maximum(np.sqrt(8 * nu) * r / length, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


def covariance_matrix(field):
    return np.array([gather(field.covariance(x)) for x in coordinates(field.function_space)])


def evaluate(source, x):
    """A serial Function at points by DOLFINx; for a P1 space of triangles, its whole basis."""
    if isinstance(source, fem.Function):
        domain = source.function_space.mesh
        near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2, padding=1e-9), x)
        cells = geometry.compute_colliding_cells(domain, near, x)
        return source.eval(x, cells.array[cells.offsets[:-1]])[:, 0].real
    nodes, comm, owned = coordinates(source), source.mesh.comm, source.mesh.topology.index_map(2)
    local = source.dofmap.list[: owned.size_local].ravel()
    cells = np.concatenate(comm.allgather(source.dofmap.index_map.local_to_global(local)))
    R = np.zeros((len(x), len(nodes)))
    for cell in cells.reshape(-1, 3):
        weights = np.c_[x[:, :2], np.ones(len(x))] @ np.linalg.inv(np.c_[nodes[cell, :2], [1] * 3])
        inside = weights.min(axis=1) > -1e-12
        R[np.ix_(inside, cell)] = weights[inside]
    return R


def require_law(field, mean, covariance, count=3200):
    """Samples have the mean and every entry of the covariance, to 5 standard errors."""
    V = field.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    X = np.hstack(V.mesh.comm.allgather([x.x.array[:owned].real for x in field.samples(count, 11)]))
    close(gather(field.mean), mean, 1e-9)
    X, variances = X - mean, np.diag(covariance)
    assert np.all(np.abs(X.mean(axis=0)) <= 5 * np.sqrt(variances / count) + 1e-9)
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert np.all(np.abs(X.T @ X / count - covariance) <= 5 * errors + 1e-9)


def kriged(C, P, values, noise, basis=None, reading=None):
    """Universal kriging by the bordered system: the mean and covariance of `reading` times X.

    `basis` has the trend's functions at the observations, and then at the rows of `reading`.
    """
    R = np.eye(len(C)) if reading is None else reading
    B, F = basis or (P[:, :0], R[:, :0])
    K = P @ C @ P.T + np.diag(np.broadcast_to(noise, len(P)) ** 2)
    right = np.vstack([P @ C @ R.T, F.T])
    weights = np.linalg.solve(np.block([[K, B], [B.T, np.zeros((B.shape[1],) * 2)]]), right)
    return values @ weights[: len(P)], R @ C @ R.T - right.T @ weights


def log_density(K, values, basis=None, indicators=None):
    """At the best factors of `basis`, and of orthonormal contrasts to the `indicators`."""
    basis = K[:, :0] if basis is None else basis
    Q = np.eye(len(K)) if indicators is None else null_space(indicators.T)
    K, y, B = Q.T @ K @ Q, Q.T @ values, Q.T @ basis
    root = np.linalg.cholesky(K)
    z, W = (np.linalg.solve(root, a) for a in (y, B))
    z = z - W @ np.linalg.lstsq(W, z)[0]
    return -(len(K) * np.log(2 * np.pi) + z @ z) / 2 - np.log(root.diagonal()).sum()
