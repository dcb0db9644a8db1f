"""Vectors of three coordinates as tuples, which compiled code keeps in registers."""

import math

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing

type Vector = tuple[float, float, float]


@borrowing
def vector(rows: np.ndarray, row: int, first: int) -> Vector:
    """Three entries of a row, from column `first` on."""
    return rows[row, first], rows[row, first + 1], rows[row, first + 2]


@borrowing
def minus(a: Vector, b: Vector) -> Vector:
    """`a - b`."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@borrowing
def along(a: Vector, t: float, b: Vector) -> Vector:
    """`a + t * b`."""
    return a[0] + t * b[0], a[1] + t * b[1], a[2] + t * b[2]


@borrowing
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@borrowing
def separation(a: Vector, b: Vector) -> float:
    """`|a - b|`."""
    step = minus(a, b)
    return math.sqrt(dot(step, step))
