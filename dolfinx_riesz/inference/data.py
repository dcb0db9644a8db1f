"""The observations of a fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.arrays import as_observed
from dolfinx_riesz._runtime.collective import bulky, collective, on_root
from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.sites import sites_on_root
from dolfinx_riesz.fields.observations import check_observations
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.trend import check_trend, unsettled_message
from dolfinx_riesz.geometry.points import as_points, name_rows, require_found
from dolfinx_riesz.inference.family import Family
from dolfinx_riesz.kriging.trend import span_of


class Data:
    """Checked observations, equal on all ranks. Construction is collective, and nothing else is.

    Attributes:
        x, sites: The points.
        values, seen: A column for each replicate, as given.
        residuals: The values less the given mean.
        noise: The given deviation of each point's errors, or None.
        scale: The given sigma or scale at each point, or 1.
        mean, functions: The given mean and the trend's functions, as they were at this time.
        trend: The value of each function at each point.
        spacing: The median distance to the nearest other point.
        roughness: Half the mean squared difference of such neighbours, without the trend.
    """

    def __init__(self, family: Family, points: Any, values: Any, noise: Any, trend: Any) -> None:
        mesh, comm = family.V.mesh, family.comm
        x = as_points(mesh, points)
        with collective(comm):
            values = _columns(values, len(x))
        found = check_observations(
            family.V, values.shape[1], x, values, 0.0 if noise is None else noise
        )
        self.x, self.values, self.seen = found.supports.x, found.values, found.seen
        if np.any(found.error_std != found.error_std[:, :1]):
            raise ValueError(
                "Replicates share their noise. Give one number, or one for each point."
            )
        self.noise = None if noise is None else found.error_std[:, 0]
        self.sites = sites_on_root(comm, self.x)
        require_found(mesh, self.x, comm.bcast(self.sites.inside(mesh)), "points")

        def at_points(profile: Profile) -> np.ndarray:
            return np.broadcast_to(bulky(comm).bcast(profile.at(self.sites))[0], len(x))

        amplitude = family.fixed.get(family.amplitude, 1.0)
        self.scale = at_points(Profile(family.space, family.amplitude, amplitude, family.V, 0))
        self.mean = Profile(family.space, "mean", family.fixed.get("mean", 0.0), family.V)
        self.residuals = self.seen * (self.values - at_points(self.mean)[:, None])
        self.functions = check_trend(Output(family.V), trend)
        shapes = [at_points(profile) for profile in self.functions]
        self.trend = np.reshape(shapes, (len(shapes), len(x))).T
        self.spacing, self.roughness = on_root(comm, self._neighbours)

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The points and the replicates of each pattern of masks."""
        replicates: dict[bytes, list[int]] = {}
        for column, seen in enumerate(self.seen.T):
            if seen.any():
                replicates.setdefault(seen.tobytes(), []).append(column)
        for columns in replicates.values():
            yield np.flatnonzero(self.seen[:, columns[0]]), np.array(columns)

    def _neighbours(self) -> tuple[float, float]:
        from scipy.spatial import KDTree

        for j in span_of(self.trend, self.x[:, :0]).dropped[:1]:
            raise ValueError(unsettled_message(f"trend[{j}]"))
        distances, differences = [np.empty(0)], [np.empty(0)]
        for rows, columns in self.groups():
            self._refuse_exact_repeats(rows)
            rows = rows[np.unique(self.x[rows], axis=0, return_index=True)[1]]
            if len(rows) > 1:
                gaps, near = (a[:, 1] for a in KDTree(self.x[rows]).query(self.x[rows], 2))
                y, places = self.residuals[np.ix_(rows, columns)], np.zeros(len(rows), int)
                span = span_of(self.trend[rows], np.ones((len(rows), 1)))
                axes = span.centred(self.trend[rows], places) @ span.mixing
                y = y - axes @ (axes.T @ (y - y.mean(axis=0)))
                distances.append(gaps)
                differences.append((y - y[near]).ravel())
        if len(gaps := np.concatenate(distances)) < 3:
            raise ValueError("A fit needs observations at three or more distinct points.")
        roughness = np.mean(np.concatenate(differences) ** 2) / 2
        if not roughness > (1e-13 * np.abs(self.residuals).max()) ** 2:
            raise ValueError(
                "The values are constant, or follow the trend exactly, which leaves nothing to fit."
            )
        return float(np.median(gaps)), float(roughness)

    def _refuse_exact_repeats(self, rows: np.ndarray) -> None:
        if self.noise is not None:
            rows = rows[self.noise[rows] == 0]
            _, which, counts = np.unique(
                self.x[rows], axis=0, return_inverse=True, return_counts=True
            )
            if len(repeats := rows[counts[which.ravel()] > 1]):
                raise ValueError(
                    f"The observations in {name_rows(repeats)} repeat a point, which has no "
                    "likelihood without noise. Leave noise out to estimate it, or drop some."
                )


def _columns(values: Any, count: int) -> np.ndarray:
    """A column for each replicate. A row for each is taken too, where the shape tells."""
    y, seen = as_observed("values", values)
    table = np.ma.masked_array(y, ~seen)
    table = table.T if table.ndim == 2 and len(table) != count else table
    if table.ndim not in (1, 2) or len(table) != count or (count and not table.size):
        raise ValueError(
            f"values has shape {y.shape}. Give one value for each of {count} points, or a row of "
            "replicates for each."
        )
    return table[:, None] if table.ndim == 1 else table
