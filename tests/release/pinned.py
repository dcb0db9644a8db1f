"""What a release promises: its public names, their signatures, and the samples of its seeds.

Run on a release's own code, this file prints the record that `test_release.py` holds later code to:

    PYTHONPATH=tests python tests/release/pinned.py > tests/release/COMMIT.json
"""

import inspect
import json
import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from helpers import by_position, lagrange, sphere, square

import dolfinx_riesz as dr
from dolfinx_riesz.cli.arguments import build_parser
from dolfinx_riesz.cli.main import main

POINTS, VALUES = [(0.3, 0.2), (0.7, 0.55), (0.1, 0.9)], [1.0, -0.5, 0.25]
TIGHT, DG0 = dr.CIM(1e-9), ("DG", 0)
SUBMODULES = "classical", "diagnostics", "io"


def public_objects():
    """Each exported object, and each public member of an exported class, by its dotted name."""
    found = {"cli.main.main": main}
    for prefix, module in {"": dr, **{f"{n}.": getattr(dr, n) for n in SUBMODULES}}.items():
        for name in module.__all__:
            found[prefix + name] = item = getattr(module, name)
            for base in getattr(item, "__mro__", ()):
                if base.__module__.startswith("dolfinx_riesz"):
                    for member in (*vars(base), *inspect.get_annotations(base)):
                        if not member.startswith("_"):
                            found[f"{prefix}{name}.{member}"] = getattr(item, member, None)
    return found


def parameters(item):
    """[name, kind, default] for each parameter; None for what users do not call."""
    if not callable(item) or item is dr.Field or item is dr.ConvergenceError:
        return None
    listed = inspect.signature(item).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).split(" at 0x")[0]]
        for p in listed
        if not p.name.startswith("_")
    ]


def flags():
    """The flags of each subcommand."""
    commands = build_parser()._subparsers._group_actions[0].choices
    return {name: sorted(parser._option_string_actions) for name, parser in commands.items()}


def _levels():
    fields = [dr.MaternField(lagrange(square(n)), 1, 0.8, method=TIGHT) for n in (2, 4)]
    return dr.CoupledLevels(fields).sample(7, 3)[0]


def _white_noise():
    V = lagrange(square(3), 2)
    function, b = fem.Function(V), dr.WhiteNoise(V).load(7, 3)
    function.x.array[: b.local_size] = b.array
    b.destroy()
    return function


def _matern(shape=(), **options):
    return dr.MaternField(lagrange(square(4), 1, shape), 1, 0.6, method=TIGHT, **options)


def _riesz(**options):
    return dr.RieszField(lagrange(square(4)), **{"hurst": 0.3, "method": TIGHT} | options)


def _cellwise():
    field = _riesz(scale=2, mean=1)
    return field.sample(7, 3, out=fem.Function(fem.functionspace(field.function_space.mesh, DG0)))


FIELDS = {
    "riesz": _riesz,
    "riesz, held": lambda: _riesz(bcs=[dr.Dirichlet()], scale=lambda x: 1 + x[0], mean=2),
    "riesz, varying": lambda: _riesz(hurst=lambda x: 0.2 + x[0], origin=(0.3, 0.4)),
    "riesz, spectral": lambda: _riesz(bcs=[dr.Robin(2.0)], method=dr.Spectral(6)),
    "riesz, sphere": lambda: dr.RieszField(lagrange(sphere(1)), 0.5, method=TIGHT),
    "riesz, solid": lambda: dr.RieszField(
        lagrange(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, mesh.CellType.hexahedron)),
        0.5,
        method=TIGHT,
    ),
    "matern": lambda: _matern(sigma=2, mean=lambda x: x[1]),
    "matern, grain": lambda: _matern(diffusion=dr.anisotropy((2, 1), angle=0.4), bcs=()),
    "matern, varying": lambda: dr.MaternField(
        lagrange(square(4)), 0.5, lambda x: 0.5 + x[0], method=TIGHT
    ),
    "matern, long": lambda: dr.MaternField(lagrange(square(4)), 1.5, 3, method=TIGHT),
    "kernel": lambda: dr.KernelField(lagrange(square(4)), 0.4, scale=2, mean=1),
    "normalized": lambda: _riesz().normalized(2),
    "pointwise": lambda: _riesz().normalized(2, pointwise=True),
    "conditioned": lambda: _riesz().condition(POINTS, VALUES, noise=0.2),
    "conditioned, blocked": lambda: _matern((2,), mean=(1, 2)).condition(
        POINTS, np.c_[VALUES, VALUES], noise=0.2
    ),
    "conditioned twice": lambda: (
        _matern()
        .condition(POINTS[:2], VALUES[:2], noise=0.3)
        .normalized(pointwise=True)
        .condition(POINTS[2:], VALUES[2:], noise=0.1, unknown_mean=True)
    ),
}
SAMPLES = {name: lambda build=build: build().sample(7, 3) for name, build in FIELDS.items()} | {
    "coupled levels": _levels,
    "white noise": _white_noise,
    "cellwise": _cellwise,
    "coefficients": lambda: _riesz(scale=3, method=dr.Spectral(3)).from_coefficients([1, -2, 3]),
}
GRIDS = {
    "fbm": lambda: dr.classical.fbm(8, 0.3, seed=7),
    "hosking": lambda: dr.classical.hosking(8, 1.2, seed=7),
    "fbs": lambda: dr.classical.fbs((3, 3), 0.3, seed=7),
    "sheet": lambda: dr.classical.sheet((3, 3), (0.3, 0.6), seed=7),
}


def values(name):
    """A pinned sample, in an order that no partition changes."""
    with warnings.catch_warnings(action="ignore"):  # These meshes are far too coarse.
        return (GRIDS[name]() if name in GRIDS else by_position(SAMPLES[name]())).ravel()


if __name__ == "__main__":
    sections = {
        "names": {name: parameters(item) for name, item in public_objects().items()},
        "flags": flags(),
        "samples": {n: [float(f"{x:.10g}") for x in values(n)] for n in (*SAMPLES, *GRIDS)},
    }
    texts = (
        f'"{title}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in rows.items())
        for title, rows in sections.items()
    )
    print("{" + "\n},\n".join(texts) + "\n}}")
