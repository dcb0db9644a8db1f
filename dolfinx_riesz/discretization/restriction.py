"""Restrict loads from a fine space to a coarser one nested in it, however each is partitioned."""

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.discretization.sparse_map import SparseMap


def prolongation(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> SparseMap | None:
    """The coarse basis functions in the fine basis, or None if they are not nested. Collective.

    Each is a sum of fine ones, so the transpose turns W(fine φ) into W(coarse φ).
    """
    comm, P = coarse.mesh.comm, SpaceSites(fine).interpolation(coarse)
    # The restricted load has the coarse law exactly if Pᵀ M_fine P = M_coarse.
    v = np.random.default_rng(comm.rank).standard_normal((P.columns, 1))
    expected = SpaceSites(coarse).mass().apply(v)
    found = P.transpose(SpaceSites(fine).mass().apply(P.apply(v)))
    error, size = total(comm, [np.sum((found - expected) ** 2), np.sum(expected**2)])
    return P if error <= 1e-12 * size else None
