"""A dense reference that is accurate at every node and mode, however faint, and meshes for it.

It takes the modes from LAPACK's Jacobi SVD of two Cholesky factors, which keeps the relative
accuracy of graded matrices. The package uses no such method.
"""

import numpy as np
import ufl
from helpers import COMM, coordinates, dense, grid_triangles, mesh_from
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dgejsv
from scipy.sparse.csgraph import connected_components


def with_pond(points, cells, width, pond=None, cell="triangle", comm=COMM):
    """A mesh and, to the left of it, a copy or another mesh that is `width` times as large."""
    small, inner = pond or (points, cells)
    small = width * (small - np.eye(points.shape[1])[0] * 3) - np.eye(points.shape[1])[0] * width
    shift = np.eye(points.shape[1])[0] * -points[:, 0].min()
    both = np.vstack([points + shift, small]), np.vstack([cells, inner + len(points)])
    return mesh_from(*both, cell, comm=comm)


def lake_and_pond(n, m, width, unit=1.0):
    """Squares of n and m cells a side. The pond lies from x = -4 to -3 of its own widths."""
    domain = with_pond(*grid_triangles(n), width, grid_triangles(m))
    domain.geometry.x[:] *= unit
    return domain


def graded_disc(rings, spokes, grading):
    """The points and triangles of a unit disc whose innermost ring has the radius 1 / grading."""
    r, t = np.meshgrid(np.geomspace(1 / grading, 1, rings), np.arange(spokes), indexing="ij")
    t = 2 * np.pi * (t + 0.1) / spokes
    points = np.vstack([np.c_[(r * np.cos(t)).ravel(), (r * np.sin(t)).ravel()], [0, 0]])
    a = np.arange(r.size).reshape(r.shape)
    b = np.roll(a, -1, axis=1)
    corners = (a[:-1], a[1:], b[1:]), (a[:-1], b[1:], b[:-1]), (a[0], b[0], 0 * a[0] + r.size)
    return points, np.vstack([np.stack(c, -1).reshape(-1, 3) for c in corners])


class Exact:
    """The modes of `stiffness(u, v)`. Unless `held`, a part without `fixed` nodes floats."""

    def __init__(self, V, stiffness=None, fixed=None, held=False):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        laplacian = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = dense(stiffness(u, v) if stiffness else laplacian)
        self.M, self.d = dense(ufl.inner(u, v) * ufl.dx), V.mesh.topology.dim
        self.x = coordinates(V)
        fixed = np.zeros(len(L), bool) if fixed is None else fixed
        count, self.parts = connected_components(self.M != 0)
        values, vectors, owners = [], [], []
        for part in range(count):
            rows = np.flatnonzero((self.parts == part) & ~fixed)
            rows = rows[np.argsort(np.diag(L)[rows] / np.diag(self.M)[rows])[::-1]]
            floats = not held and not fixed[self.parts == part].any()
            found, modes = _modes(L[np.ix_(rows, rows)], self.M[np.ix_(rows, rows)])
            whole = np.zeros((len(L), len(found)))
            whole[rows] = modes
            values.append(found[floats:])
            vectors.append(whole[:, floats:])
            owners += [part] * (len(found) - floats)
        order = np.argsort(np.concatenate(values))
        self.values, self.vectors = np.concatenate(values)[order], np.hstack(vectors)[:, order]
        self.owners = np.array(owners)[order]
        #: By how many rounding errors the rounding of L can change each eigenvalue.
        self.conditions = np.diag(L) @ self.vectors**2 / np.abs(self.values)

    def amplitudes(self, hurst):
        return self.vectors * self.values ** -(self.d / 4 + np.reshape(hurst, (-1, 1)) / 2)


def _modes(L, M):
    shift = np.sum((np.diag(M) / np.diag(L)) ** 0.5) ** -2
    while True:
        try:
            R, S = cholesky(L + shift * M), cholesky(M)
            break
        except np.linalg.LinAlgError:
            shift *= 10
    G = solve_triangular(S, R.T, trans="T").T
    sigma, left, right, work, _, info = dgejsv(G, joba=2, jobu=0, jobv=0, jobr=0, jobt=0, jobp=1)
    assert info == 0
    sigma = (sigma * work[0] / work[1])[::-1]
    low, high = solve_triangular(R, left[:, ::-1]) * sigma, solve_triangular(S, right[:, ::-1])
    # Each entry comes from the side on which it is known better.
    stiff, light = (np.linalg.norm(solve_triangular(T, np.eye(len(T))), axis=1) for T in (R, S))
    values, modes = sigma**2 - shift, np.where(stiff[:, None] * sigma < light[:, None], low, high)
    # Nodes that a vast Robin coefficient all but fixes follow from their own equations.
    walled = np.abs(L).sum(axis=1) < 1e3 * L.sum(axis=1)
    for value, mode in zip(values, modes.T, strict=True):
        if (rows := walled & (np.diag(L) > 1e4 * (value + shift) * np.diag(M))).any():
            K = L[rows] - value * M[rows]
            K /= np.diag(L)[rows, None]
            mode[rows] = np.linalg.solve(K[:, rows], -K[:, ~rows] @ mode[~rows])
    return values, modes


def kriged(A, rows, values, noise=0.0):
    """The mean and the amplitudes of A z given `values` at some rows, by projection."""
    B = np.hstack([A[rows], np.diag(noise * np.ones(len(rows)))])
    norms = np.linalg.norm(B, axis=1)
    Q, R = np.linalg.qr((B / norms[:, None]).T)
    A = np.hstack([A, np.zeros((len(A), len(rows)))])
    rest = A - A @ Q @ Q.T
    return A @ Q @ solve_triangular(R, values / norms, trans="T"), rest - rest @ Q @ Q.T
