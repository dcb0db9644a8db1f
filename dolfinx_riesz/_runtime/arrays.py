"""The one place where what a user passes becomes an array. Nothing here communicates.

NumPy alone would drop a mask or an imaginary part, and index a Function without end.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from scipy import sparse


def as_array(name: str, value: Any) -> np.ndarray:
    """`value` in whichever dtype it has. Masked entries and Functions are refused."""
    array = _with_mask(name, value)
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} has masked entries, which only observed values may have. Fill them, or leave "
            "them out."
        )
    return np.asarray(np.ma.getdata(array))


def as_floats(name: str, value: Any, what: str = "real numbers") -> np.ndarray:
    """A float64 copy of `value`, which may hold NaN. `what` describes it in an error."""
    return _floats(name, as_array(name, value), what)


def as_observed(name: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """A float64 copy with 0 for each masked entry, and which entries were not masked."""
    array = _with_mask(name, value)
    return _floats(name, np.ma.filled(array, 0), "real numbers"), ~np.ma.getmaskarray(array)


def as_sparse(name: str, value: Any) -> sparse.csr_array:
    """A float64 copy of a dense or sparse matrix, without zeros. A vector is one row."""
    if not sparse.issparse(value):
        value = np.atleast_2d(as_floats(name, value, "a dense or sparse matrix"))
    if value.ndim != 2:
        raise ValueError(f"{name} has shape {value.shape}, but must be a matrix.")
    given = sparse.csr_array(value, copy=True)
    given.sum_duplicates()
    data = _floats(name, given.data, "a matrix of real numbers")
    if not np.isfinite(data).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite numbers.")
    matrix = sparse.csr_array((data, given.indices, given.indptr), given.shape)
    matrix.eliminate_zeros()
    return matrix


def _with_mask(name: str, value: Any) -> np.ndarray:
    if isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be real numbers, not a Function or a UFL expression. A Function's "
            "values at points come from its eval()."
        )
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.ma.masked_array(_with_mask(name, value.tolist()), np.ma.getmask(value))
    if not isinstance(value, Sequence) or isinstance(value, str | bytes):
        return value if np.ma.isMaskedArray(value) else np.asarray(value)
    if all(isinstance(entry, int | float | np.number) for entry in value):
        return np.array(value)
    rows = [_with_mask(name, entry) for entry in value]
    if len({row.shape for row in rows}) > 1:
        raise TypeError(f"{name} must have rows of equal length.")
    return np.ma.stack(rows) if any(map(np.ma.is_masked, rows)) else np.array(rows)


def _floats(name: str, array: np.ndarray, what: str) -> np.ndarray:
    try:
        if array.dtype.kind in "mM" or (array.dtype.kind == "c" and array.imag.any()):
            raise TypeError
        return np.array(array.real if array.dtype.kind == "c" else array, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {what}.") from None
