"""Fits of real and simulated surveys. Tables have a header, and x and y as their first columns.

    python benchmarks/surveys.py known S100.csv ELEVATION.csv MEUSE.csv
    python benchmarks/surveys.py speed MEUSE.csv PYTHON_WITH_GPBOOST
    python benchmarks/surveys.py shore VALUES.csv OUTLINE.csv
    python benchmarks/surveys.py coverage
    python benchmarks/surveys.py intervals
    python benchmarks/surveys.py cost {open,robin,riesz} COUNT...

s100 and elevation are data of the R package geoR, and meuse is one of sp. `shore` takes positive
values and an outline in degrees, such as aral and aral.bnd of gamair.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import shapely
from common import COMM, SHORE, timed
from dolfinx import fem, mesh
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr
from dolfinx_riesz.inference import result as results

PLANE = 1, lambda x: x[0], lambda x: x[1]
# The data, the trend and ν if it is fixed; then the log-likelihood, ν, σ², 1/κ and noise². The
# first three are geoR's published fits, and the others come from a dense computation.
KNOWN = [
    ("s100", (1,), 0.5, (-83.570, 0.5, 0.7517, 0.1827, 0)),
    ("elevation", (1,), 1.5, (-242.10, 1.5, 3510, 1.198, 48.1)),
    ("elevation", PLANE, 1.5, (-240.08, 1.5, 1693, 0.806, 34.9)),
    ("meuse", (1,), 0.5, (-99.129, 0.5, 1.850, 2145, 0.0347)),
    ("meuse", (1,), None, (-97.305, 1.193, 1.611, 594.7, 0.0886)),
]


def row(*cells):
    """Of a table."""
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(path):
    """Points and values; of the Meuse data, the logarithm of zinc."""
    data = np.genfromtxt(path, delimiter=",", names=True)
    values = np.log(data["zinc"]) if "zinc" in data.dtype.names else data[data.dtype.names[2]]
    return np.c_[data["x"], data["y"]], values


def open_fit(x, y, **options):
    """From points to a fit, on a rectangle of about 10,000 nodes round them."""
    sides = np.ptp(x, axis=0)
    counts = np.ceil(100 * sides / np.sqrt(sides.prod())).astype(int)
    domain = mesh.create_rectangle(COMM, [x.min(axis=0), x.max(axis=0)], counts)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return dr.fit(dr.MaternField, V, x, y, walls="open", progress=False, **options)


def known(s100, elevation, meuse):
    """The fits that others have found."""
    paths = {"s100": s100, "elevation": elevation, "meuse": meuse}
    row(
        "Data",
        "Terms of the trend",
        "ν",
        "Our log-likelihood",
        "Reference log-likelihood",
        "Largest difference from a reference parameter, in standard errors",
    )
    for name, trend, given, (value, nu, variance, length, nugget) in KNOWN:
        fit = open_fit(*table(paths[name]), trend=trend, nu=given)
        theirs = {"nu": nu, "sigma": variance**0.5, "noise": nugget**0.5}
        theirs["correlation_range"] = (8 * nu) ** 0.5 * length
        miss = max(abs(fit.parameters[k] - theirs[k]) / e for k, e in fit.standard_errors.items())
        found = f"{fit.parameters['nu']:.3f}", f"{fit.log_likelihood:.3f}"
        row(name, len(trend), *found, value, f"{miss:.4f}")


def speed(meuse, python, pairs=5):
    """Against GPBoost's exact fit, in alternation. Our side includes the mesh."""
    (x, y), times = table(meuse), []
    command = python, Path(__file__).with_name("peers.py"), "gpboost"
    for _ in range(pairs):
        fit, fitting = timed(lambda: open_fit(x, y))
        building = timed(lambda fit=fit: fit.posterior)[1]
        arguments = json.dumps({"points": x.tolist(), "values": y.tolist()})
        peer = json.loads(subprocess.check_output([*command, arguments]).splitlines()[-1])
        times.append((fitting, fitting + building, peer["seconds"]))
    row("Log-likelihoods, ours and GPBoost's", f"{fit.log_likelihood:.3f}", f"{peer['value']:.3f}")
    for label, (alone, whole, theirs) in ("first", times[0]), ("median", np.median(times, axis=0)):
        row(
            f"Our fit's time / GPBoost's, {label} run",
            f"{alone / theirs:.2f}",
            f"{alone:.3f} / {theirs:.3f} s",
        )
        row(
            f"The same, with our prior and posterior built, {label} run",
            f"{whole / theirs:.2f}",
            f"{whole:.3f} s",
        )


def shore(values, border, cell_size=1.0):
    """Leave-one-out errors of the values' logarithms, under three laws."""
    outline = dr.io.read_outline(border, COMM, lonlat=True)
    lake = dr.io.mesh_outline(outline, COMM, cell_size=cell_size)
    V, (x, y) = fem.functionspace(lake.mesh, ("Lagrange", 1)), table(values)
    x, y = lake.project(x), np.log(y)
    inside = shapely.contains_xy(outline.polygon, x)
    x, y = x[inside], y[inside]
    near = shapely.distance(outline.polygon.boundary, shapely.points(x)) < 10
    row(f"{len(x)} of {len(inside)} values lie inside, and {near.sum()} within 10 km of the shore")
    row(
        "Law",
        "Parameters",
        "RMSE",
        "RMSE within 10 km of the shore",
        "Log score",
        "Log score, minus that of open walls",
        "Share within 95% intervals",
    )
    scores = []
    for walls in ("open", "reflecting", None):
        law = dr.MaternField if walls else dr.RieszField
        fit = dr.fit(law, V, x, y, progress=False, **{"walls": walls} if walls else {})
        mean, std = fit.leave_one_out()
        z, squares = (y - mean) / std, (y - mean) ** 2
        scores.append(np.log(2 * np.pi * std**2) / 2 + z**2 / 2)
        change = scores[-1] - scores[0]
        row(
            walls or "Riesz",
            ", ".join(f"{name} {value:.3g}" for name, value in fit.parameters.items()),
            *(f"{part.mean() ** 0.5:.4f}" for part in (squares, squares[near])),
            f"{scores[-1].mean():.4f}",
            f"{change.mean():+.4f} ± {change.std() / len(x) ** 0.5:.4f}",
            f"{np.mean(np.abs(z) < 1.96):.3f}",
        )


def coverage(surveys=200, count=150, hurst=0.4, noise=0.2):
    """How often H ± 1.96 standard errors holds the truth. The ranks share the surveys.

    Each has its own points, and a bed from a mesh four times as fine as that of the fit.
    """
    coarse = fine = dr.io.mesh_outline(SHORE, MPI.COMM_SELF, cell_size=12, simplify=True).mesh
    for _ in range(2):
        fine.topology.create_entities(1)
        fine = mesh.refine(fine)[0]
    V, W = (fem.functionspace(domain, ("Lagrange", 1)) for domain in (coarse, fine))
    field, found = dr.RieszField(W, hurst, scale=0.3), []
    cells = fine.geometry.dofmaps[0]
    areas = np.abs(np.linalg.det(np.diff(fine.geometry.x[cells, :2], axis=1)))
    for index in range(COMM.rank, int(surveys), COMM.size):
        rng = np.random.default_rng(index)
        chosen = rng.choice(len(cells), count, p=areas / areas.sum())
        x = np.einsum("pa,pak->pk", rng.dirichlet([1] * 3, count), fine.geometry.x[cells[chosen]])
        y = field.sample(1, index).eval(x, chosen)[:, 0] + noise * rng.standard_normal(count)
        fit = dr.fit(dr.RieszField, V, x, y, progress=False)
        found.append((fit.parameters["hurst"], fit.standard_errors["hurst"], fit.converged))
    H, errors, converged = np.concatenate(COMM.allgather(found)).T
    row(
        "Surveys",
        "Converged",
        "Mean H",
        "Standard deviation of H",
        "Mean standard error",
        "Share with the true H within 1.96 standard errors",
    )
    figures = H.mean(), H.std(), errors.mean(), np.mean(np.abs(H - hurst) < 1.96 * errors)
    row(len(H), int(converged.sum()), *(f"{x:.3f}" for x in figures))


def intervals(surveys=400, count=100, noise=0.2):
    """How often 95% intervals hold the true range and σ. The ranks share the surveys.

    Each has its own points on the unit square, and values from the Bessel form. Half have ν = 0.5
    and half ν = 1.5, which is given.
    """
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 1))
    row(
        "True range",
        "Parameter",
        "`interval`",
        "The summary's parabola",
        "Estimate ± 1.96 standard errors",
    )
    results.PROFILE_LIMIT = 0  # so that the summary is that of a dear likelihood
    for length in (0.3, 0.7):
        truth, held = {"correlation_range": length, "sigma": 1}, []
        for seed in range(COMM.rank, int(surveys), COMM.size):
            rng, nu = np.random.default_rng(seed), (0.5, 1.5)[seed % 2]
            x = rng.uniform(0, 1, (count, 2))
            K = dr.models.Matern(nu, length)(cdist(x, x)) + noise**2 * np.eye(count)
            y = np.linalg.cholesky(K) @ rng.standard_normal(count)
            with warnings.catch_warnings(action="ignore"):
                model = dr.models.Matern(nu, None)
                fit = dr.fit(dr.FreeSpaceField, V, x, y, model=model, progress=False)
            printed = {line.split()[0]: line.split()[3::2] for line in str(fit).splitlines()}
            for name, value in truth.items():
                plain = fit.parameters[name] + np.array([-1.96, 1.96]) * fit.standard_errors[name]
                ends = np.array([fit.interval(name), printed[name], plain], float)
                held.append((ends[:, 0] < value) & (value < ends[:, 1]))
        shares = np.reshape(np.concatenate(COMM.allgather(held)), (-1, 2, 3)).mean(axis=0)
        for name, each in zip(truth, shares, strict=True):
            row(length, name, *(f"{share:.3f}" for share in each))


def cost(law="open", *counts):
    """The processor time of fits of an exponential field, at the limits between two methods."""
    options = {
        "open": {"law": dr.MaternField, "walls": "open"},
        "robin": {"law": dr.MaternField, "nu": 0.5},
        "riesz": {"law": dr.RieszField},
    }[law]
    V = fem.functionspace(mesh.create_unit_square(COMM, 64, 64), ("Lagrange", 1))
    counts, rng = [*map(int, counts)] or [3000, 3001], np.random.default_rng(0)
    x = rng.uniform(0, 1, (max(counts), 2))
    K = np.exp(-cdist(x, x) / 0.15) + 0.2**2 * np.eye(len(x))
    y = np.linalg.cholesky(K) @ rng.standard_normal(len(x))
    row("Values", "Seconds")
    for count in (50, *counts):  # The first compiles.
        began = time.process_time()
        dr.fit(V=V, points=x[:count], values=y[:count], progress=False, **options)
        row(count, f"{time.process_time() - began:.1f}")


if __name__ == "__main__":
    if sys.argv[1:2] not in (
        ["known"],
        ["speed"],
        ["shore"],
        ["coverage"],
        ["intervals"],
        ["cost"],
    ):
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", "noise is at its lower bound")
    globals()[sys.argv[1]](*sys.argv[2:])
