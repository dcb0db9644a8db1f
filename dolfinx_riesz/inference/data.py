"""The observations of a fit."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_riesz._runtime.arrays import as_observed
from dolfinx_riesz._runtime.collective import bulky, collective, on_root
from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.sites import sites_on_root
from dolfinx_riesz.fields.observing.functionals import Functionals, check_supports
from dolfinx_riesz.fields.observing.intake import check_observations
from dolfinx_riesz.fields.observing.trend import check_trend, require_settled, unsettled_message
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.geometry.points import name_rows, require_found
from dolfinx_riesz.kriging.bounds import Bounds
from dolfinx_riesz.kriging.trend import span_of
from dolfinx_riesz.laws.parameters import Parametrization

_BEYOND_A_BOUND = 0.5  # deviations of the values, at which a first guess puts a censored one


class Data:
    """Checked observations, equal on all ranks. Construction is collective, and nothing else is.

    Args:
        law: The law that is fitted.
        points, values, noise, trend: As for `fit`.
        **more: Its `covariates`, `lower` and `upper`.

    Attributes:
        observed: The observations as they were given, with a column for each replicate.
        points, weights: The latter take values at the former to the observations, unless None.
        x: Where each observation lies.
        values, seen: A column for each replicate.
        residuals: The values less the given mean.
        censored: Which observations are bounds, or None if none is.
        estimates_errors: Whether the errors' variance is left to estimate.
        error_variances: The given ones, or else zeros.
        amplitudes: For each scale, the given sigma or scale at the points, or else ones.
        mean, functions: The given mean and the trend's functions, as they were at this time.
        trend: A column for each such function, and then for each covariate.
        names: Of those columns.
    """

    def __init__(
        self, law: Parametrization, points: Any, values: Any, noise: Any, trend: Any, **more: Any
    ) -> None:
        mesh, comm = law.V.mesh, law.comm
        supports = check_supports(mesh, (), points)
        with collective(comm):
            if supports.forms:
                raise TypeError(
                    "fit takes no Functionals from forms, which see the field only as one mesh has "
                    "it. Give Functionals.from_points, with quadrature points and weights."
                )
            values = _columns(values, len(supports.sizes))
        self.observed = found = check_observations(
            law.V, values.shape[1], points, values, 0.0 if noise is None else noise, **more
        )
        self.points, self.x = found.supports.x, found.supports.centres
        self.weights = None if found.supports.plain else found.supports.weights
        self.values, self.seen = found.values, found.seen
        self.estimates_errors, self.error_variances = noise is None, found.error_std[:, 0] ** 2
        self.censored = found.censored[:, 0] if found.censored.any() else None
        self._groups = list(_groups(self.seen))
        on_root(comm, self._check_errors_and_bounds)
        sites = sites_on_root(comm, self.points)
        require_found(mesh, self.points, comm.bcast(sites.inside(mesh)), "points")

        def at_points(profile: Profile) -> np.ndarray:
            return np.broadcast_to(bulky(comm).bcast(profile.at(sites))[0], len(self.points))

        self.amplitudes = [
            at_points(Profile(law.space, name + scale.suffix, scale.given.get(name, 1.0), law.V, 0))
            for scale in law.scales
            for name in [scale.amplitude]
        ]
        self.mean = Profile(law.space, "mean", law.fixed.get("mean", 0.0), law.V)
        self._mean = found.supports.weights @ at_points(self.mean)
        self.residuals = self.seen * (self.values - self._mean[:, None])
        output = Output(law.V)
        self.functions = check_trend(output, trend)
        columns = [found.supports.weights @ at_points(profile) for profile in self.functions]
        self.trend = np.column_stack([*columns, found.covariates]) * self.seen.any(axis=1)[:, None]
        self.names = [f"trend[{k}]" for k in range(len(columns))]
        self.names += [f"covariates[:, {k}]" for k in range(found.covariates.shape[1])]
        self._require_settled(output)

    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and the replicates of each pattern of masks."""
        return self._groups

    def detrended(self, rows: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """Some residuals less their least-squares fit by the trend, and at points by a constant."""
        constant = np.ones((len(rows), int(self.weights is None)))
        axes = span_of(self.trend[rows], constant).basis(self.trend[rows], constant)
        y = self.residuals[np.ix_(rows, replicates)]
        y = y - constant @ (constant.T @ y) / len(rows)
        return y - axes @ (axes.T @ y)

    def bounds_among(self, rows: np.ndarray, offsets: np.ndarray) -> Bounds:
        """Those of the censored ones among some rows, on the residuals less `offsets`."""
        assert self.censored is not None
        places = np.flatnonzero(self.censored[rows])
        centre = (self._mean + offsets)[rows[places]]
        lower, upper = (x[rows[places], 0] for x in (self.observed.lower, self.observed.upper))
        return Bounds(places, lower - centre, upper - centre)

    def without_bounds(self, shifts: np.ndarray, variances: np.ndarray) -> "Data":
        """With values in their place, which lie `shifts` from them and have further errors."""
        result = copy.copy(self)
        result.censored, result.residuals = None, self.residuals + shifts[:, None]
        result.error_variances = self.error_variances + variances
        return result

    def with_guessed_values(self) -> "Data":
        """With a rough value in the place of each bound, as will do for a start."""
        if self.censored is None:
            return self
        lower, upper = self.observed.lower[:, 0], self.observed.upper[:, 0]
        spread = self.residuals[self.seen].std() or 1.0
        depths = self.censored * np.minimum(_BEYOND_A_BOUND * spread, (upper - lower) / 2)
        return self.without_bounds(np.where(np.isfinite(upper), -depths, depths), depths**2 / 3)

    def arguments(self) -> dict[str, Any]:
        """For `Field.condition`, without the noise."""
        found = self.observed
        points: Any = self.points
        if self.weights is not None:
            points = Functionals.from_points(self.points, self.weights)
        result: dict[str, Any] = {
            "points": points,
            "values": np.ma.masked_array(self.values, ~self.seen),
        }
        result |= {"trend": self.functions, "lower": found.lower, "upper": found.upper}
        return result | {"covariates": found.covariates if found.covariates.size else None}

    def _check_errors_and_bounds(self) -> None:
        std = self.observed.error_std
        if np.any(std != std[:, :1]):
            raise ValueError(
                "Replicates share their noise. Give one number, or one for each point."
            )
        if self.censored is not None and self.seen.shape[1] > 1:
            raise ValueError(
                "fit takes lower and upper for one field, and not for replicates. Fit each "
                "replicate by itself."
            )
        if self.estimates_errors or self.weights is not None:
            return
        for rows, _ in self.groups():
            rows = rows[(std[rows, 0] == 0) & ~self.observed.censored[rows, 0]]
            _, which, counts = np.unique(
                self.x[rows], axis=0, return_inverse=True, return_counts=True
            )
            if len(repeats := rows[counts[which.ravel()] > 1]):
                raise ValueError(
                    f"The observations in {name_rows(repeats)} repeat a point, which has no "
                    "likelihood without noise. Leave noise out to estimate it, or drop some."
                )

    def _require_settled(self, output: Output) -> None:
        comm, used = output.V.mesh.comm, self.seen.any(axis=1)
        scaled = (self.trend / self.observed.supports.sizes[:, None])[used]
        span = on_root(comm, lambda: span_of(scaled, scaled[:, :0]))
        for j in span.dropped[:1]:
            raise ValueError(unsettled_message(self.names[j]))
        on_mesh = np.empty((output.sites.count, len(self.functions)))
        for k, profile in enumerate(self.functions):
            on_mesh[:, k] = profile.at(output.sites)[0]
        require_settled(comm, span, len(scaled), on_mesh, np.full(len(on_mesh), -1), self.names)


def _groups(seen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    replicates: dict[bytes, list[int]] = {}
    for column, rows in enumerate(seen.T):
        if rows.any():
            replicates.setdefault(rows.tobytes(), []).append(column)
    for columns in replicates.values():
        yield np.flatnonzero(seen[:, columns[0]]), np.array(columns)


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
