"""Observations as users give them. This is their one way into the package."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_riesz._runtime.arrays import as_floats, as_observed, as_sparse
from dolfinx_riesz._runtime.collective import collective, on_root, require_same
from dolfinx_riesz.fields.observing.functionals import check_supports
from dolfinx_riesz.fields.observing.supports import Supports
from dolfinx_riesz.geometry.points import name_rows
from dolfinx_riesz.kriging.errors import Errors

_ASYMMETRY = 1e-8  # in a correlation, that passes for roundoff


class ObservedData(NamedTuple):
    """Checked observations, equal on all ranks. Tables have the shape (supports, components)."""

    supports: Supports
    values: np.ndarray  #: 0 where masked, and a finite bound where censored.
    seen: np.ndarray  #: False where a value was masked.
    error_std: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    covariates: np.ndarray  #: (supports, covariates)
    #: Of further errors, among the entries of a table, row by row. It may have no entries.
    error_covariance: sparse.csr_array

    @property
    def censored(self) -> np.ndarray:
        """Where a measurement is known only to lie between its bounds."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def errors(self, entries: np.ndarray) -> Errors:
        """All the errors of some entries of a table, which are numbered row by row."""
        further = Errors(self.error_covariance[entries][:, entries])
        return further.plus(self.error_std.ravel()[entries] ** 2)

    def joined(self, other: ObservedData) -> ObservedData:
        """These followed by the others. Where only one has covariates, the other has them at 0."""
        counts = self.covariates.shape[1], other.covariates.shape[1]
        if 0 < min(counts) < max(counts):
            raise ValueError(
                f"covariates has {counts[1]} columns, but the earlier ones have {counts[0]}. "
                "They share their factors, so give the same columns."
            )

        def stacked(name: str) -> np.ndarray:
            return np.vstack([getattr(self, name), getattr(other, name)])

        return ObservedData(
            self.supports.joined(other.supports),
            stacked("values"),
            stacked("seen"),
            stacked("error_std"),
            stacked("lower"),
            stacked("upper"),
            np.vstack(
                [
                    np.pad(data.covariates, ((0, 0), (0, max(counts) - count)))
                    for data, count in zip((self, other), counts, strict=True)
                ]
            ),
            sparse.csr_array(sparse.block_diag([self.error_covariance, other.error_covariance])),
        )


def check_observations(
    V: fem.FunctionSpace,
    components: int,
    points: Any,
    values: Any,
    noise: Any,
    *,
    covariates: Any = None,
    error_covariance: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> ObservedData:
    """Check the arguments of `Field.condition`, with so many values at a point. Collective."""
    comm, supports = V.mesh.comm, check_supports(V.mesh, V.value_shape, points)
    shape = len(supports.sizes), 1 if supports.forms else components
    noun = "point" if supports.plain else "functional"
    with collective(comm):
        if not shape[0]:
            raise ValueError("points is empty. Give at least one observation.")
        y, seen = (_table("values", x, shape, noun) for x in as_observed("values", values))
        low, high = _bounds(lower, upper, shape, noun)
        bounded = np.isfinite(low) | np.isfinite(high)
        y, seen = np.where(bounded, np.where(np.isfinite(high), high, low), y), seen | bounded
        low, high = np.where(low == high, -np.inf, low), np.where(low == high, np.inf, high)
        if not seen.any():
            raise ValueError("Every entry of values is masked. Give at least one observation.")
        if len(bad := np.flatnonzero(~np.isfinite(y).all(axis=1))):
            raise ValueError(
                f"values holds NaN or infinity in {name_rows(bad)}. Mask what was not measured, "
                "and give a detection limit as lower or upper."
            )
        std = _deviations(noise, shape, noun)
        known = check_covariates(covariates, seen.any(axis=1), noun)
        E = _error_covariance(error_covariance, shape)
    require_same(comm, values=y, noise=std, **{"The mask of values": seen})
    require_same(
        comm,
        lower=low,
        upper=high,
        covariates=known if known.size else None,
        error_covariance=np.r_[E.data, E.indices],
    )
    if E.nnz:
        on_root(comm, lambda: Errors(E).root.shape)

    if shape[1] < components:  # A form's number counts as the first component.
        rest = (0, 0), (0, components - 1)
        y, seen, std = (np.pad(x, rest) for x in (y, seen, std))
        low, high = (
            np.pad(low, rest, constant_values=-np.inf),
            np.pad(high, rest, constant_values=np.inf),
        )
        E = sparse.csr_array(sparse.kron(E, np.eye(components, 1) @ np.eye(1, components)))
    return ObservedData(_without_idle_points(supports, seen), y, seen, std, low, high, known, E)


def check_covariates(covariates: Any, used: np.ndarray, noun: str) -> np.ndarray:
    """A row for each support. One that is not `used` may hold anything. Not collective."""
    if covariates is None:
        return np.empty((len(used), 0))
    table, given = as_observed("covariates", covariates)
    if table.ndim not in (1, 2) or len(table) != len(used):
        raise ValueError(
            f"covariates has shape {table.shape}. Give a row for each of {len(used)} {noun}s, and "
            "a column for each covariate."
        )
    table = np.where(given, table, np.nan)
    table = np.where(used[:, None], table[:, None] if table.ndim == 1 else table, 0)
    if len(bad := np.flatnonzero(~np.isfinite(table).all(axis=1))):
        raise ValueError(f"covariates is masked or not finite in {name_rows(bad)}. Fill those in.")
    return table


def _table(name: str, x: np.ndarray, shape: tuple[int, int], noun: str) -> np.ndarray:
    if x.size != shape[0] * shape[1] or (x.ndim == 2 and len(x) != shape[0]) or x.ndim > 2:
        each = "one value" if shape[1] == 1 else f"a row of {shape[1]} values"
        raise ValueError(f"{name} has shape {x.shape}. Give {each} for each of {shape[0]} {noun}s.")
    return x.reshape(shape)


def _bounds(
    lower: Any, upper: Any, shape: tuple[int, int], noun: str
) -> tuple[np.ndarray, np.ndarray]:
    low, high = (
        np.full(shape, none) if given is None else _table(name, as_floats(name, given), shape, noun)
        for name, given, none in (("lower", lower, -np.inf), ("upper", upper, np.inf))
    )
    if len(bad := np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)).all(axis=1))):
        raise ValueError(
            f"lower and upper leave no room in {name_rows(bad)}, or hold NaN. Where there is no "
            "bound, give -inf as lower and inf as upper."
        )
    return low, high


def _deviations(noise: Any, shape: tuple[int, int], noun: str) -> np.ndarray:
    given = as_floats("noise", noise)
    if given.shape not in ((), shape[:1], shape):
        raise ValueError(f"noise has shape {given.shape}. Give one number, or one for each {noun}.")
    std = np.broadcast_to(given.T, shape[::-1]).T
    if len(bad := np.flatnonzero(~(np.isfinite(std) & (std >= 0)).all(axis=1))):
        rows = f" in {name_rows(bad)}" if given.ndim else ""
        raise ValueError(f"noise is a standard deviation: it must be finite and at least 0{rows}.")
    return std


def _error_covariance(given: Any, shape: tuple[int, int]) -> sparse.csr_array:
    count, size = shape[0], shape[0] * shape[1]
    if given is None:
        return sparse.csr_array((size, size))
    E = as_sparse("error_covariance", given)
    if E.shape not in ((count, count), (size, size)):
        raise ValueError(
            f"error_covariance has shape {E.shape}. Give a row and a column for each of {count} "
            f"observations{f', or of their {size} values' * (size > count)}. Independent errors "
            "go into noise."
        )
    if len(bad := np.flatnonzero(E.diagonal() < 0)):
        raise ValueError(
            f"error_covariance has a negative variance in {name_rows(bad)}. Correct it."
        )
    skew, std = sparse.coo_array(E - E.T), np.sqrt(E.diagonal())
    if np.any(np.abs(skew.data) > _ASYMMETRY * std[skew.row] * std[skew.col]):
        raise ValueError("error_covariance is not symmetric. Give both of its triangles.")
    E = (E + E.T) / 2
    E = sparse.csr_array(E if E.shape[0] == size else sparse.kron(E, sparse.eye_array(shape[1])))
    E.sum_duplicates()
    return E


def _without_idle_points(supports: Supports, seen: np.ndarray) -> Supports:
    """A point that no observation uses keeps its number, but need not lie in the mesh."""
    used = np.zeros(len(supports.x), bool)
    used[supports.weights[seen.any(axis=1)].indices] = True
    if used.all() or not used.any():
        return supports
    x = np.where(used[:, None], supports.x, supports.x[used][0])
    return supports._replace(x=x, centres=x if supports.plain else supports.centres)
