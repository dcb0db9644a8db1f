"""Fields and distances on the upper Great Lakes, where a straight line often crosses land."""

from functools import cache
from pathlib import Path

import numpy as np
from dolfinx import fem

import dolfinx_riesz as dr
from dolfinx_riesz.diagnostics import plot
from dolfinx_riesz.io import mesh_outline

from .common import COMM, Run, largest, mark, panels, span

OUTLINE = Path(__file__).resolve().parents[1] / "data" / "upper_great_lakes.geojson"
HURST = 0.25
# Longitude and latitude. The first two are close, but on either side of a peninsula.
PLACES = {"Michigan": (-86.5, 45.3), "Superior": (-86.6, 46.9), "Huron": (-82.4, 44.6)}
SIZE = (5.6, 4.6)


@cache
def lake(quick: bool) -> tuple[fem.FunctionSpace, dict[str, np.ndarray]]:
    """Linear elements on the lakes, in kilometres, and the node nearest to each place."""
    domain = mesh_outline(OUTLINE, COMM, cell_size=20 if quick else 5, simplify=True)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    return V, {name: nearest_node(V, domain.project(place)) for name, place in PLACES.items()}


def nearest_node(V: fem.FunctionSpace, point: np.ndarray) -> np.ndarray:
    """The coordinates of the node nearest to a point. Collective."""
    x = V.mesh.geometry.x[:, :2]
    x = np.concatenate(COMM.allgather(x[np.argsort(np.hypot(*(x - point).T))[:1]]))
    return x[np.argmin(np.hypot(*(x - point).T))]


def at_places(function: fem.Function, places: dict[str, np.ndarray]) -> dict[str, float]:
    """The values of a Function at the given nodes. Collective."""
    x = function.function_space.tabulate_dof_coordinates()[:, :2]
    return {
        name: span(function.x.array[np.hypot(*(x - point).T) < 1e-6])[0]
        for name, point in places.items()
    }


def covariance_geometry(run: Run) -> dict:
    """The Euclidean surface's covariance crosses land; the Riesz field's does not."""
    V, places = lake(run.quick)
    point, origin = places["Michigan"], places["Huron"]

    def power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.linalg.norm(a - b, axis=-1) ** (2 * HURST)

    surface, x = fem.Function(V), V.tabulate_dof_coordinates()[:, :2]
    surface.x.array[:] = (power(x, origin) + power(point, origin) - power(x, point)) / 2
    with dr.RieszField(V, HURST, origin=origin) as field:
        functions = {"Fractional Brownian surface": surface, "Riesz field": field.covariance(point)}
    figure, axes = panels(2, size=SIZE)
    for ax, (name, function) in zip(axes, functions.items(), strict=True):
        plot(function, ax=ax, title=name)
        mark(ax, point)
        mark(ax, origin, "o")
    figure.suptitle("Covariance with the cross. Both fields are zero at the dot.")
    run.save(figure)
    return {name: at_places(function, places) for name, function in functions.items()}


def paths(run: Run) -> dict:
    """Shortest paths and distances through the water."""
    V, places = lake(run.quick)
    start = places["Michigan"]
    distance = dr.geodesic_distance(V, start)
    figure, (left, right) = panels(2, size=SIZE)
    plot(fem.Function(V), ax=left, title="Shortest paths", cmap="Blues", colorbar=False)
    plot(distance, ax=right, title="Distance (km)")
    lower, upper = np.transpose([span(column) for column in V.mesh.geometry.x.T[:2]])
    targets = np.random.default_rng(run.seed).uniform(lower, upper, (3 if run.quick else 40, 2))
    for target in targets:
        line = dr.shortest_path(V, start, nearest_node(V, target))
        left.plot(*line.T, "k.-", linewidth=0.6, markevery=[-1])
    mark(left, start)
    mark(right, start)
    run.save(figure)
    line = dr.shortest_path(V, start, places["Superior"])
    return {
        "to_superior": {
            "straight": float(np.linalg.norm(places["Superior"] - start)),
            "distance": at_places(distance, places)["Superior"],
            "path_length": float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum()),
        }
    }


def kernel_field(run: Run) -> dict:
    """The kernel field: a sample, where its variance comes from, and its correlation."""
    V, places = lake(run.quick)
    point = places["Michigan"]
    with dr.KernelField(V, HURST) as field:
        X, variance = field.sample(run.seed), field.variance()
        shares, correlation = field.variance_contributions(point), field.covariance(point)
    at_point = at_places(variance, places)["Michigan"]
    correlation.x.array[:] /= np.sqrt(variance.x.array * at_point)
    owned = shares.function_space.dofmap.index_map.size_local
    contributed = COMM.allreduce(float(shares.x.array[:owned].real.sum()))
    shares.x.array[:] = np.log10(shares.x.array / at_point)

    figure, axes = panels(3, size=SIZE)
    peak = largest(X.x.array)
    plot(X, ax=axes[0], title=f"Sample, H = {HURST}", cmap="BrBG", limits=(-peak, peak))
    plot(shares, ax=axes[1], title="log₁₀ of each cell's share of the variance")
    plot(correlation, ax=axes[2], title="Correlation", limits=(0, 1))
    for ax in axes[1:]:
        mark(ax, point, "+")
    run.save(figure)
    return {
        "variance": at_point,
        "sum_of_contributions": contributed,
        "correlation": at_places(correlation, places),
        "correlation_range": span(correlation.x.array),
    }
