"""The definition of the field, by a dense eigendecomposition that shares no code with it."""

import numpy as np
import ufl
from helpers import coordinates, dense
from scipy.linalg import eigh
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


def matern(r, nu, reach):
    z = np.maximum(np.sqrt(8 * nu) * r / reach, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)
