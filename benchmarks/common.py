"""Meshes, clocks and memory readings for the benchmarks."""

import ctypes
import resource
import time
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riesz as dr

COMM = MPI.COMM_WORLD
HURST = 0.25
SHORE = Path(__file__).resolve().parents[1] / "demos" / "data" / "upper_great_lakes.geojson"
# Cell sizes in km for about this many unknowns, and how often the gmsh mesh is then refined.
LAKES = {"20k": (5.55, 0), "100k": (1.6, 0), "200k": (1.12, 0), "2m": (0.688, 1)}


def save_lake(name, folder):
    """Mesh a lake once, so that gmsh's time and memory stay out of the measurements."""
    domain = dr.io.mesh_outline(SHORE, MPI.COMM_SELF, cell_size=LAKES[name][0]).mesh
    for _ in range(LAKES[name][1]):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    np.savez(Path(folder) / name, x=domain.geometry.x[:, :2], cells=domain.geometry.dofmaps[0])


def space(name, folder=None, comm=COMM):
    """Linear elements on "square:N" or "cube:N" with N cells a side, or on a saved "lake:NAME"."""
    kind, size = name.split(":")
    if kind == "square":
        domain = mesh.create_unit_square(comm, int(size), int(size))
    elif kind == "cube":
        domain = mesh.create_unit_cube(comm, *[int(size)] * 3)
    else:
        saved, rows = np.load(Path(folder) / f"{size}.npz"), slice(None if comm.rank == 0 else 0)
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        domain = mesh.create_mesh(comm, saved["cells"][rows].astype(int), element, saved["x"][rows])
    return fem.functionspace(domain, ("Lagrange", 1))


def timed(task):
    """The result of a task, and its wall time on the slowest rank."""
    COMM.Barrier()
    began = time.perf_counter()
    result = task()
    COMM.Barrier()
    return result, time.perf_counter() - began


def per_sample(field, count, repeats=3):
    """The median over some ensembles of the time for each sample, noise and output included."""
    X = fem.Function(field.function_space)

    def ensemble(seed):
        return timed(lambda: sum(1 for _ in field.samples(count, seed, out=X)))[1] / count

    return float(np.median([ensemble(seed) for seed in range(repeats)]))


def warm_up(dimension, solver="auto", law=None):
    """Load the compiled kernels and forms, which a first run would build."""
    V = space(
        "square:180" if dimension == 2 else "cube:9"
    )  # Large planar meshes have more kernels.
    for name in ("batched", "iterative") if solver == "auto" and dimension == 3 else (solver,):
        with warnings.catch_warnings(action="ignore"):  # The mesh may be too coarse for the law.
            field = (law or partial(dr.RieszField, hurst=HURST))(V, method=dr.CIM(solver=name))
        with field:
            field.sample(0)


def peak_bytes():
    """The peak resident memory of the largest process, with the interpreter and the mesh."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX) * 1024


def resident_bytes(entry):
    """Linux's VmRSS, the resident size of this process, or VmHWM, its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(entry))


def reset_peak():
    """Give freed memory back, forget the peak so far, and return the resident size."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident_bytes("VmRSS")
