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
from dolfinx_riesz.inference.search import Optimum, best_start, maximise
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
    subgrid, is_open = Subgrid(family, data.sites), family.walls == "open"
    exact = len(data.x) <= (OPEN_LIMIT if is_open else _START_LIMIT)
    coordinates = Coordinates(family, data, subgrid, meshed=False)
    _require_enough(data, coordinates)
    likelihood = _in_free_space(family, data, subgrid, None if exact else _NEIGHBOURS, seed)
    tolerance = likelihood.tolerance * (1 if exact else 100) if is_open else _START_TOLERANCE
    start = best_start(likelihood, coordinates)
    optimum = maximise(likelihood, coordinates, start, tolerance, partial(report, coordinates))
    if not is_open:
        return _on_the_mesh(family, data, subgrid, optimum.u, seed, report)
    if exact:
        return Outcome(likelihood, coordinates, optimum, 0.0, "exact, in free space")
    wider = _in_free_space(family, data, subgrid, 2 * _NEIGHBOURS, seed)
    better = wider.score(coordinates.trial(optimum.u)) or optimum.score
    error = abs(better.value - optimum.score.value)
    score = better._replace(information=optimum.score.information)
    method = "in free space, from each observation's neighbours"
    return Outcome(wider, coordinates, optimum._replace(score=score), error, method)


def _require_enough(data: Data, coordinates: Coordinates) -> None:
    unknowns = sum(map(bool, coordinates.names)) + data.trend.shape[1]
    if (count := data.seen.sum()) <= unknowns:
        raise ValueError(
            f"{count} values cannot settle {unknowns} parameters and factors of the trend. Give "
            "more observations, or fix some parameters."
        )


def _in_free_space(
    family: Family, data: Data, subgrid: Subgrid, neighbours: int | None, seed: int
) -> Blockwise:
    comm, places = family.comm, np.full(len(data.x), -1)

    def covariance(shape: Shape) -> Callable[[np.ndarray], np.ndarray]:
        among = subgrid.free_space.covariance(shape)
        return lambda rows: among(data.x[rows])

    blocks = local_blocks(comm, data, neighbours, seed) if neighbours else whole_blocks(comm, data)
    if not family.matern and not neighbours:  # A start must not depend on a level that may float.
        places += 1
    return Blockwise(comm, data, places, None, covariance, blocks)


def _on_the_mesh(
    family: Family, data: Data, subgrid: Subgrid, u: np.ndarray, seed: int, report: Report
) -> Outcome:
    coordinates, comm = Coordinates(family, data, subgrid, meshed=True), family.comm
    dense, shaped = len(data.x) <= MESH_LIMIT, {family.smoothness, family.reach} - {""}
    tabulate = dense and bool(shaped & set(coordinates.names)) and _has_one_operator(family)
    pilot = Pilot(family, data, subgrid.free_space.stretch, tabulate)
    subgrid.spare(pilot.pinned)
    u, sharing = coordinates.from_free_space(u), subgrid.sharing()

    def blockwise(covariance: Covariance) -> Blockwise:
        return Blockwise(comm, data, pilot.places, sharing, covariance, whole_blocks(comm, data))

    def outcome(likelihood: Likelihood, method: str) -> Outcome:
        found = maximise(
            likelihood, coordinates, u, likelihood.tolerance, partial(report, coordinates)
        )
        return Outcome(likelihood, coordinates, found, found.score.error, method)

    if not dense:
        return outcome(
            Estimated(family, data, pilot.places, sharing, seed), "on the mesh, estimated"
        )
    if pilot.table:
        result = outcome(blockwise(pilot.table.covariance), "exact, on the mesh")
        u, score, converged = result.optimum
        rough = blockwise(partial(pilot.table.covariance, rough=True)).score(coordinates.trial(u))
        if converged and rough and abs(rough.value - score.value) < _TABLE_ERROR:
            return result
    likelihood = blockwise(rebuilt(family, data))
    likelihood.step, likelihood.tolerance = _REBUILT_STEP, _REBUILT_TOLERANCE
    return outcome(likelihood, "exact, on the mesh")


def _has_one_operator(family: Family) -> bool:
    """Whether the shapes differ only by a power and a shift. Robin walls depend on the range."""
    if family.estimates_grain or (not family.matern and family.nu is not None):
        return False
    topology = family.V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return family.walls != "robin" or not total(family.comm, len(exterior_facet_indices(topology)))
