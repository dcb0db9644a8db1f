"""The dense covariance of observations: of a map whose rows are all on rank 0."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_riesz._runtime.buffers import release_spares
from dolfinx_riesz._runtime.collective import on_root, total
from dolfinx_riesz._runtime.lanes import LANES, chunks
from dolfinx_riesz._runtime.memory import free_memory
from dolfinx_riesz._runtime.progress import tracked
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.kriging.gaussian import whitened
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Product
from dolfinx_riesz.maps.pinning import measure_magnitudes

# The error that a shortcut may leave in the variance of any combination of the observations.
_ACCEPTED = 1e-6
_JITTER = 1e-9  # of a variance, so that redundant observations can be checked too
# Up to this many observations, or entries, C Pᵀ is stored. That spares each sample two thirds of
# its solves.
_FEW, _STORED = 128, 1e8


@contextmanager
def unit_blocks(rows: int, chosen: np.ndarray) -> Iterator[Iterator[tuple[slice, np.ndarray]]]:
    """The `chosen` columns of an identity, of which this rank has all rows or none, in blocks.

    The loop over them shows its progress if it is long.
    """
    with tracked("Computing the covariance of the observations", chunks(len(chosen))) as blocks:
        yield ((c, 1.0 * (np.arange(rows)[:, None] == chosen[c])) for c in blocks)


def covariance_matrix(
    A: Product, error_std: np.ndarray, pinned: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """A Aᵀ on rank 0, and its relative error beside `A.covariance`. Collective.

    That error is judged beside the independent errors with the deviations `error_std`. The rows
    that are `pinned` become 0; by default a block of samples shows which they are.
    """
    if pinned is None:
        pinned = measure_magnitudes(A).pinned
    if found := covariance_by_shortcut(A, error_std, pinned):
        return found
    K = np.empty((A.rows, A.rows))
    with unit_blocks(A.rows, np.arange(len(error_std))) as blocks:
        for columns, units in blocks:
            images = A.covariance(units)
            if A.rows:
                K[:, columns] = images
    K[:, pinned] = K[pinned] = 0
    return K, 0.0


def covariance_by_shortcut(
    A: Product, error_std: np.ndarray, pinned: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Like `covariance_matrix`, or None if that would take a product for each column."""
    release_spares()  # The dense matrices take their place.
    K = A.inner.gram(A.outer)
    release_spares()
    if K is None:
        return None
    K[:, pinned] = K[pinned] = 0
    error = _error(A, K, error_std**2)
    release_spares()
    return (K, error) if error <= _ACCEPTED else None


def stored_images(prior: RandomMap, P: SparseMap, pinned: np.ndarray) -> np.ndarray | None:
    """This rank's rows of C Pᵀ, if they are worth their memory. Collective.

    `pinned` marks, on rank 0, the observations at which the field is pinned.
    """
    pinned, rows = prior.comm.bcast(pinned), int(total(prior.comm, prior.rows))
    count = len(pinned)
    if (count > _FEW and count * rows > _STORED) or lacking_room(prior, count, rows):
        return None
    images = np.empty((prior.rows, count))
    with unit_blocks(P.rows, np.arange(count)) as blocks:
        for c, units in blocks:
            images[:, c] = prior.covariance(P.transpose(units))
    # Where the field is pinned its variance is roundoff, which must not pass for information.
    images[:, pinned] = 0
    return images


def lacking_room(prior: RandomMap, count: int, stored_rows: int = 0) -> str | None:
    """Words for a message, unless the matrices of `count` observations fit. Collective."""
    room = free_memory(prior.comm)
    on_rank, on_root_only = 8 * count * (stored_rows / prior.comm.size + 3 * count), 48 * count**2
    return room.shortfall(on_rank * room.ranks + on_root_only, on_rank + on_root_only)


def _error(A: Product, K: np.ndarray, error_variance: np.ndarray) -> float:
    """The root mean square of the whitened error, from one block of probes."""
    U = None

    def decompose() -> bool:
        nonlocal U
        floor = np.where(K.diagonal() > 0, _JITTER * K.diagonal(), K.diagonal().max())
        found = whitened(K + np.diag(error_variance + floor))
        U = found and found.U
        return found is not None

    if not on_root(A.comm, decompose):
        return np.inf
    U = K if U is None else U  # which is empty on the other ranks
    loads = U.T @ np.random.default_rng(0).standard_normal((A.rows, LANES))
    misses = U @ (K @ loads - A.covariance(loads))
    return float(np.sqrt(total(A.comm, np.sum(misses**2)) / (LANES * len(error_variance))))
