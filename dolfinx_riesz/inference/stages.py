"""Choose how to compute the likelihood, and climb it. Each stage starts where the last ended."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import exterior_facet_indices

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.inference.blockwise import Blockwise, Covariance, local_blocks, whole_blocks
from dolfinx_riesz.inference.coordinates import Coordinates
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.estimated import Estimated
from dolfinx_riesz.inference.family import Family, Shape
from dolfinx_riesz.inference.meshed import Pilot, rebuilt
from dolfinx_riesz.inference.score import Likelihood, Score
from dolfinx_riesz.inference.search import (
    Optimum,
    best_start,
    maximise,
    next_step,
    question_share,
    score_at,
)
from dolfinx_riesz.inference.subgrid import Subgrid

#: The most points whose likelihood is exact: in free space, and on the mesh.
OPEN_LIMIT, MESH_LIMIT = 2_000, 3_000
_NEIGHBOURS = 96
_START_LIMIT, _START_TOLERANCE = 600, 0.1
_TABLE_ERROR = 0.02  # in the log-likelihood
_REBUILT_STEP, _REBUILT_TOLERANCE = 2e-3, 1e-3

type Report = Callable[[Coordinates, np.ndarray, Score], None]


class Outcome(NamedTuple):
    """The last stage."""

    likelihood: Likelihood
    coordinates: Coordinates
    optimum: Optimum
    error: float  #: Of the log-likelihood.
    method: str


def climb(family: Family, data: Data, seed: int, report: Report) -> Outcome:
    """Maximise the likelihood. Collective."""
    stages = _Stages(family, data, seed, report)
    return stages.in_free_space() if family.walls == "open" else stages.on_the_mesh()


class _Stages:
    def __init__(self, family: Family, data: Data, seed: int, report: Report) -> None:
        self._family, self._data, self._seed, self._report = family, data, seed, report
        self._subgrid = Subgrid(family, data.sites)
        self._free = Coordinates(family, data, self._subgrid, meshed=False)
        _require_enough(data, self._free)

    def in_free_space(self) -> Outcome:
        """The closed form is the law of open walls."""
        places, exact = np.full(len(self._data.x), -1), len(self._data.x) <= OPEN_LIMIT
        likelihood = self._closed_form(places, None if exact else _NEIGHBOURS)
        optimum = self._start(likelihood, likelihood.tolerance * (1 if exact else 100))
        if exact:
            return Outcome(likelihood, self._free, optimum, 0.0, "exact, in free space")
        wider = self._closed_form(places, 2 * _NEIGHBOURS)
        score = score_at(wider, self._free, optimum.u) or optimum.score
        error = abs(score.value - optimum.score.value)
        optimum = optimum._replace(
            score=score, doubt=next_step(wider, self._free, optimum.u, score)[0]
        )
        method = "in free space, from each observation's neighbours"
        return Outcome(wider, self._free, optimum, error, method)

    def on_the_mesh(self) -> Outcome:
        """The closed form only gives the start."""
        family, data, subgrid, comm = self._family, self._data, self._subgrid, self._family.comm
        coordinates = Coordinates(family, data, subgrid, meshed=True)
        dense, shaped = len(data.x) <= MESH_LIMIT, {family.smoothness, family.reach} - {""}
        tabulate = dense and bool(shaped & set(coordinates.names)) and _has_one_operator(family)
        pilot = Pilot(family, data, subgrid.free_space.stretch, tabulate)
        subgrid.spare(pilot.pinned)
        rough = self._closed_form(pilot.places, _NEIGHBOURS * (len(data.x) > _START_LIMIT) or None)
        u = self._start(rough, _START_TOLERANCE).u
        sharing, report = subgrid.sharing(), partial(self._report, coordinates)

        def blockwise(among: Covariance) -> Blockwise:
            return Blockwise(comm, data, pilot.places, sharing, among, whole_blocks(comm, data))

        def outcome(likelihood: Likelihood, method: str) -> Outcome:
            coordinates = Coordinates(family, data, subgrid, meshed=True)
            start = np.r_[u[:-1], 1]
            found = maximise(likelihood, coordinates, start, likelihood.tolerance, report)
            found = question_share(likelihood, coordinates, found, report)
            return Outcome(likelihood, coordinates, found, found.score.error, method)

        if not dense:
            estimated = Estimated(family, data, pilot.places, sharing, self._seed)
            return outcome(estimated, "on the mesh, estimated")
        if pilot.table:
            result = outcome(blockwise(pilot.table.covariance), "exact, on the mesh")
            u, score, converged, _ = result.optimum
            check = blockwise(partial(pilot.table.covariance, rough=True))
            other = check.score(coordinates.trial(u))
            if converged and other and abs(other.value - score.value) < _TABLE_ERROR:
                return result
        likelihood = blockwise(rebuilt(family, data))
        likelihood.step, likelihood.tolerance = _REBUILT_STEP, _REBUILT_TOLERANCE
        return outcome(likelihood, "exact, on the mesh")

    def _start(self, likelihood: Likelihood, tolerance: float) -> Optimum:
        start, report = best_start(likelihood, self._free), partial(self._report, self._free)
        return maximise(likelihood, self._free, start, tolerance, report)

    def _closed_form(self, places: np.ndarray, neighbours: int | None) -> Blockwise:
        comm, data = self._family.comm, self._data

        def covariance(shape: Shape) -> Callable[[np.ndarray], np.ndarray]:
            among = self._subgrid.free_space.covariance(shape)
            return lambda rows: among(data.x[rows])

        if neighbours is None:
            return Blockwise(comm, data, places, None, covariance, whole_blocks(comm, data))
        blocks = local_blocks(comm, data, neighbours, self._seed)
        return Blockwise(comm, data, places, None, covariance, blocks)


def _require_enough(data: Data, coordinates: Coordinates) -> None:
    unknowns = sum(map(bool, coordinates.names)) + data.trend.shape[1]
    if (count := data.seen.sum()) <= unknowns:
        raise ValueError(
            f"{count} values cannot settle {unknowns} parameters and factors of the trend. Give "
            "more observations, or fix some parameters."
        )


def _has_one_operator(family: Family) -> bool:
    """Whether the shapes differ only by a power and a shift. Robin walls depend on the range."""
    if family.estimates_grain or (not family.matern and family.nu is not None):
        return False
    topology = family.V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return family.walls != "robin" or not total(family.comm, len(exterior_facet_indices(topology)))
