"""The functions whose factors the data estimate: unknown constants, a trend, and covariates."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, collective, on_root, require_same, total, warn
from dolfinx_riesz.discretization.coefficients import is_sequence
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.observing.supports import SupportReading
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.kriging.trend import Span, span_of

type Trend = tuple[Profile, ...]

_CANCELLED = 1e-9  # of the magnitude of a sum
# How many times as much as at the observations a function may vary on the mesh: before a warning,
# and before an error.
_FAR, _TOO_FAR = 300.0, 1e5


def check_trend(output: Output, trend: Any) -> Trend:
    """A user's `trend`, to be evaluated anywhere later. Collective."""
    comm = output.V.mesh.comm
    with collective(comm):
        if not is_sequence(trend):
            raise TypeError(
                "trend must list coefficients, such as (1, x[0], x[1]) or [lambda x: x[0]]. Give "
                "() for none."
            )
    require_same(comm, **{"The length of trend": len(trend)})
    V = output.pointwise.V
    return tuple(as_profile(output.space, f"trend[{k}]", f, V) for k, f in enumerate(trend))


class TrendBasis:
    """The matrix B of the observation model, and its functions elsewhere. Collective throughout.

    Each observed component has its own factors.

    Args:
        function: What was observed.
        at: Its reading at the supports.
        rows: Those of that reading which were observed.
        unknown_mean: Whether there are unknown constants everywhere or nowhere; with None, only
            the law's floating constants.
        trend: Further functions.
        covariates: A row for each support.

    Attributes:
        constants: A column for each unknown constant, on all ranks.
        functions: Likewise for independent combinations of the trend and the covariates.
        matrix: Both, side by side.
    """

    def __init__(
        self,
        function: RandomFunction,
        at: SupportReading,
        rows: np.ndarray,
        unknown_mean: bool | None,
        trend: Trend,
        covariates: np.ndarray,
    ) -> None:
        self._function, self._unknown_mean, self._trend = function, unknown_mean, trend
        self._comm, count = function.source.comm, len(covariates)
        self._components = np.unique(rows // count)
        self._covariates = covariates.shape[1]
        if at.supports.forms:  # which may see any component
            self._components = np.arange(function.components)
        self._labels_seen, self.constants = self._constants_at(at, rows)
        values = np.c_[at.of_values(self._trend_at), self._spread(covariates)][rows]
        sizes = at.supports.sizes[rows % count, None]
        self._span = on_root(self._comm, lambda: _span(values / sizes, self.constants / sizes))
        self.functions = self._span.basis(values, self.constants)
        self.matrix = np.c_[self.constants, self.functions]

    def at(self, sites: Sites, reading: Reading) -> SparseMap:
        """From the factors, which rank 0 holds, to a reading's rows. The covariates are 0."""
        places, count = self._places(self._labels(reading)), self.matrix.shape[1]
        mixed = self._span.centred(self._values_at(sites, reading), places) @ self._span.mixing
        numbers = np.broadcast_to(np.arange(self.constants.shape[1], count), mixed.shape)
        held = count * (self._comm.rank == 0)
        return SparseMap.of_rows(
            self._comm, np.c_[places, numbers], np.c_[places >= 0, mixed], held
        )

    def of_covariates(self, covariates: np.ndarray) -> np.ndarray:
        """What a row of covariates for each support adds to the basis there. Not collective."""
        values = self._spread(covariates)
        mixed = values @ self._span.mixing[len(self._span.mixing) - values.shape[1] :]
        return np.c_[np.zeros((len(values), self.constants.shape[1])), mixed]

    def require_settled(self, sites: Sites, reading: Reading) -> None:
        """Raise unless the observations settle every factor that matters at the sites."""
        labels = self._labels(reading)
        places = self._places(labels)
        informed = (places >= 0) | (labels < 0)  # A part without observations has no constant.
        each = len(self._components)
        names = [f"trend[{k}]" for k in range(len(self._trend))] * each
        names += [f"covariates[:, {k}]" for k in range(self._covariates)] * each
        values = self._trend_at(sites, reading)[informed]
        require_settled(self._comm, self._span, len(self.matrix), values, places[informed], names)

    def _constants_at(self, at: SupportReading, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels of the constants that change some observation, and a column for each."""
        count = self._function.floating_count + self._function.components

        def indicators(_: Sites, reading: Reading) -> SparseMap:
            labels = self._labels(reading)[:, None]
            return SparseMap.of_rows(
                self._comm, labels, 1.0 * (labels >= 0), count * (self._comm.rank == 0)
            )

        sums = bulky(self._comm).bcast(at.of_maps(indicators).matrix)[rows]
        labels = np.unique(sums.indices)
        columns = sums[:, labels].toarray()
        # The weights of a gradient that were assembled, or rounded, add up to nearly 0.
        columns[
            np.abs(columns) < _CANCELLED * at.supports.sizes[rows % len(at.supports.sizes), None]
        ] = 0
        felt = columns.any(axis=0)
        if self._unknown_mean and not felt.any():
            raise ValueError(
                "No observation changes with the mean, as with gradients alone, so they cannot "
                "settle it. Observe a value or an average too, or drop unknown_mean=True."
            )
        return labels[felt], columns[:, felt]

    def _labels(self, reading: Reading) -> np.ndarray:
        """The unknown constant of each row, or -1."""
        floating, count = reading.floating, self._function.components
        if self._unknown_mean is None:
            return floating
        if not self._unknown_mean:
            return np.full(len(floating), -1)
        # What does not float shares one constant for each component.
        rest = self._function.floating_count + np.arange(count)[:, None]
        return np.where(floating < 0, np.where(reading.inside, rest, -1).ravel(), floating)

    def _places(self, labels: np.ndarray) -> np.ndarray:
        seen = self._labels_seen
        return np.where(np.isin(labels, seen), seen.searchsorted(labels), -1)

    def _values_at(self, sites: Sites, reading: Reading) -> np.ndarray:
        zeros = np.zeros((sites.count, self._covariates))
        return np.c_[self._trend_at(sites, reading), self._spread(zeros)]

    def _trend_at(self, sites: Sites, reading: Reading) -> np.ndarray:
        shape = self._function.components, sites.count
        values = np.empty((*shape, len(self._trend)))
        for k, profile in enumerate(self._trend):
            values[..., k] = profile.at(sites) * reading.inside
        return self._spread(values)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """From (sites, functions), maybe for each component, to a column for each observed one."""
        count, observed = self._function.components, self._components
        values = np.broadcast_to(values, (count, *values.shape[-2:]))
        result = np.zeros((*values.shape[:2], len(observed), values.shape[2]))
        result[observed, :, np.arange(len(observed))] = values[observed]
        return result.reshape(count * values.shape[1], len(observed) * values.shape[2])


def require_settled(
    comm: MPI.Comm, span: Span, count: int, values: np.ndarray, places: np.ndarray, names: list[str]
) -> None:
    """Raise if the observations cannot tell a function from the others, and the mesh can.

    Collective. It warns if they hardly can.

    Args:
        comm: The ranks.
        span: The functions at the observations: those of the trend, and then any covariates.
        count: The number of observations.
        values: The trend's functions at this rank's points of the mesh.
        places: The place of each of those points.
        names: One for each function.
    """
    functions = values.shape[1]
    centred = values - span.means[places, :functions]

    def largest(block: np.ndarray) -> np.ndarray:
        return total(comm, np.abs(block).max(axis=0, initial=0), MPI.MAX)

    idle, mixing = span.idle[:functions], span.mixing[:functions]
    differs = largest(centred @ idle) > _CANCELLED * largest(values) @ np.abs(idle)
    ratios = largest(centred @ mixing) * np.sqrt(count) * (span.kept < functions)
    unsettled = np.r_[
        span.dropped[differs | (span.dropped >= functions)], span.kept[ratios > _TOO_FAR]
    ]
    for j in np.sort(unsettled)[:1]:
        raise ValueError(unsettled_message(names[j]))
    if np.any(ratios > _FAR):
        warn(
            comm,
            f"Beside the earlier functions, {names[span.kept[ratios.argmax()]]} varies "
            f"{ratios.max():.0f} times as much on the mesh as at the observations, so the trend "
            "is a wild guess far from them. Drop it, or observe where it differs.",
        )


def unsettled_message(name: str) -> str:
    """For a function that the observations cannot tell from the others."""
    return (
        f"The observations cannot settle the factor of {name}: at their points it is 0, or all "
        "but a combination of the earlier functions and the unknown mean. Drop it, or observe "
        "where it differs."
    )


def _span(values: np.ndarray, constants: np.ndarray) -> Span:
    count = constants.shape[1]  # Older versions of NumPy refuse an empty matrix.
    if count and np.linalg.matrix_rank(constants.T @ constants, hermitian=True) < count:
        raise ValueError(
            "The observations cannot tell apart the unknown constants of the parts or components "
            "that they span. Observe each of those by itself too, or pass unknown_mean=False."
        )
    return span_of(values, constants)
