"""Riesz fields on the unit sphere, checked against the Legendre series.

On a surface the Laplacian is the Laplace-Beltrami operator, and nothing else changes. The sphere's
eigenvalues are known, so its covariance has a series to compare with.

The figure goes to demo_surface_output/ under the working directory. Any number of ranks will do.

    mpirun -n 2 python demo_surface.py
"""

# %% [markdown]
# The picture shows a sample, the computed covariance with the north pole, and the variogram of an
# ensemble beside that of the series.
#
# ## The covariance
#
# The sphere's eigenvalues are $l (l + 1)$. With the Legendre polynomials $P_l$, points at an angle
# $\theta$ have the covariance
#
# $$
# C(\theta) = \sum_{l \ge 1} \frac{2 l + 1}{4 \pi} \, \frac{P_l(\cos \theta)}{(l (l + 1))^{1 + H}}.
# $$

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import dolfinx_riesz as dr
from dolfinx_riesz.diagnostics import plot, variogram

COMM = MPI.COMM_WORLD
PATH = Path("demo_surface_output/sphere.png")


# %% [markdown]
# ## The mesh and the series
#
# The mesh is made of flat triangles in three dimensions.


# %%
def sphere(vertices: int) -> mesh.Mesh:
    """Triangles between points on a Fibonacci spiral, the first of which is the north pole."""
    points, cells = np.empty((0, 3)), np.empty((0, 3), np.int64)
    if COMM.rank == 0:
        z = np.r_[1, 1 - 2 * (np.arange(1, vertices - 1) + 0.5) / vertices, -1]
        turn, r = np.pi * (3 - np.sqrt(5)) * np.arange(vertices), np.sqrt(1 - z**2)
        points = np.column_stack([r * np.cos(turn), r * np.sin(turn), z])
        cells = ConvexHull(points).simplices.astype(np.int64)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    return mesh.create_mesh(COMM, cells, e=ufl.Mesh(element), x=points)


def legendre_covariance(cosine: np.ndarray, hurst: float, terms: int = 2000) -> np.ndarray:
    """C(θ). At θ = 0 the series converges slowly, so the integral of its tail is added."""
    degree = np.arange(1.0, terms)
    weights = (2 * degree + 1) / (4 * np.pi) * (degree * (degree + 1)) ** -(1 + hurst)
    tail = terms ** (-2 * hurst) / (4 * np.pi * hurst)
    return np.polynomial.legendre.legval(cosine, np.r_[0, weights]) + tail * (cosine > 1 - 1e-14)


# %% [markdown]
# ## The comparison
#
# `covariance` is computed, not sampled, so it has no sampling error. The variogram is estimated
# from samples, and should approach $C(0) - C(\theta)$.


# %%
def main(arguments: list[str] | None = None) -> dict[str, float]:
    """Draw the figure, and return the error of the covariance."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hurst", type=float, default=0.75, help="H (default: 0.75)")
    parser.add_argument("--vertices", type=int, default=10_000, help="(default: 10000)")
    parser.add_argument("--samples", type=int, default=200, help="for the variogram (default: 200)")
    parser.add_argument("--seed", type=int, default=1, help="(default: 1)")
    options = parser.parse_args(arguments)
    if not options.hurst > 0 or options.vertices < 100 or options.samples < 1 or options.seed < 0:
        parser.error("give --hurst > 0, --vertices >= 100, --samples >= 1 and --seed >= 0.")

    V = fem.functionspace(sphere(options.vertices), ("Lagrange", 1))
    with dr.RieszField(V, options.hurst) as field:
        X, C = field.sample(options.seed), field.covariance((0, 0, 1))
        empirical = variogram(field.samples(options.samples, options.seed), cutoff=2)

    variance = legendre_covariance(np.array(1.0), options.hurst)
    exact = legendre_covariance(V.tabulate_dof_coordinates()[:, 2], options.hurst)
    error = COMM.allreduce(np.abs(C.x.array - exact).max(initial=0), MPI.MAX) / variance
    gamma = variance - legendre_covariance(1 - empirical.distance**2 / 2, options.hurst)

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, middle = (figure.add_subplot(1, 3, i, projection="3d") for i in (1, 2))
    right = figure.add_subplot(1, 3, 3, title="Variogram", xlabel="Chord length")
    right.plot(empirical.distance, gamma, label="Legendre series")
    right.plot(empirical.distance, empirical.gamma, "o", label=f"{options.samples} samples")
    right.legend()
    plot(X, ax=left, title=f"Sample, H = {options.hurst}")
    plot(C, ax=middle, title="Covariance with the north pole")
    if COMM.rank == 0:
        for ax in left, middle:
            ax.set_axis_off()
            ax.set_box_aspect((1, 1, 1), zoom=1.55)
        PATH.parent.mkdir(exist_ok=True)
        figure.savefig(PATH, dpi=100)
        print(f"The covariance is within {error:.2%} of the series, relative to the variance.")
        print(f"Wrote {PATH}")
    return {
        "covariance_error": float(error),
        "variogram_error": float(np.abs(empirical.gamma - gamma).max() / gamma.max()),
    }


if __name__ == "__main__":
    main()
