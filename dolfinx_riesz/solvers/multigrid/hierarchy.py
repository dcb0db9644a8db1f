"""Let PETSc's GAMG coarsen L, and carry M down the same grids."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz._runtime.database import unprefixed
from dolfinx_riesz.discretization.matrices import first_row, rows_of, to_petsc, with_data
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.solvers.options import PREFIX, Options

#: A grid of up to this many unknowns is solved exactly.
COARSEST = 500
_ROUNDOFF = 1e-14  # An entry this small beside its row's diagonal is a zero of the stencil.


class GridMatrices(NamedTuple):
    """This rank's rows of one grid, with global column numbers."""

    L: sparse.csr_array
    M: sparse.csr_array  #: In the pattern of L.
    magnitudes: np.ndarray  #: What the diagonal of L would be if no terms had cancelled.
    P: sparse.csr_array | None  #: The interpolation from this grid to the next finer one.


def coarsen(
    comm: MPI.Comm, L: sparse.csr_array, M: sparse.csr_array, dimension: int
) -> Iterator[GridMatrices]:
    """The grids, from the given one down. Collective."""
    magnitudes = L.diagonal(first_row(comm, L.shape[0]))
    yield GridMatrices(L, M, magnitudes, None)
    if L.shape[1] <= COARSEST:
        return
    with ExitStack() as stack:

        def keep(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        pc = keep(_gamg(comm, _without_zeros(L, magnitudes), dimension))
        mass = keep(to_petsc(comm, _lumped(comm, M)))
        for k in range(pc.getMGLevels() - 1, 0, -1):
            P, smoother = keep(pc.getMGInterpolation(k)), keep(pc.getMGSmoother(k - 1))
            stiffness, *_ = map(keep, smoother.getOperators())
            R = keep(P.transpose(PETSc.Mat()))
            half = keep(mass.matMult(P))  # Two products take half the time of `ptap`.
            mass.destroy()
            mass = keep(R.matMult(half))
            half.destroy()
            both = rows_of(stiffness) + 1j * rows_of(mass)
            magnitudes = _restricted(R, magnitudes)
            parts = (with_data(both, part.copy()) for part in (both.data.real, both.data.imag))
            yield GridMatrices(next(parts), next(parts), magnitudes, rows_of(P))


def _lumped(comm: MPI.Comm, M: sparse.csr_array) -> sparse.csr_array:
    """Row sums bound a nonnegative M from above, so coarse corrections cannot overshoot."""
    if total(comm, int(np.any(M.data < 0))):
        return M
    return SparseMap.identity(comm, M.shape[0]).scaled(M.sum(axis=1)).matrix


def _without_zeros(L: sparse.csr_array, diagonal: np.ndarray) -> sparse.csr_array:
    """On a regular mesh half the entries are zero. They would only thicken the interpolation."""
    least, thinned = _ROUNDOFF * diagonal.min(initial=np.inf), L.copy()
    thinned.data *= (L.data > least) | (L.data < -least)
    thinned.eliminate_zeros()
    return thinned


def _gamg(comm: MPI.Comm, L: sparse.csr_array, dimension: int) -> PETSc.PC:
    options = {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.02,
        "pc_gamg_threshold_scale": 0.5,
        "pc_gamg_coarse_eq_limit": COARSEST,
        "pc_gamg_aggressive_coarsening": int(dimension == 3),
        # A random order leaves poor aggregates along a shore. A solid gains less than this costs.
        "pc_gamg_mis_k_minimum_degree_ordering": int(dimension < 3),
        "pc_gamg_esteig_ksp_type": "cg",
        # Only the interpolations are used, so PETSc need prepare no smoothers.
        **{f"mg_{part}_ksp_type": "preonly" for part in ("levels", "coarse")},
        **{f"mg_{part}_pc_type": "none" for part in ("levels", "coarse")},
    }
    matrix, pc, serial = to_petsc(comm, L), PETSc.PC().create(comm), comm.size == 1
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(matrix)
    matrix.destroy()
    try:
        # Coarse matrices have no prefix. On one rank this product takes a sixth off GAMG's time.
        with Options({}).applied(options), unprefixed({"matptap_via": "rap"} if serial else {}):
            pc.setFromOptions()
            pc.setUp()
    except Exception:
        pc.destroy()
        raise
    return pc


def _restricted(R: PETSc.Mat, magnitudes: np.ndarray) -> np.ndarray:
    fine, coarse = R.createVecs()
    fine.array[:] = magnitudes
    R.mult(fine, coarse)
    result = np.abs(coarse.array_r)
    fine.destroy()
    coarse.destroy()
    return result
