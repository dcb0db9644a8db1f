"""A field as a prior: its map, covariance and precision as matrix-free PETSc matrices."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_riesz._runtime.communicators import lasting
from dolfinx_riesz._runtime.failure import together
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.philox import consecutive_draws
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.fields.sampler import Sampler
from dolfinx_riesz.fields.shell_matrix import ShellContext, ShellMatrix
from dolfinx_riesz.fields.variance import best_variance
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
    layout, diagonal = _unknowns(sampler), cache(partial(_variances, sampler))
    return _matrix(sampler, layout, layout, sampler.view.map.covariance, diagonal=diagonal)


def precision_operator(sampler: Sampler) -> PETSc.Mat:
    """The result of `Field.precision_operator`. Collective."""
    if (inverse := sampler.view.map.precision()) is None:
        raise ValueError(
            "precision_operator() needs a Riesz or Matérn field of constant smoothness, with all "
            "its modes and in its own space. For any other, work with the normals ξ in "
            "X = mean + A ξ, whose precision is the identity: A is noise_map()."
        )
    return _matrix(sampler, _unknowns(sampler), _unknowns(sampler), inverse)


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


def _variances(sampler: Sampler) -> np.ndarray:
    """Those of the owned unknowns."""
    view = sampler.view
    output, reading = view.output, view.reading
    with together(sampler.comm), sampler.geometry.as_built():
        if output.pointwise is output:
            shape = output.count, output.sites.count
            return output.owned(np.broadcast_to(view.variance().values, shape))
        moments = reading._replace(matrix=output.to_unknowns.after(reading.matrix), known=None)
        rows = moments.matrix.rows
        return best_variance(view.function.source, moments, lambda: np.ones(rows)).values


def _no_diagonal() -> np.ndarray:
    raise ValueError(
        "Of a field's matrices only covariance_operator() has a diagonal. Choose a preconditioner "
        'that needs none, such as "none", or "mat" with covariance_operator() for a precision.'
    )


def _matrix(
    sampler: Sampler,
    rows: _VectorLayout,
    columns: _VectorLayout,
    act: Operator,
    transposed: Operator | None = None,
    diagonal: Callable[[], np.ndarray] = _no_diagonal,
) -> PETSc.Mat:
    """It is symmetric unless it has a `transposed` action of its own."""
    forward = partial(_product, sampler, columns, act, rows)
    backward = partial(_product, sampler, rows, transposed, columns) if transposed else forward
    sizes, block_sizes = (rows.size, columns.size), (rows.block_size, columns.block_size)
    context = ShellContext(forward, backward, diagonal)
    return ShellMatrix.of(lasting(sampler.comm), sizes, block_sizes, context)


def _product(
    sampler: Sampler, source: _VectorLayout, act: Operator, target: _VectorLayout, x: np.ndarray
) -> np.ndarray:
    def real(vector: np.ndarray) -> np.ndarray:
        block = source.to_block(vector)
        parts = (act(np.array(block[:, c], order="C")) for c in chunks(block.shape[1]))
        return target.to_vector(np.hstack(list(parts)))

    with together(sampler.view.map.comm):  # The view raises once the field is destroyed.
        return real(x.real) + 1j * real(x.imag) if np.iscomplexobj(x) else real(x)
