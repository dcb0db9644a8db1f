"""Grain: the tensor D in -∇·(D∇u)."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.collective import collective, extremes, require_same
from dolfinx_riesz.discretization.cell_mass import mass_quadrature_degree
from dolfinx_riesz.discretization.coefficients import (
    Expression,
    as_expression,
    cell_values,
    check_kind,
    is_sequence,
    scalar,
)
from dolfinx_riesz.discretization.snapshot import Snapshot
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element
from dolfinx_riesz.geometry.points import format_point

_ASYMMETRY = 1e-10  # relative to the largest entry


def anisotropy(ratios: Any, *, angle: Any = None, direction: Any = None) -> Any:
    """A `diffusion` tensor that stretches a field along given axes.

    Correlation lengths along the axes are in the proportion `ratios`, and their geometric mean is
    unchanged: the tensor has the eigenvalues `ratios**2`, scaled to a determinant of 1. Any number
    below may be a Function or a UFL expression instead. Not collective.

    Args:
        ratios: One positive number for each coordinate, such as (5, 1) or (5, 5, 1).
        angle: In radians, from the x axis to the first axis, anticlockwise about z.
        direction: The first axis, as a vector of any length. In 3D the second axis is then
            horizontal (z × direction) and the third is perpendicular to both; or give a pair of
            vectors, the first axis and one that spans the plane of the first two with it.

    Returns:
        A NumPy matrix if all arguments are numbers, else a UFL tensor.
    """
    if np.ndim(ratios := _entries(ratios)) != 1 or len(ratios) not in (2, 3):
        raise ValueError("ratios needs one entry for each of 2 or 3 axes, such as (5, 1).")
    if angle is not None and direction is not None:
        raise ValueError("Give either angle or direction, not both.")
    lengths = [scalar("Each of ratios", ratio, above=0) for ratio in ratios]
    if direction is None:
        angle = scalar("angle", 0 if angle is None else angle)
        direction = [ufl.cos(angle), ufl.sin(angle), 0][: len(lengths)]
    axes = _axes(_entries(direction), ratios)
    mean = np.prod(lengths) ** (1 / len(lengths))
    terms = [(length / mean) ** 2 * np.outer(a, a) for length, a in zip(lengths, axes, strict=True)]
    tensor = np.sum(terms, axis=0)
    if all(checks.is_number(x) or isinstance(x, ufl.classes.ConstantValue) for x in tensor.flat):
        return tensor.astype(float)
    return ufl.as_matrix(tensor.tolist())


def as_diffusion(space: fem.FunctionSpace, diffusion: Any) -> Expression | None:
    """A user's `diffusion` as UFL, checked at cells' nodes and quadrature points. Collective."""
    mesh, gdim = space.mesh, space.mesh.geometry.dim
    require_same(mesh.comm, diffusion="None" if diffusion is None else "given")
    if diffusion is None:
        return None
    if isinstance(diffusion, Sequence) and any(
        isinstance(entry, ufl.core.expr.Expr) for entry in _entries(diffusion).flat
    ):
        diffusion = ufl.as_tensor(diffusion)
    numbers = check_kind(mesh, "diffusion", diffusion) == "a number"
    with collective(mesh.comm):
        if numbers:
            diffusion = as_array("diffusion", diffusion)
            if diffusion.dtype.kind not in "iuf":
                raise TypeError("diffusion must be real numbers, a Function or a UFL expression.")
        shape = diffusion.shape if numbers else getattr(diffusion, "ufl_shape", ())
        if shape not in ((), (gdim, gdim)):
            raise ValueError(
                f"diffusion must be a scalar or a {gdim} by {gdim} tensor, got the shape {shape}. "
                "anisotropy() builds a tensor from axis ratios."
            )
        if numbers and (fault := _first_fault(diffusion.reshape(1, -1))):
            raise ValueError(f"diffusion {fault[1]}")
    if numbers:
        require_same(mesh.comm, diffusion=diffusion)
        return fem.Constant(mesh, diffusion.astype(default_scalar_type))
    expression = as_expression(space, "diffusion", diffusion)
    _check_everywhere(mesh, expression, mass_quadrature_degree(space))
    return expression


def constant_tensor(mesh: Mesh, diffusion: Expression | None) -> np.ndarray | None:
    """A checked `diffusion` as one matrix, or None if it varies in space. Collective."""
    gdim, element = mesh.geometry.dim, coordinate_element(mesh)
    if diffusion is None:
        return np.eye(gdim)
    if isinstance(diffusion, fem.Constant):
        return np.dot(diffusion.value.real, np.eye(gdim))
    values = Snapshot(mesh, diffusion * ufl.Identity(gdim)).in_every_cell(element.points).real
    lowest, highest = extremes(mesh.comm, values.reshape(-1, gdim**2))
    return (
        highest.reshape(gdim, gdim) if np.all(highest - lowest <= 1e-12 * highest.max()) else None
    )


def tangential_determinant(mesh: Mesh, diffusion: Expression) -> Expression:
    """Det D; on a surface or curve, that of its restriction to the tangent space."""
    if diffusion.ufl_shape == ():
        return diffusion**mesh.topology.dim
    if mesh.topology.dim == mesh.geometry.dim:
        return ufl.det(diffusion)
    J = ufl.Jacobian(mesh)
    return ufl.det(J.T * diffusion * J) / ufl.det(J.T * J)


def _entries(value: Any) -> np.ndarray:
    """Nested sequences, or UFL vectors, as an array of scalars."""
    if getattr(value, "ufl_shape", ()) or is_sequence(value):
        return np.array([_entries(entry).tolist() for entry in value] or [], dtype=object)
    box = np.empty((), object)
    box[()] = value
    return box


def _axes(direction: np.ndarray, ratios: np.ndarray) -> list[np.ndarray]:
    if direction.shape not in ([(2,)] if len(ratios) == 2 else [(3,), (2, 3)]):
        raise ValueError(f"direction must have {len(ratios)} components, like ratios.")
    first = _unit(direction if direction.ndim == 1 else direction[0])
    if len(first) == 2:
        return [first, np.array([-first[1], first[0]])]
    if direction.ndim == 2:
        second = _unit(direction[1] - first * np.dot(first, direction[1]))
    else:  # Along z itself, z × direction vanishes, and y takes its place.
        horizontal = first[0] ** 2 + first[1] ** 2
        upright = (
            ufl.conditional(ufl.real(horizontal) < 1e-24, 1, 0)
            if _is_ufl(horizontal)
            else float(horizontal < 1e-24)
        )
        second = _unit(np.array([-first[1], first[0] + upright, 0], dtype=object))
    return [first, second, _cross(first, second)]


def _cross(a: Any, b: Any) -> np.ndarray:
    """NumPy 2.0's own cannot take UFL entries."""
    return np.roll(a, -1) * np.roll(b, 1) - np.roll(a, 1) * np.roll(b, -1)


def _unit(vector: np.ndarray) -> np.ndarray:
    length = sum(scalar("direction", entry) ** 2 for entry in vector) ** 0.5
    if not _is_ufl(length) and length == 0:
        raise ValueError("direction must not be zero, nor a pair of parallel vectors.")
    return np.array([entry / length for entry in vector], dtype=object)


def _is_ufl(value: Any) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


def _check_everywhere(mesh: Mesh, expression: Expression, degree: int) -> None:
    element = coordinate_element(mesh)
    points = np.vstack([basix.make_quadrature(element.cell_type, degree)[0], element.points])
    values = cell_values(mesh, expression, points)
    with collective(mesh.comm):
        if fault := _first_fault(values.reshape(-1, values.shape[2])):
            cell, point = divmod(fault[0], len(points))
            x = (
                element.tabulate(0, points)[0, point, :, 0]
                @ mesh.geometry.x[cell_nodes(mesh)[cell]]
            )
            raise ValueError(f"diffusion at {format_point(mesh, x)} {fault[1]}")


def _first_fault(values: np.ndarray) -> tuple[int, str] | None:
    """The first of some flattened tensors that is unfit, and why."""
    size = round(values.shape[1] ** 0.5)
    finite = np.isfinite(values).all(axis=1) & ~values.imag.any(axis=1)
    D = np.where(finite[:, None], values.real, 0).reshape(-1, size, size)
    skew = np.abs(D - D.transpose(0, 2, 1)).max(axis=(1, 2)) > _ASYMMETRY * np.abs(D).max(
        axis=(1, 2)
    )
    definite = np.all([np.linalg.det(D[:, :k, :k]) > 0 for k in range(1, size + 1)], axis=0)
    for bad, fault in (
        (~finite, "finite and real"),
        (skew, "symmetric"),
        (~definite, "positive definite"),
    ):
        if bad.any():
            row = int(bad.argmax())
            shown = np.real_if_close(values[row]).reshape(size, size).squeeze().tolist()
            return row, f"is {shown}, which is not {fault}. It must be so everywhere."
    return None
