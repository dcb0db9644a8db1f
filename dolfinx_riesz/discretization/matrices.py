"""A distributed matrix as PETSc holds it, and as this rank's rows in SciPy."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.discretization.halo import Halo


def rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    """The owned rows of a matrix with real entries, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = len(pointers) - 1, matrix.size[1]
    return sparse.csr_array((np.ascontiguousarray(values.real), columns, pointers), shape)


def with_data(rows: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """The pattern of `rows` with other entries. SciPy's own sums would drop zeros from it."""
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def to_petsc(comm: MPI.Comm, rows: sparse.csr_array, block_size: int = 1) -> PETSc.Mat:
    """The square matrix made of each rank's `rows`. Collective."""
    pointers, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    csr = pointers, columns, rows.data.astype(PETSc.ScalarType, copy=False)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), block_size, csr=csr, comm=comm)


def first_row(comm: MPI.Comm, owned: int) -> int:
    """The global number of this rank's first row. Collective."""
    return sum(comm.allgather(owned)[: comm.rank])


def localised(
    comm: MPI.Comm, rows: sparse.csr_array, owned: int | None = None
) -> tuple[sparse.csr_array, Halo]:
    """`rows` with local column numbers, and the halo that supplies the others. Collective.

    This rank owns `owned` columns, by default as many as rows.
    """
    owned = rows.shape[0] if owned is None else owned
    columns = rows.indices - first_row(comm, owned)
    foreign = (columns < 0) | (columns >= owned)
    ghosts, numbers = np.unique(rows.indices[foreign], return_inverse=True)
    columns[foreign] = owned + numbers
    halo = Halo(comm, owned, ghosts)
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], halo.size)), halo


@kernel
def add_scaled(weights: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    """`out += weights[:, None] * block` in one pass, for one weight or one for each row."""
    for i in range(len(block)):
        weight = weights[min(i, len(weights) - 1)]
        for j in range(block.shape[1]):
            out[i, j] += weight * block[i, j]
