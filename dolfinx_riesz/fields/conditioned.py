"""A random function conditioned on point observations."""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.memory import gigabytes, memory_per_node
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import SparseMap, side_by_side
from dolfinx_riesz.fields.observations import Observations, read_points
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.maps.conditioned import Conditioned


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
        prior, comm = view.function, view.map.comm
        at = read_points(prior, data.points)
        labels, mean = comm.bcast((self._labels(at), at.mean))
        _require_room(comm, prior.source.rows, len(labels))
        self._constants = np.unique(labels[labels >= 0])
        basis, noise = (
            1.0 * (labels[:, None] == self._constants),
            np.tile(data.noise, prior.components),
        )
        source = Conditioned(prior.source, at.matrix, noise, basis, _typical_variance(view))
        super().__init__(source, prior.meshes, prior.components, prior.copies, 0)

        values, mean = (x.reshape(prior.copies, -1).T for x in (data.values.T, mean))
        if len(rows := on_root(comm, lambda: source.kriging.conflicts(values, mean))):
            raise ValueError(
                f"The observations in {name_rows(np.unique(rows % len(data.points)))} conflict: no "
                "sample can pass through them. They repeat a point with another value, crowd one "
                "cell, lie where the field is pinned, or outnumber its modes. Give noise > 0, or "
                "drop some."
            )
        self._estimate = source.correction(values - mean)

    def read(self, sites: Sites) -> Reading:
        """The prior's reading of the source's first rows, and each site's constant."""
        reading, comm = self.prior.read(sites), sites.comm
        labels = self._labels(reading)[:, None]
        places, held = self._constants.searchsorted(labels), len(self._constants) * (comm.rank == 0)
        constants = SparseMap.of_rows(comm, places, 1.0 * np.isin(labels, self._constants), held)
        matrix = side_by_side([reading.matrix, constants])
        mean = reading.mean + matrix.apply(self._estimate).T.reshape(reading.mean.shape)
        return Reading(matrix, mean, reading.inside, np.full(matrix.rows, -1))

    def _labels(self, reading: Reading) -> np.ndarray:
        """The unknown constant of each row, or -1."""
        levels, count = reading.levels, self.prior.components
        if self.unknown_mean is None:
            return levels
        if not self.unknown_mean:
            return np.full(len(levels), -1)
        # What does not float shares one constant for each component.
        rest = np.where(reading.inside, self.prior.level_count + np.arange(count)[:, None], -1)
        return np.where(levels < 0, rest.ravel(), levels)


def _typical_variance(view: View) -> float:
    probe = view.map.draw(consecutive_draws(0, 0, 1), PROBE_STREAM)
    squares, count = total(view.map.comm, [np.sum(probe**2), len(probe)])
    return float(squares / count)


def _require_room(comm: MPI.Comm, rows: int, count: int) -> None:
    free, ranks = memory_per_node(comm)
    nodes = total(comm, rows) * ranks / comm.size
    needed = 8 * count * (nodes + (4 * ranks + 6) * count)
    if needed > free:
        raise MemoryError(
            f"{count:,} observations on this mesh need about {gigabytes(needed)} on a node, "
            f"and {gigabytes(free)} is free. Thin the observations, or use more nodes."
        )
