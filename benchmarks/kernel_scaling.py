"""How the kernel field's time, memory and compression error grow with the mesh.

    python benchmarks/kernel_scaling.py [--vertices 100000] [--hurst 0.25] [--dimension 2]

The domain is the unit square or cube without one quarter. Paths bend at its inner corner, so the
searches are real, yet their lengths are known: the plain sum that the field is compared with uses
no search and no cluster. The exit status is 1 if a target is missed. It also runs under mpirun.
"""

import argparse
import resource
import sys
import time

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riesz as dr
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.maps.kernel import KernelMap
from dolfinx_riesz.methods.kernel.potential import riesz_constant
from dolfinx_riesz.methods.kernel.sources import singular_terms

COMM = MPI.COMM_WORLD
MAX_RATIO, MAX_GIGABYTES, MAX_ERROR = 20, 4, 0.03
SAMPLES = 16
# The nodes nearest to each of these places are compared: corners, walls, shadow and open ground.
PLACES = [(0, 0), (0.5, 0.5), (1, 0.5), (0.5, 0.8), (0.2, 0.7), (0.8, 0.1), (0.3, 0.3), (0.6, 0.48)]


def ell(vertices: int, d: int) -> fem.FunctionSpace:
    """Linear elements on the L-shaped domain, with about that many vertices."""
    n = 2 * round(((vertices / 0.75) ** (1 / d) - 1) / 2)
    x, cells = np.empty((0, d)), np.empty((0, d + 1), np.int64)
    if COMM.rank == 0:
        whole = (mesh.create_unit_square, mesh.create_unit_cube)[d - 2](MPI.COMM_SELF, *[n] * d)
        x, cells = whole.geometry.x[:, :d], whole.geometry.dofmaps[0]
        cells = cells[x[cells].mean(axis=1)[:, :2].min(axis=1) < 0.5]
        used, numbers = np.unique(cells, return_inverse=True)
        x, cells = x[used], numbers.reshape(cells.shape)
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[d - 2], 1, shape=(d,))
    return fem.functionspace(mesh.create_mesh(COMM, cells, ufl.Mesh(element), x), ("Lagrange", 1))


def exact_distance(point: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The shortest way from a point to each row of x: straight, or around the inner corner."""
    a, b = complex(*point[:2] - 0.5), (x[:, :2] - 0.5) @ [1, 1j]
    turn = np.angle(b * (-1 + 1j)) - np.angle(a * (-1 + 1j))
    plane = np.where(np.abs(turn) > np.pi, abs(a) + np.abs(b), np.abs(a - b))
    return np.hypot(plane, x[:, 2] - point[2])


def kernel_of(field: dr.KernelField) -> KernelMap:
    """The compressed sum behind a field."""
    return next(sampler_of(field).view.map.leaves())


def compression_errors(field: dr.KernelField, hurst: float) -> tuple[float, float]:
    """The worst relative error of a covariance, and of an increment's variance, over all pairs."""
    kernel = kernel_of(field)
    triangulation, pieces = kernel.triangulation, kernel.pieces
    x, d = triangulation.mesh.x, pieces.corners.shape[1] - 1
    chosen = np.unique([np.linalg.norm(x - (*p, 0.3), axis=1).argsort()[:4] for p in PLACES])
    wanted = np.isin(np.arange(len(x)), chosen)
    singular = singular_terms(pieces, wanted, np.full(len(x), d / 2 - hurst))
    plain = np.zeros((len(chosen), len(chosen)))
    row = chosen.searchsorted(singular.vertex)
    np.add.at(plain, (row, row), singular.rest * pieces.measure[singular.piece])
    for i, sources in enumerate(pieces.sources().transpose(1, 0, 2)):
        k = np.array([exact_distance(x[v], sources) for v in chosen]) ** (hurst - d / 2)
        k[row, singular.piece] = singular.values[:, i]
        plain += k * pieces.measure / (d + 1) @ k.T
    plain *= riesz_constant(hurst, d) ** 2

    picks = (triangulation.owned[:, None] == chosen).astype(float)
    blocks = [picks.T @ kernel.covariance(picks[:, part]) for part in chunks(len(chosen))]
    banded = COMM.allreduce(np.hstack(blocks))
    pairs = np.triu_indices(len(chosen), 1)
    ours, theirs = ((np.diag(C)[:, None] + np.diag(C) - 2 * C)[pairs] for C in (banded, plain))
    return np.abs(banded / plain - 1).max(), np.abs(ours / theirs - 1).max()


def measure(vertices: int, hurst: float, d: int) -> dict[str, float]:
    """Build one field and draw from it. Times are the processor's, on the slowest rank."""
    V = ell(vertices, d)
    start = time.process_time()
    with dr.KernelField(V, hurst) as field:
        built = time.process_time()
        for _ in field.samples(SAMPLES, seed=0):
            pass
        drawn = time.process_time()
        peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024
        covariance, increment = compression_errors(field, hurst)
        size = V.dofmap.index_map.size_global
        return {
            "vertices": size,
            "entries/row": COMM.allreduce(kernel_of(field).bands.entries) / size,
            "build s": COMM.allreduce(built - start, MPI.MAX),
            "sample ms": 1e3 * COMM.allreduce(drawn - built, MPI.MAX) / SAMPLES,
            "peak GB": peak / 1e9,
            "covariance %": 100 * covariance,
            "increment %": 100 * increment,
        }


def main() -> int:
    """Measure two sizes, a factor of ten apart, and check the targets."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--vertices", type=int, default=100_000, help="of the larger mesh")
    parser.add_argument("--hurst", type=float, default=0.25)
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    options = parser.parse_args()
    sizes = 300, options.vertices // 10, options.vertices  # The first compiles the loops.
    _, small, large = (measure(size, options.hurst, options.dimension) for size in sizes)

    seconds = [run["build s"] + SAMPLES * run["sample ms"] / 1e3 for run in (small, large)]
    growth = np.log10(large["vertices"] / small["vertices"])
    errors = [run[key] for run in (small, large) for key in ("covariance %", "increment %")]
    checks = {
        "time for ten times the vertices": ((seconds[1] / seconds[0]) ** (1 / growth), MAX_RATIO),
        "peak memory of all ranks, GB": (large["peak GB"], MAX_GIGABYTES),
        "worst error of the compression, %": (max(errors), 100 * MAX_ERROR),
    }
    if COMM.rank == 0:
        print("".join(f"{name:>14}" for name in small))
        for run in (small, large):
            print("".join(f"{value:14.{0 if value > 99 else 2}f}" for value in run.values()))
        for name, (value, limit) in checks.items():
            print(f"{name}: {value:.2f} ({'within' if value <= limit else 'OVER'} {limit:g})")
    return int(not all(value <= limit for value, limit in checks.values()))


if __name__ == "__main__":
    sys.exit(main())
