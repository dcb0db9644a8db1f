"""Distributed matrices: from UFL forms, as PETSc holds them, and as this rank's rows in SciPy."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfinx_riesz._runtime.database import foreign_options_hidden
from dolfinx_riesz._runtime.form_cache import compile_form
from dolfinx_riesz._runtime.jit import kernel
from dolfinx_riesz.discretization.cell_mass import mass_quadrature_degree
from dolfinx_riesz.discretization.coefficients import Expression
from dolfinx_riesz.discretization.halo import Halo

_EXTRA_DEGREE = 4  # for coefficients, beyond what the mass matrix needs


def mass_form(space: fem.FunctionSpace) -> ufl.Form:
    """∫ u v, with the quadrature that the white noise uses."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return ufl.inner(u, v) * ufl.dx(degree=mass_quadrature_degree(space))


def integrated(integrand: Expression, measure: ufl.Measure, space: fem.FunctionSpace) -> ufl.Form:
    """`integrand * measure`, with a cap on the degree that UFL guesses for nested coefficients."""
    highest = mass_quadrature_degree(space) + _EXTRA_DEGREE
    expanded = ufl.algorithms.expand_derivatives(integrand)
    if ufl.algorithms.estimate_total_polynomial_degree(expanded) > highest:
        measure = measure(degree=highest)
    return integrand * measure


def assemble_rows(*sums: Sequence[ufl.Form]) -> list[sparse.csr_array]:
    """The owned rows of each sum of bilinear forms, in the first form's pattern. Collective.

    The space is scalar. DOLFINx's own matrix takes the cells' entries twice as fast as PETSc's.
    """
    compiled = [[compile_form(form) for form in forms] for forms in sums]
    matrix, values = fem.create_matrix(compiled[0][0]), []
    owned, columns = matrix.index_map(0).size_local, matrix.index_map(1)
    pointers = matrix.indptr[: owned + 1].astype(PETSc.IntType)
    for forms in compiled:
        matrix.data[:] = 0
        for form in forms:
            fem.assemble_matrix(matrix, form)
        matrix.scatter_reverse()
        values.append(matrix.data[: pointers[-1]].real.copy())
    local = np.arange(columns.size_local + columns.num_ghosts, dtype=np.int32)
    numbers = columns.local_to_global(local).astype(PETSc.IntType)
    pattern = numbers[matrix.indices[: pointers[-1]]], pointers
    shape = owned, columns.size_global
    if len(columns.ghosts):  # Their global numbers are out of order.
        order = sparse.csr_array((np.arange(pointers[-1]), *pattern), shape)
        order.sort_indices()
        pattern, values = (order.indices, pointers), [data[order.data] for data in values]
    return [sparse.csr_array((data, *pattern), shape) for data in values]


def rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    """The owned rows of a matrix with real entries, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = len(pointers) - 1, matrix.size[1]
    return sparse.csr_array((np.ascontiguousarray(values.real), columns, pointers), shape)


def with_data(rows: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """The pattern of `rows` with other entries. SciPy's own sums would drop zeros from it."""
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


@foreign_options_hidden()
def to_petsc(comm: MPI.Comm, rows: sparse.csr_array, block_size: int = 1) -> PETSc.Mat:
    """The square matrix made of each rank's `rows`. Collective."""
    pointers, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    csr = pointers, columns, rows.data.astype(PETSc.ScalarType, copy=False)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), block_size, csr=csr, comm=comm)


def first_row(comm: MPI.Comm, owned: int) -> int:
    """The global number of this rank's first row. Collective."""
    return int(row_starts(comm, owned)[comm.rank])


def row_starts(comm: MPI.Comm, owned: int) -> np.ndarray:
    """The global number of each rank's first row, and then the number of rows. Collective."""
    return np.cumsum([0, *comm.allgather(owned)])


def compressed(rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """`rows` without its empty columns, and the numbers of the others."""
    used, columns = np.unique(rows.indices, return_inverse=True)
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(used))), used


def localised(
    comm: MPI.Comm, rows: sparse.csr_array, owned: int | None = None
) -> tuple[sparse.csr_array, Halo]:
    """`rows` with local column numbers, and the halo that supplies the others. Collective.

    This rank owns `owned` columns, by default as many as rows.
    """
    owned = rows.shape[0] if owned is None else owned
    local, ghosts = local_columns(rows, first_row(comm, owned), owned)
    return local, Halo(comm, owned, ghosts)


def local_columns(
    rows: sparse.csr_array, first: int, owned: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """`rows` with `owned` columns from `first` in front of the others, and those others."""
    if owned == rows.shape[1]:
        return rows, np.empty(0, np.int64)
    columns = rows.indices - int(first)
    foreign = (columns < 0) | (columns >= owned)
    ghosts, numbers = np.unique(rows.indices[foreign], return_inverse=True)
    columns[foreign] = owned + numbers
    shape = rows.shape[0], owned + len(ghosts)
    return sparse.csr_array((rows.data, columns, rows.indptr), shape), ghosts


@kernel
def add_scaled(weights: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    """`out += weights[:, None] * block` in one pass, for one weight or one for each row."""
    for i in range(len(block)):
        weight = weights[min(i, len(weights) - 1)]
        for j in range(block.shape[1]):
            out[i, j] += weight * block[i, j]
