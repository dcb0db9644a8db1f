"""Restrict loads from a fine space to a coarser one nested in it, however each is partitioned."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_riesz._runtime.collective import collective, total
from dolfinx_riesz.discretization.evaluation import basis_values
from dolfinx_riesz.discretization.matrices import localised
from dolfinx_riesz.discretization.pencil import assemble_rows, mass_form
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.geometry.points import pull_back_by_hint

_NOT_NESTED = (
    "Each level's space must contain the one before it. List the fields from coarse to fine, on "
    "meshes refined from each other without moving any node."
)


class Restriction:
    """The transpose of the matrix that writes coarse basis functions in the fine basis.

    A coarse basis function is a sum of fine ones, so this turns W(fine φ) into W(coarse φ).
    Construction and calls are collective.
    """

    def __init__(self, coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> None:
        comm, self._owned = coarse.mesh.comm, owned_count(coarse)
        columns, weights = _interpolation(coarse, fine)
        pointers = np.arange(len(columns) + 1) * columns.shape[1]
        shape = len(columns), coarse.dofmap.index_map.size_global
        rows = sparse.csr_array((weights.ravel(), columns.ravel(), pointers), shape)
        prolongation, self._halo = localised(comm, rows, self._owned)
        self._matrix = prolongation.T.tocsr()

        # The restricted load has the coarse law exactly if Pᵀ M_fine P = M_coarse.
        v = np.random.default_rng(comm.rank).standard_normal((self._owned, 1))
        expected = _apply_mass(coarse, v)
        found = self(_apply_mass(fine, prolongation @ self._halo.extended(v)))
        error, size = total(comm, [np.sum((found - expected) ** 2), np.sum(expected**2)])
        if error > 1e-12 * size:
            raise ValueError(_NOT_NESTED)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        """The coarse block of loads for a fine one."""
        block = self._matrix @ loads
        self._halo.accumulate(block)
        return block[: self._owned]


def _apply_mass(space: fem.FunctionSpace, block: np.ndarray) -> np.ndarray:
    local, halo = localised(space.mesh.comm, assemble_rows(mass_form(space)))
    return local @ halo.extended(block)


def _interpolation(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> tuple[np.ndarray, ...]:
    """For each owned fine node, the global coarse nodes of its parent cell and their weights."""
    comm, owned = coarse.mesh.comm, owned_count(fine)
    cell_of = np.empty(owned + fine.dofmap.index_map.num_ghosts, int)
    cell_of[fine.dofmap.list] = np.arange(len(fine.dofmap.list))[:, None]
    # The centre of a cell at the node lies in one parent only, even if the node is on a crack.
    geometry = fine.mesh.geometry
    centres = geometry.x[geometry.dofmaps[0][cell_of[:owned]]].mean(axis=1)
    nodes = fine.tabulate_dof_coordinates()[:owned]

    x = coarse.mesh.geometry.x
    lower, upper = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    slack = 1e-6 * (upper - lower).max(initial=0)
    boxes = comm.allgather((lower - slack, upper + slack))
    asked = [np.flatnonzero(np.all((a <= centres) & (centres <= b), axis=1)) for a, b in boxes]
    questions = comm.alltoall([(centres[rows], nodes[rows]) for rows in asked])
    answers = comm.alltoall([_basis_at(coarse, *question) for question in questions])

    shape = owned, coarse.dofmap.list.shape[1]
    columns, weights = np.full(shape, -1), np.zeros(shape)
    for rows, (found, dofs, values) in zip(asked, answers, strict=True):
        columns[rows[found]], weights[rows[found]] = dofs, values
    with collective(comm):
        if np.any(columns < 0):
            raise ValueError(_NOT_NESTED)
    return columns, weights


def _basis_at(space: fem.FunctionSpace, hints: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    found, cells, reference = pull_back_by_hint(space.mesh, hints, x)
    return found, *basis_values(space, cells, reference)
