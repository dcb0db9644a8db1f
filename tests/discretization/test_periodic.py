"""Periodic fields, against Fourier series and a dense eigendecomposition."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    by_position,
    coordinates,
    dense,
    gather,
    grid_triangles,
    lagrange,
    mesh_from,
    space_of,
    square,
)
from reference import close, load
from scipy.linalg import eigh
from scipy.special import gamma
from shapes import box, ell

import dolfinx_riesz as dr

TIGHT = dr.CIM(1e-10)


def periodic(d, axes=None):
    return [dr.Periodic(np.eye(d)[axis]) for axis in (range(d) if axes is None else axes)]


def series(x, point, kinds, spectrum, terms):
    """Σ spectrum(λ) ψ(x) ψ(point) on the unit box, for periodic, Neumann or Dirichlet axes."""
    k, factors, values = np.arange(terms)[:, None], [], 0
    for axis, kind in enumerate(kinds):
        a, b, weight = np.pi * k * x[:, axis], np.pi * k * point[axis], 1 + (k > 0)
        products = {
            "p": np.cos(2 * (a - b)),
            "n": np.cos(a) * np.cos(b),
            "d": np.sin(a) * np.sin(b),
        }
        factors.append(weight * products[kind])
        values = np.add.outer(values, (np.pi * k[:, 0] * (1 + (kind == "p"))) ** 2)
    letters = "abc"[: len(kinds)]
    with np.errstate(divide="ignore"):
        weights = np.nan_to_num(spectrum(values), posinf=0)
    return np.einsum(
        f"{letters},{','.join(c + 'x' for c in letters)}->x", weights, *factors, optimize=True
    )


@pytest.mark.parametrize("law", ["riesz", "matern"])
@pytest.mark.parametrize(
    ("build", "degree", "kinds", "limit"),
    [
        (lambda: mesh.create_unit_interval(COMM, 100), 1, "p", 1e-3),
        (lambda: square(16), 3, "pp", 1e-3),
        (lambda: square(16, cell_type=mesh.CellType.quadrilateral), 2, "pn", 2e-3),
        (lambda: square(16), 2, "dp", 3e-3),
        (lambda: box(6, "tetrahedron"), 2, "ppp", 0.03),
        (lambda: box(6, "hexahedron"), 2, "pnp", 0.02),
    ],
)
def test_the_covariance_is_the_fourier_series(build, degree, kinds, limit, law):
    V, d, nu, length = lagrange(build(), degree), len(kinds), 1.5, 0.9
    bcs = periodic(d, [i for i, kind in enumerate(kinds) if kind == "p"]) + [dr.Dirichlet()] * (
        "d" in kinds
    )
    kappa2 = 8 * nu / length**2 * (law == "matern")
    tau2 = (4 * np.pi) ** (d / 2) * gamma(nu + d / 2) / gamma(nu) * kappa2**nu or 1
    field = (
        dr.RieszField(V, nu, bcs=bcs) if law == "riesz" else dr.MaternField(V, nu, length, bcs=bcs)
    )
    point = np.array([0.5 if kind == "d" else 0 for kind in kinds])
    expected = series(
        coordinates(V), point, kinds, lambda x: tau2 * (kappa2 + x) ** -(nu + d / 2), 40
    )
    close(gather(field.covariance(point)), expected, limit)


def skewed(comm=COMM):
    """A parallelogram with a hole, far from the origin."""
    points, cells = grid_triangles(5)
    cells = cells[np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 0.1]
    return mesh_from(1e3 * points @ [[2, 0], [0.5, 1]] + 4e6, cells, comm=comm)


SKEWED = [dr.Periodic((2e3, 0)), dr.Periodic((-500, -1e3))]


@pytest.mark.parametrize("method", [TIGHT, dr.CIM(1e-10, solver="iterative"), dr.Spectral("all")])
@pytest.mark.parametrize(
    ("build", "bcs"),
    [
        (skewed, SKEWED),
        (lambda: mesh.create_unit_square(COMM, 1, 5), periodic(2, [0])),
        (lambda: mesh.create_unit_interval(COMM, 2), [dr.Periodic(1)]),
    ],
)
def test_samples_agree_with_a_dense_eigendecomposition(build, bcs, method):
    V = lagrange(build(), 2)
    x, u, v = coordinates(V)[:, : V.mesh.geometry.dim], ufl.TrialFunction(V), ufl.TestFunction(V)
    same = np.zeros((len(x), len(x)), bool)
    for steps in product((-1, 0, 1), repeat=len(bcs)):
        shift = sum(step * np.array(bc.shift) for step, bc in zip(steps, bcs, strict=True))
        same |= np.abs(x[:, None] + shift - x).max(axis=2) < 1e-6
    Q = np.unique(same, axis=1).astype(float)
    L, M = (
        Q.T @ dense(ufl.inner(a, b) * ufl.dx) @ Q for a, b in ((ufl.grad(u), ufl.grad(v)), (u, v))
    )
    values, vectors = eigh(L, M)
    modes = Q @ vectors[:, 1:]
    amplitudes = modes * values[1:] ** -(x.shape[1] / 4 + 0.2)
    with dr.RieszField(V, 0.4, bcs=bcs, method=method) as field:
        close(gather(field.sample(2)), amplitudes @ modes.T @ load(V, 2), 1e-8)
        close(gather(field.variance()), (amplitudes**2).sum(axis=1), 1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda V: dr.RieszField(V, lambda x: 0.3 + 0.3 * x[1], bcs=periodic(2), origin=(1, 0.5)),
        lambda V: dr.RieszField(V, 0.4, bcs=periodic(2)).condition([(1, 0.3), (0.5, 0.5)], [1, 2]),
        lambda V: dr.RieszField(
            V, 0.4, bcs=[*periodic(2, [0]), dr.Robin(3)], method=dr.Spectral(9)
        ),
        lambda V: dr.MaternField(V, 1, lambda x: 0.5 + x[1], bcs=periodic(2, [0]), walls="robin"),
        lambda V: dr.MaternField(V, 1, 0.5, bcs=periodic(2, [0]), walls="reflecting"),
    ],
)
def test_opposite_faces_are_equal_on_any_rank_count(build):
    X, alone = (
        by_position(build(lagrange(square(8, comm))).sample(1)) for comm in (COMM, MPI.COMM_SELF)
    )
    close(X, alone, 1e-8)
    close(X[::9], X[8::9], 1e-12)


def test_a_cellwise_periodic_field_is_stationary_on_a_larger_mesh():
    V = lagrange(square(72))
    W = space_of(V.mesh, "DG0")
    field = dr.RieszField(V, 0.3, bcs=periodic(2)).on(W)
    exact = gather(field.covariance(coordinates(W)[0]))[0]
    close(gather(field.variance()), np.full(2 * 72**2, exact), 0.005)


def test_periodic_levels():
    fields = [dr.RieszField(lagrange(square(n)), 0.5, bcs=periodic(2)) for n in (4, 8)]
    coarse, fine = map(by_position, dr.CoupledLevels(fields).sample(1))
    close(coarse[::5], coarse[4::5], 1e-12)
    close(fine, by_position(fields[1].sample(1)), 1e-12)


def uneven():
    domain = square(4)
    x = domain.geometry.x
    x[(x[:, 0] == 1) & (x[:, 1] == 0.5), 1] = 0.55
    return domain


@pytest.mark.parametrize(
    ("build", "bcs", "message"),
    [
        (uneven, periodic(2), r"at \(0, 0.5\) has no partner at \(1, 0.5\)"),
        (lambda: ell(4), periodic(2, [0]), r"at \(0, 0.\d+\) has no partner"),
        (lambda: square(4), [dr.Periodic((2, 0))], "no part of the boundary"),
        (lambda: square(4), [dr.Periodic((1, 1))], "no part of the boundary"),
        (lambda: square(4), [dr.Periodic((0.5, 0))], "inside the mesh"),
        (lambda: square(4), [dr.Periodic(1)], "one vector of 2 numbers"),
        (lambda: square(4), [dr.Periodic([(1, 0), (0, 1)])], "list several"),
        (lambda: square(4), [dr.Periodic((0, 0))], "zero"),
        (lambda: square(4), [*periodic(2), dr.Dirichlet()], "periodic one"),
    ],
)
def test_bad_shifts_name_a_place(build, bcs, message):
    with pytest.raises(ValueError, match=message):
        dr.RieszField(lagrange(build()), 0.5, bcs=bcs)
