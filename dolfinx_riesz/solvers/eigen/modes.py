"""The lowest eigenpairs of a pencil, in whole clusters and in a basis that no partition changes."""

from contextlib import ExitStack
from itertools import pairwise

import numpy as np

from dolfinx_riesz._runtime.collective import collective, total, warn
from dolfinx_riesz._runtime.database import foreign_options_hidden
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.progress import Task
from dolfinx_riesz.discretization.pencil import Pencil
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.solvers.dense import all_pairs
from dolfinx_riesz.solvers.eigen.choice import plan_search
from dolfinx_riesz.solvers.eigen.pairs import CLUSTER_GAP, cluster_ends
from dolfinx_riesz.solvers.eigen.problem import Eigenproblem
from dolfinx_riesz.solvers.eigen.search import complete_modes
from dolfinx_riesz.solvers.groups import Groups
from dolfinx_riesz.solvers.options import Options

# The dense solver takes about 4 n² numbers, and so many seconds at this size.
DENSE_LIMIT, _DENSE_SECONDS = 10_000, 240
_ADVICE = "CIM() includes every mode and needs none of them."
# Krylov methods need room to work in; below this size, or past this share, they have none.
_KRYLOV_SMALLEST, _KRYLOV_SHARE = 60, 1 / 3
_NEGLIGIBLE_SHARE = 1e-13  # of a mode's squared norm


@logged("Eigen")
def lowest_modes(
    pencil: Pencil, count: int | None, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` nonzero eigenvalues, or all, and their M-orthonormal vectors. Collective."""
    available = pencil.size - pencil.means.count
    if count is not None and count > available:
        raise ValueError(
            f'modes={count} is more than the {available} that this space has. Use "all".'
        )
    if count is None or available < _KRYLOV_SMALLEST or count > _KRYLOV_SHARE * available:
        values, vectors = _all_modes(pencil)
    else:
        values, vectors = _some_modes(pencil, count, options)
    ends = cluster_ends(values)
    kept = ends[np.searchsorted(ends, count or available)]
    values, vectors = values[:kept], pencil.means.pin(np.ascontiguousarray(vectors[:, :kept]))
    if values[0] <= 0:
        raise ConvergenceError(
            "The operator is singular to roundoff: its lowest eigenvalue is not positive. Look for "
            "a tiny Robin coefficient or a vast range."
        )
    _clear_other_parts(pencil, vectors)
    _fix_bases(pencil, values, vectors)
    return values, vectors


def _some_modes(pencil: Pencil, count: int, options: Options) -> tuple[np.ndarray, np.ndarray]:
    with ExitStack() as stack, together(pencil.comm), foreign_options_hidden():
        plan = plan_search(pencil, options.given, count)
        task = stack.enter_context(Task(f"Finding {count:,} modes", plan.seconds, count, _ADVICE))
        search = plan.set_up(Eigenproblem(pencil, options, stack, task))
        modes = complete_modes(pencil, count, search)
    options.warn_of_unused(pencil.comm)
    return modes.values, modes.columns()


def _all_modes(pencil: Pencil) -> tuple[np.ndarray, np.ndarray]:
    comm = pencil.comm
    if pencil.size > DENSE_LIMIT:
        raise ValueError(
            f"All modes, or more than a third of them, need a dense decomposition, which is "
            f"limited to {DENSE_LIMIT:,} unknowns; this space has {pencil.size:,}. Use CIM(), "
            "which includes every mode, or fewer modes."
        )
    root = Groups(comm, pencil.M.shape[0], 1, single=True)
    L, M = root.spread_rows(pencil.L), root.spread_rows(pencil.M)
    floating = root.spread(pencil.means.labels) < pencil.means.count
    values, vectors = None, np.empty((0, pencil.size - pencil.means.count))
    seconds = _DENSE_SECONDS * (pencil.size / DENSE_LIMIT) ** 3
    with collective(comm), Task("Finding all modes", seconds, advice=_ADVICE):
        if comm.rank == 0:
            values, vectors = all_pairs(L, M, L.diagonal(), floating)
    return comm.bcast(values), root.collect(vectors)


def _clear_other_parts(pencil: Pencil, vectors: np.ndarray) -> None:
    """Clear what an iteration leaves of a mode on other connected parts, which may be faint."""
    if (count := pencil.parts.count) == 1:
        return
    present = pencil.parts.sums(pencil.diagonal(pencil.M), vectors**2) > _NEGLIGIBLE_SHARE
    vectors *= present[pencil.parts.labels]
    free = pencil.parts.sums(np.ones(1), np.ones((len(vectors), 1)))[:, 0] > 0
    if empty := np.sum(~present.any(axis=1) & free):
        warn(
            pencil.comm,
            f"No kept mode lives on {empty} of the mesh's {count} separate parts, so the field "
            "does not vary there. Keep more modes, or use CIM().",
        )


def _fix_bases(pencil: Pencil, values: np.ndarray, vectors: np.ndarray) -> None:
    """Choose signs, and rotations among equal eigenvalues, by overlaps with fixed white noise."""
    ends = np.r_[0, cluster_ends(values, CLUSTER_GAP * 1e-4)]
    overlaps = total(pencil.comm, vectors.T @ pencil.probes(np.diff(ends).max(), seed=1))
    signs = np.ones(len(values))
    for first, last in pairwise(ends):
        if last - first == 1:
            signs[first] = np.copysign(1, overlaps[first, 0])
        else:
            rotation, triangle = np.linalg.qr(overlaps[first:last, : last - first])
            vectors[:, first:last] = vectors[:, first:last] @ rotation
            signs[first:last] = np.copysign(1, np.diag(triangle))
    vectors *= signs
