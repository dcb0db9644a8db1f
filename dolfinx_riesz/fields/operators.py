"""A field as a prior: its map, covariance and precision as matrix-free PETSc matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riesz._runtime.communicators import lasting
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.philox import consecutive_draws
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.fields.sampler import Sampler
from dolfinx_riesz.maps.base import Operator


class _VectorLayout(NamedTuple):
    """How a vector's owned entries make a block of the map, with a column for each copy."""

    size: int
    block_size: int
    to_block: Callable[[np.ndarray], np.ndarray]
    to_vector: Callable[[np.ndarray], np.ndarray]


def noise_map(sampler: Sampler) -> PETSc.Mat:
    """The result of `Field.noise_map`. Collective."""
    A = sampler.view.map
    return _matrix(sampler, _unknowns(sampler), _normals(sampler), A.apply, A.transpose)


def noise_vector(sampler: Sampler, seed: int, index: int) -> PETSc.Vec:
    """The result of `Field.noise`. Collective."""
    A, draws = sampler.view.map, consecutive_draws(seed, index, 1)
    normals = [A.normals(draws, c * A.streams)[:, 0] for c in range(sampler.view.function.copies)]
    vector = PETSc.Vec().createMPI((_normals(sampler).size, None), comm=lasting(sampler.comm))
    vector.array[:] = np.concatenate(normals)
    return vector


def covariance_operator(sampler: Sampler) -> PETSc.Mat:
    """The result of `Field.covariance_operator`. Collective."""
    return _symmetric(sampler, sampler.view.map.covariance)


def precision_operator(sampler: Sampler) -> PETSc.Mat:
    """The result of `Field.precision_operator`. Collective."""
    if (inverse := sampler.view.map.precision()) is None:
        raise ValueError(
            "precision_operator() needs a Riesz or Matérn field of constant smoothness, with all "
            "its modes and in its own space. For any other, work with the normals ξ in "
            "X = mean + A ξ, whose precision is the identity: A is noise_map()."
        )
    return _symmetric(sampler, inverse)


def _unknowns(sampler: Sampler) -> _VectorLayout:
    output, copies, rows = sampler.view.output, sampler.view.function.copies, sampler.view.map.rows
    return _VectorLayout(
        owned_count(output.V) * output.V.dofmap.index_map_bs,
        output.V.dofmap.index_map_bs,
        lambda vector: output.loads_of(vector).reshape(copies, rows).T,
        lambda block: output.owned(block.T.reshape(output.count, output.sites.count)),
    )


def _normals(sampler: Sampler) -> _VectorLayout:
    shape = sampler.view.function.copies, sampler.view.map.columns
    return _VectorLayout(
        shape[0] * shape[1], 1, lambda v: v.reshape(shape).T, lambda b: b.T.ravel()
    )


def _symmetric(sampler: Sampler, act: Operator) -> PETSc.Mat:
    matrix = _matrix(sampler, _unknowns(sampler), _unknowns(sampler), act, act)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def _matrix(
    sampler: Sampler,
    rows: _VectorLayout,
    columns: _VectorLayout,
    act: Operator,
    transposed: Operator,
) -> PETSc.Mat:
    matrix = PETSc.Mat().create(lasting(sampler.comm))
    matrix.setSizes(
        [(rows.size, None), (columns.size, None)], (rows.block_size, columns.block_size)
    )
    matrix.setType("python")
    matrix.setPythonContext(_Context(sampler, rows, columns, act, transposed))
    matrix.setUp()
    return matrix


class _Context:
    """What petsc4py calls for the products."""

    def __init__(
        self,
        sampler: Sampler,
        rows: _VectorLayout,
        columns: _VectorLayout,
        act: Operator,
        transposed: Operator,
    ) -> None:
        self._sampler = sampler
        self._forward, self._backward = (columns, act, rows), (rows, transposed, columns)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._product(x, y, *self._forward)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._product(x, y, *self._backward)

    multHermitian = multTranspose

    def _product(
        self,
        x: PETSc.Vec,
        y: PETSc.Vec,
        source: _VectorLayout,
        act: Operator,
        target: _VectorLayout,
    ) -> None:
        def real(vector: np.ndarray) -> np.ndarray:
            block = source.to_block(vector)
            parts = (act(np.array(block[:, c], order="C")) for c in chunks(block.shape[1]))
            return target.to_vector(np.hstack(list(parts)))

        given = x.array_r
        with together(self._sampler.view.map.comm):  # The view raises once the field is destroyed.
            y.array_w[:] = (
                real(given.real) + 1j * real(given.imag) if np.iscomplexobj(given) else real(given)
            )
