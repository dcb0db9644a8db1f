"""Observations of a random function, as rows of a matrix and a basis of unknown factors."""

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, on_root, total, warn
from dolfinx_riesz.discretization.sites import Sites, sites_on_root
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.observations import PointData, read_points
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.fields.trend import Trend
from dolfinx_riesz.kriging.conditioned import Design
from dolfinx_riesz.kriging.trend import span_of
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.octaves import OctaveMap

_MOST_IN_COMMON = 1e10


class Survey:
    """A row for each value that was seen. Collective throughout; arrays are equal on all ranks.

    Args:
        function: What was observed.
        data: The observations.
        unknown_mean: Whether there are unknown constants everywhere or nowhere; with None, only
            the law's floating constants.
        trend: Further functions with unknown factors.

    Attributes:
        function: The same, but joint unless its copies can share their kriging.
        design: The rows. Its basis has the constants first.
        constants: How many there are.
        numbers: The point of each row.
        values, mean: A column for each copy.
    """

    def __init__(
        self, function: RandomFunction, data: PointData, unknown_mean: bool | None, trend: Trend
    ) -> None:
        alike = all(np.all(x == x[:, :1]) for x in (data.seen, data.error_std))
        alike = alike and all(f.components == 1 for f in trend)
        self.function = function = function if alike else function.joint()
        self._unknown_mean, self._trend, comm = unknown_mean, trend, function.source.comm
        _warn_of_remote_origins(function.source)
        seen = data.seen.T[: function.components]
        rows, self._components = np.flatnonzero(seen), np.flatnonzero(seen.any(axis=1))
        self.numbers = rows % len(data.points)

        sites = sites_on_root(comm, data.points)
        at = read_points(function, data.points, sites=sites)
        labels, mean, functions = bulky(comm).bcast(
            (self._labels(at), at.mean, self._trend_values(sites, at))
        )
        labels, functions = labels[rows], functions[rows]
        self._constants = np.unique(labels[labels >= 0])
        self.constants, places = len(self._constants), self._places(labels)
        self._span = span = on_root(comm, lambda: span_of(functions, places))
        basis = np.c_[
            labels[:, None] == self._constants, span.centred(functions, places) @ span.mixing
        ]
        self.values, self.mean, error_std = (
            x.reshape(function.copies, -1).T[rows] for x in (data.values.T, mean, data.error_std.T)
        )
        P = at.matrix.take(rows[: at.matrix.rows])  # Only rank 0 has any.
        self.design = Design(P, data.points[self.numbers], error_std[:, 0], basis)

    def basis(self, sites: Sites, reading: Reading) -> SparseMap:
        """From the factors, which rank 0 holds, to the rows of the function's reading."""
        places, count = self._places(self._labels(reading)), self.design.basis.shape[1]
        mixed = self._span.centred(self._trend_values(sites, reading), places) @ self._span.mixing
        columns = np.c_[places, np.broadcast_to(np.arange(self.constants, count), mixed.shape)]
        held = count * (sites.comm.rank == 0)
        return SparseMap.of_rows(sites.comm, columns, np.c_[places >= 0, mixed], held)

    def require_settled(self, sites: Sites, reading: Reading) -> None:
        """Raise if a function of the trend is redundant at the observations, but not at `sites`."""
        if not len(self._span.dropped):
            return
        labels, functions = self._labels(reading), self._trend_values(sites, reading)
        places, idle = self._places(labels), self._span.idle
        roundoff = 1e-9 * abs(functions) @ abs(idle)
        left = np.abs(self._span.centred(functions, places) @ idle) - roundoff
        informed = (places >= 0) | (labels < 0)  # A part without observations has no constant.
        unsettled = total(sites.comm, np.sum(left[informed] > 0, axis=0)) > 0
        for j in self._span.dropped[unsettled][:1]:
            raise ValueError(unsettled_message(j % len(self._trend)))

    def _labels(self, reading: Reading) -> np.ndarray:
        """The unknown constant of each row, or -1."""
        floating, count = reading.floating, self.function.components
        if self._unknown_mean is None:
            return floating
        if not self._unknown_mean:
            return np.full(len(floating), -1)
        # What does not float shares one constant for each component.
        rest = np.where(
            reading.inside, self.function.floating_count + np.arange(count)[:, None], -1
        )
        return np.where(floating < 0, rest.ravel(), floating)

    def _places(self, labels: np.ndarray) -> np.ndarray:
        return np.where(np.isin(labels, self._constants), self._constants.searchsorted(labels), -1)

    def _trend_values(self, sites: Sites, reading: Reading) -> np.ndarray:
        """The trend at the reading's rows: a column for each observed component and function."""
        count, observed = self.function.components, self._components
        functions = np.zeros((count, sites.count, len(observed), len(self._trend)))
        for k, profile in enumerate(self._trend):
            values = np.broadcast_to(profile.at(sites) * reading.inside, functions.shape[:2])
            functions[observed, :, np.arange(len(observed)), k] = values[observed]
        return functions.reshape(count * sites.count, len(observed) * len(self._trend))


def unsettled_message(number: int) -> str:
    """For a function of the trend that the observations cannot tell from the others."""
    return (
        f"The observations cannot settle the factor of trend[{number}]: at their points it is 0, "
        "or a combination of the earlier functions and the unknown mean. Drop it, or observe "
        "where it differs."
    )


def _warn_of_remote_origins(source: RandomMap) -> None:
    """Kriging takes differences of covariances, so it needs their last digits. Collective."""
    for leaf in dict.fromkeys(source.leaves()):
        if isinstance(leaf, OctaveMap) and (ratio := leaf.common_variance()) > _MOST_IN_COMMON:
            warn(
                source.comm,
                f"The Brownian field's origin is so far away that its variance is {ratio:.0e} "
                "times that between neighbouring points, which roundoff can then hide from the "
                "observations. Give FreeSpaceField an origin near the mesh. With "
                "unknown_mean=True that changes nothing else.",
            )
