"""What a release promises: its public names, their signatures, and the samples of its seeds.

`record.py` saves these for a release, and `test_release.py` holds later code to them. So add
entries, but change none that a release has recorded.
"""

import inspect
import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from helpers import by_position, lagrange, sphere, square
from scipy import stats

import dolfinx_riesz as dr
from dolfinx_riesz.cli.arguments import build_parser
from dolfinx_riesz.cli.main import main

POINTS, VALUES = [(0.3, 0.2), (0.7, 0.55), (0.1, 0.9)], [1.0, -0.5, 0.25]
TIGHT, DG0 = dr.CIM(1e-9), ("DG", 0)
SURVEY = np.array([(0.05 + i * 0.618 % 0.9, 0.04 + i * 0.04) for i in range(24)])
SURVEYED = (
    2 + np.sin(4 * SURVEY[:, 0]) * np.cos(3 * SURVEY[:, 1]) + 0.2 * np.sin(np.arange(24) ** 2)
)
PLANE = [1, lambda x: x[0], lambda x: x[1]]
SUBMODULES = "classical", "diagnostics", "io"
INTERNAL = {"members", "aliases"}  # of `io.Domain`, as its docstring says


def is_public(name):
    return not name.startswith("_") and name not in INTERNAL


def public_objects():
    """Each exported object, and each public member of an exported class, by its dotted name."""
    found = {"cli.main.main": main}
    for prefix, module in {"": dr, **{f"{n}.": getattr(dr, n) for n in SUBMODULES}}.items():
        for name in module.__all__:
            found[prefix + name] = item = getattr(module, name)
            for base in getattr(item, "__mro__", ()):
                if base.__module__.startswith("dolfinx_riesz"):
                    for member in (*vars(base), *inspect.get_annotations(base)):
                        if is_public(member):
                            found[f"{prefix}{name}.{member}"] = getattr(item, member, None)
    return found


def parameters(item):
    """[name, kind, default] for each parameter; None for what users do not call."""
    if not callable(item) or item in (dr.Field, dr.Fit, dr.ConvergenceError):
        return None
    listed = inspect.signature(item).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).split(" at 0x")[0]]
        for p in listed
        if is_public(p.name)
    ]


def flags():
    """The flags of each subcommand, and each choice of a flag as `--flag=choice`."""
    found = {}
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        actions = parser._option_string_actions
        choices = [f"{flag}={c}" for flag, action in actions.items() for c in action.choices or ()]
        found[command] = sorted([*actions, *choices])
    return found


def members():
    """The public attributes or keys of what public calls return, which no class may show."""
    with warnings.catch_warnings(action="ignore"):
        riesz, matern, fit = _riesz(), _matern(), _fit()
        kernel = dr.KernelField(riesz.function_space, 0.4)
        conditioned = matern.condition(POINTS, VALUES, noise=0.2)
        returned = {
            "RieszField()": riesz,
            "MaternField()": matern,
            "KernelField()": kernel,
            "Field.condition()": conditioned,
            "Field.variance()": riesz.variance(),
            "Field.predict()": conditioned.predict(POINTS),
            "Field.log_likelihood()": matern.log_likelihood(POINTS, VALUES, noise=0.2),
            "Field.info(), CIM": riesz.info(),
            "Field.info(), Spectral": _riesz(method=dr.Spectral(3)).info(),
            "Field.info(), kernel": kernel.info(),
            "Field.info(), conditioned": conditioned.info(),
            "Field.info(), combined": dr.combine(_two_laws()).info(),
            "Statistics()": dr.Statistics(riesz.function_space),
            "fit()": fit,
            "fit().parameters": fit.parameters,
            "fit().log_likelihood": fit.log_likelihood,
            "fit().leave_one_out()": fit.leave_one_out(),
        }
    return {call: sorted(_own_names(item)) for call, item in returned.items()}


def _own_names(item):
    if isinstance(item, dict):
        return set(item)
    if isinstance(item, fem.Function):
        inherited = dir(fem.Function(item.function_space))
    else:
        inherited = next((dir(base) for base in (tuple, float) if isinstance(item, base)), [])
    return {name for name in dir(item) if is_public(name) and name not in inherited}


def _levels(level=0, **options):
    fields = [dr.MaternField(lagrange(square(n)), 1, 0.8, method=TIGHT, **options) for n in (2, 4)]
    return dr.CoupledLevels(fields).sample(7, 3)[level]


def _riesz_levels():
    fields = [dr.RieszField(lagrange(square(n)), 0.3, method=TIGHT) for n in (2, 4)]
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


def _cells_of(field):
    return fem.functionspace(field.function_space.mesh, DG0)


def _on_cells():
    field = _matern(sigma=lambda x: 1 + x[0])
    return field.on(_cells_of(field))


def _with_left_wall(condition, **options):
    V = lagrange(square(4))
    left = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], 0))
    return dr.MaternField(V, 1, 0.6, bcs=[condition(left)], method=TIGHT, **options)


def _two_laws():
    V = lagrange(square(4))
    return dr.MaternField(V, 1, 0.6, mean=1, method=TIGHT), dr.RieszField(V, 0.3, method=TIGHT)


def _piecewise():
    matern, riesz = _two_laws()
    domain = matern.function_space.mesh
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] > -1)
    quarters = (4 * mesh.compute_midpoints(domain, 2, cells)[:, 0]).astype(np.int32)
    tags = mesh.meshtags(domain, 2, cells, quarters)
    return dr.piecewise(_cells_of(matern), tags, {0: matern, 1: riesz, 2: -2.0, 3: matern})


def _fit():
    """With every parameter given, since a later search may find better ones."""
    given = {"nu": 1.5, "correlation_range": 0.8, "sigma": 0.5, "noise": 0.2, "walls": "open"}
    V = lagrange(square(4))
    return dr.fit(dr.MaternField, V, SURVEY, SURVEYED, method=TIGHT, progress=False, **given)


def _lognormal():
    X = _matern(sigma=2).sample(7, 3)
    result = fem.Function(fem.functionspace(X.function_space.mesh, DG0))
    centre = np.array([[1 / 3, 1 / 3]])
    result.interpolate(fem.Expression(dr.lognormal(X, 3, 1.5, sigma=2), centre))
    return result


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
    "riesz, periodic": lambda: _riesz(bcs=[dr.Periodic((1, 0)), dr.Periodic((0, 1))]),
    "riesz, quadratic": lambda: dr.RieszField(lagrange(square(2), 2), 1.2, method=TIGHT),
    "kernel, euclidean": lambda: dr.KernelField(lagrange(square(4)), 0.4, metric="euclidean"),
    "walls, robin": lambda: _matern(walls="robin"),
    "walls, reflecting": lambda: _matern(walls="reflecting", sigma=2),
    "walls, open": lambda: _matern(walls="open", sigma=2),
    "walls, open with grain": lambda: _matern(
        walls="open", diffusion=dr.anisotropy((2, 1), angle=0.4)
    ),
    "walls, dirichlet and neumann": lambda: _with_left_wall(dr.Dirichlet),
    "walls, dirichlet and robin": lambda: _with_left_wall(dr.Dirichlet, walls="robin"),
    "walls, given robin": lambda: _with_left_wall(lambda left: dr.Robin(2.0, left)),
    "walls, periodic and robin": lambda: _matern(bcs=[dr.Periodic((1, 0))], walls="robin"),
    "on cells": _on_cells,
    "on cells, pointwise": lambda: _on_cells().normalized(pointwise=True),
    "on another mesh": lambda: _matern().on(lagrange(square(3))),
    "conditioned, exactly": lambda: _matern().condition(POINTS, VALUES),
    "conditioned, trend": lambda: _matern().condition(SURVEY, SURVEYED, noise=0.2, trend=PLANE),
    "combined": lambda: dr.combine(_two_laws(), [0.6, 0.8]),
    "combined, two components": lambda: dr.combine(_two_laws(), [(1, -0.6), (0, 0.8)]),
    "piecewise": _piecewise,
    "fit, prior": lambda: _fit().prior,
    "fit, posterior": lambda: _fit().posterior,
}
SAMPLES = {name: lambda build=build: build().sample(7, 3) for name, build in FIELDS.items()} | {
    "coupled levels": _levels,
    "white noise": _white_noise,
    "cellwise": _cellwise,
    "coefficients": lambda: _riesz(scale=3, method=dr.Spectral(3)).from_coefficients([1, -2, 3]),
    "coupled levels, fine": lambda: _levels(1),
    "coupled levels, open": lambda: _levels(walls="open"),
    "coupled levels, riesz": _riesz_levels,
    "lognormal": _lognormal,
    "marginal": lambda: dr.marginal(_matern().sample(7, 3), stats.beta(2, 3, loc=24, scale=12)),
    "phases": lambda: dr.phases(_matern().sample(7, 3), [0.2, 0.5, 0.3], [1, 10, 100]),
}
ARRAYS = {
    "fbm": lambda: dr.classical.fbm(8, 0.3, seed=7),
    "hosking": lambda: dr.classical.hosking(8, 1.2, seed=7),
    "fbs": lambda: dr.classical.fbs((3, 3), 0.3, seed=7),
    "sheet": lambda: dr.classical.sheet((3, 3), (0.3, 0.6), seed=7),
    "fgn": lambda: dr.classical.fgn(8, 0.7, seed=7),
    "prediction": lambda: np.array(
        _matern().condition(POINTS, VALUES, noise=0.2).predict(SURVEY[:4])
    ),
}


def values(name):
    """A pinned sample, in an order that no partition changes."""
    with warnings.catch_warnings(action="ignore"):  # These meshes are far too coarse.
        return (ARRAYS[name]() if name in ARRAYS else by_position(SAMPLES[name]())).ravel()
