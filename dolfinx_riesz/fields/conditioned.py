"""A random function conditioned on point observations."""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import extremes, on_root, total, warn
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import SparseMap, side_by_side
from dolfinx_riesz.fields.observations import Observations, read_points
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.maps.conditioned import Conditioned
from dolfinx_riesz.maps.kriging import Kriging
from dolfinx_riesz.maps.pinning import measure_levels

_SURPRISING = 6.0  # deviations, which one observation in 500 million reaches by chance


def conditioned(view: View, data: Observations, unknown_mean: bool | None) -> RandomFunction:
    """The view's function given the data. Collective."""
    function = view.function
    if not isinstance(function, Posterior):
        return Posterior(view, data, unknown_mean)
    # Starting again from the prior lets the new data inform constants that the old did not.
    read_points(function.prior, data.points)
    unknown_mean = function.unknown_mean if unknown_mean is None else unknown_mean
    try:
        return Posterior(
            View(function.prior, view.output), function.data.joined(data), unknown_mean
        )
    except ValueError as error:
        earlier = len(function.data.points)
        raise ValueError(f"{error} The {earlier} earlier observations are counted first.") from None


class Posterior(RandomFunction):
    """The prior, read from a conditioned source, plus the constants that the data estimate.

    Args:
        view: The prior.
        data: The observations.
        unknown_mean: Whether there are constants everywhere or nowhere; with None, where the law
            leaves them open.
    """

    def __init__(self, view: View, data: Observations, unknown_mean: bool | None) -> None:
        self.prior, self.data, self.unknown_mean = view.function, data, unknown_mean
        # Copies share their kriging, which they cannot if they were observed at different points.
        alike = np.all(data.seen == data.seen[:, :1])
        prior, comm = view.function if alike else view.function.joint(), view.map.comm
        at = read_points(prior, data.points)
        rows = np.flatnonzero(data.seen.T[: prior.components])
        numbers = rows % len(data.points)
        labels, mean = comm.bcast((self._labels(prior, at), at.mean))
        labels = labels[rows]
        _require_room(comm, prior.source.rows, len(rows))
        self._observed, self._constants = prior, np.unique(labels[labels >= 0])
        P = at.matrix.take(rows[: at.matrix.rows])  # Only rank 0 has any.
        basis = 1.0 * (labels[:, None] == self._constants)
        source = Conditioned(prior.source, P, data.noise[numbers], basis, _faintest(view))
        super().__init__(source, prior.meshes, prior.components, prior.copies, 0)

        values, mean = (x.reshape(prior.copies, -1).T[rows] for x in (data.values.T, mean))
        _check_fit(comm, source.kriging, values, mean, numbers)
        self._estimate = source.correction(values - mean)

    def read(self, sites: Sites) -> Reading:
        """The prior's reading of the source's first rows, and each site's constant."""
        reading, comm = self._observed.read(sites), sites.comm
        labels = self._labels(self._observed, reading)[:, None]
        places, held = self._constants.searchsorted(labels), len(self._constants) * (comm.rank == 0)
        constants = SparseMap.of_rows(comm, places, 1.0 * np.isin(labels, self._constants), held)
        matrix = side_by_side([reading.matrix, constants])
        mean = reading.mean + matrix.apply(self._estimate).T.reshape(reading.mean.shape)
        return Reading(matrix, mean, reading.inside, np.full(matrix.rows, -1))

    def _labels(self, prior: RandomFunction, reading: Reading) -> np.ndarray:
        """The unknown constant of each row, or -1."""
        levels, count = reading.levels, prior.components
        if self.unknown_mean is None:
            return levels
        if not self.unknown_mean:
            return np.full(len(levels), -1)
        # What does not float shares one constant for each component.
        rest = np.where(reading.inside, prior.level_count + np.arange(count)[:, None], -1)
        return np.where(levels < 0, rest.ravel(), levels)


def _faintest(view: View) -> float:
    """About the least variance of any row that is not pinned."""
    levels = measure_levels(view.map)
    least = extremes(view.map.comm, levels.variances[~levels.pinned])[0]
    return float(least) if np.isfinite(least) else 1e-6


def _check_fit(
    comm: MPI.Comm, kriging: Kriging, values: np.ndarray, mean: np.ndarray, numbers: np.ndarray
) -> None:
    """Refuse data that no sample can meet, and warn of data that hardly one would."""
    if len(rows := on_root(comm, lambda: kriging.conflicts(values, mean))):
        raise ValueError(
            f"The observations in {name_rows(np.unique(numbers[rows]))} conflict: no sample can "
            "pass through them. They repeat a point with another value, crowd one cell, lie where "
            "the field is pinned, or outnumber its modes. Give noise > 0, or drop some."
        )
    surprises = on_root(comm, lambda: kriging.surprises(values - mean))
    if len(rows := np.flatnonzero(surprises > _SURPRISING)):
        remedy = "" if kriging.basis[rows].any() else ", or pass unknown_mean=True"
        warn(
            comm,
            f"The observations in {name_rows(np.unique(numbers[rows]))} lie up to "
            f"{surprises.max():.3g} standard deviations from the field's mean, so this law can "
            "hardly have produced them. Check their units and missing-value codes, and the "
            f"field's mean and sigma or scale{remedy}.",
        )


def _require_room(comm: MPI.Comm, rows: int, count: int) -> None:
    room, each = free_memory(comm), total(comm, rows) / comm.size
    on_rank, on_root_only = 8 * count * (each + 4 * count), 8 * 6 * count**2
    if needed := room.shortfall(on_rank * room.ranks + on_root_only, on_rank + on_root_only):
        raise MemoryError(
            f"{count:,} observations on this mesh need {needed}. Thin the observations, or use "
            "more nodes."
        )
