"""Record fields on one stack, or compare with that record on another DOLFINx or scalar type."""

import argparse
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_riesz as dr
from dolfinx_riesz.cli.main import main as command

COMM = MPI.COMM_WORLD
DIRECT, ITERATIVE = 1e-8, 1e-6  # relative differences that are allowed
WELLS = [(0.2, 0.3), (0.7, 0.6), (0.5, 0.9)], [1.0, -0.5, 2.0]


def fields(V: fem.FunctionSpace) -> dict[str, Callable[[], dr.Field]]:
    """Every law, method and solver, and each kind of coefficient and condition."""
    x = ufl.SpatialCoordinate(V.mesh)
    ramp = fem.Function(V)
    ramp.interpolate(lambda x: 1 + x[0])
    left = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], 0))
    native = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, left))
    cube = fem.functionspace(mesh.create_unit_cube(COMM, 3, 3, 3), ("Lagrange", 1))
    methods = {
        **{name: dr.CIM(1e-8, solver=name) for name in ("auto", "batched", "direct", "iterative")},
        "conformal": dr.CIM(quadrature="conformal"),
        "spectral": dr.Spectral(12),
        "all modes": dr.Spectral("all"),
    }
    cases: dict[str, Callable[[], dr.Field]] = {}
    for name, m in methods.items():
        cases[f"riesz, {name}"] = lambda m=m: dr.RieszField(V, 0.3, method=m)
        cases[f"matern, {name}"] = lambda m=m: dr.MaternField(V, 1.5, 0.7, method=m)
    return cases | {
        "kernel, geodesic": lambda: dr.KernelField(V, 0.3, scale=ramp),
        "kernel, euclidean": lambda: dr.KernelField(V, 0.3, metric="euclidean"),
        "mixed conditions": lambda: dr.RieszField(V, 0.6, bcs=[dr.Dirichlet(left), dr.Robin(ramp)]),
        "DirichletBC": lambda: dr.RieszField(V, 0.6, bcs=[native]),
        "origin": lambda: dr.RieszField(V, 0.6, origin=(0.3, 0.4), mean=ramp, scale=1 + x[1]),
        "varying hurst": lambda: dr.RieszField(V, 0.2 + 0.5 * x[0]),
        "varying range": lambda: dr.MaternField(V, 1, 0.5 * ramp, sigma=ramp),
        "grain": lambda: dr.RieszField(V, 0.4, diffusion=dr.anisotropy((3, 1), angle=x[0])),
        "quadratic": lambda: dr.RieszField(fem.functionspace(V.mesh, ("Lagrange", 2)), 0.4),
        "open walls": lambda: dr.MaternField(V, 1, 0.7, walls="open"),
        "reflecting walls": lambda: dr.MaternField(V, 1, 0.7, walls="reflecting"),
        "free space": lambda: dr.FreeSpaceField(V, dr.models.Matern(1, 0.7), sigma=ramp),
        "Brownian": lambda: dr.FreeSpaceField(cube, dr.models.Brownian(0.3)),
        "periodic": lambda: dr.RieszField(V, 0.4, bcs=[dr.Periodic((1.3, 0))]),
        "three dimensions": lambda: dr.RieszField(cube, 0.7),
    }


def results(field: dr.Field) -> Iterator[fem.Function]:
    """All that a field computes."""
    points = np.c_[WELLS[0], np.full(3, 0.5 * (field.function_space.mesh.geometry.dim == 3))]
    yield from field.samples(2, seed=7)
    yield field.covariance(points[0])
    yield field.variance()
    with field.normalized(2.0, pointwise=True) as scaled:
        yield scaled.sample(7)
    with field.condition(points, WELLS[1], noise=0.1) as posterior:
        yield from (posterior.mean, posterior.sample(7), posterior.variance())
    X = fem.Function(field.function_space)
    field.noise_map().mult(field.noise(7), X.x.petsc_vec)
    yield X


def by_position(function: fem.Function) -> np.ndarray:
    """The values in an order that no partition changes, on every rank."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    x = np.concatenate(COMM.allgather(V.tabulate_dof_coordinates()[:owned]))
    return np.concatenate(COMM.allgather(function.x.array[:owned]))[np.lexsort(x.round(9).T)]


def through_the_command() -> np.ndarray:
    """Samples that the command wrote in each format that the package reads back."""
    with tempfile.TemporaryDirectory() as mine:
        folder = Path(COMM.bcast(mine))
        Path(mine, "a.obj").write_text("v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 2 1\nf 1 2 3\nf 1 3 4\n")
        for name in ("a.xdmf", "a.vtu", "a.npz", "a.bp"):
            flags = f"--hurst 0.4 --quiet --overwrite --plot {folder}/a.png -o {folder / name}"
            if command(["sample", str(folder / "a.obj"), *flags.split()]):
                raise RuntimeError(f"The command could not write {name}.")
        values = [dr.io.read_samples(folder / f"a.{s}").values[0] for s in ("xdmf", "vtu", "npz")]
        COMM.Barrier()
    return np.array(values)


def computed() -> Iterator[tuple[str, np.ndarray]]:
    """Each case's name and results, a row for each."""
    # On a square, equal eigenvalues would leave a truncated sum open to round-off.
    domain = mesh.create_rectangle(COMM, [(0, 0), (1.3, 1)], (9, 7))
    V = fem.functionspace(domain, ("Lagrange", 1))
    for name, build in fields(V).items():
        with build() as field:
            yield name, np.array([by_position(function) for function in results(field)])
    # These need enough unknowns for a hierarchy.
    large = fem.functionspace(mesh.create_rectangle(COMM, [(0, 0), (1.3, 1)], (36, 28)), ("P", 1))
    for name, method in {
        "iterative cycles": dr.CIM(1e-8, solver="iterative", shift_groups=1),
        "iterative modes": dr.Spectral(6, petsc_options={"eps_type": "lobpcg"}),
        "many modes": dr.Spectral(90),
    }.items():
        with dr.RieszField(large, 0.3, method=method) as field:
            yield name, np.array([by_position(X) for X in field.samples(3, seed=7)])
    yield "geodesic distance", by_position(dr.geodesic_distance(V, (0.1, 0.2)))[None]
    x, noise = np.random.default_rng(1).uniform(0, 1, (2, 60, 2))
    y, trend = np.sin(4 * x[:, 0]) + noise[:, 0], [1, ufl.SpatialCoordinate(domain)[0]]
    fit = dr.fit(dr.MaternField, V, x, y, nu=1, walls="open", trend=trend, progress=False)
    yield "fit", np.array(fit.posterior.predict(x))
    yield "command", through_the_command()


def main() -> int:
    """Record or compare, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # The meshes are coarse and the data arbitrary.
    stack = f"DOLFINx {dolfinx.__version__} with {np.dtype(dolfinx.default_scalar_type)}"
    if options.action == "record":
        np.savez(options.file, stack=stack, **dict(computed()))
        return 0
    verdicts = []
    with np.load(options.file) as record:
        if record["stack"] == stack:
            sys.exit(f"The record is from {stack} too. Compare on another stack.")
        for name, values in computed():
            error = (np.abs(values - record[name]).max(1) / np.abs(record[name]).max(1)).max()
            allowed = ITERATIVE if "iterative" in name else DIRECT
            verdicts.append(bool(error <= allowed and not values.imag.any()))
            if COMM.rank == 0:
                print(f"{name:<20} {error:.0e} {'ok' if verdicts[-1] else 'DIFFERS'}", flush=True)
    if COMM.rank == 0:
        print(f"{sum(verdicts)} passed, {verdicts.count(False)} failed")
    return int(not all(verdicts))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Exception:  # The other ranks may be waiting for this one.
        traceback.print_exc()
        COMM.Abort(1)
