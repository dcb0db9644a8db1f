"""The trend of a fit, in a basis that costs no digits. Nothing here communicates."""

import numpy as np

from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.kriging.trend import span_of


class CentredTrend:
    """Replicates share the factors of the trend, but each has floating constants of its own.

    Args:
        data: The observations.
        constants: What they give for each constant that the law leaves open.

    Attributes:
        functions: Orthonormal combinations of the trend's functions and the covariates.
        offsets: A first fit of the trend and the constants, as a large mean would cost digits.
    """

    def __init__(self, data: Data, constants: np.ndarray) -> None:
        self._data, self._constants = data, constants
        self._span = span_of(data.trend, constants)
        self.functions = self._span.basis(data.trend, constants)
        self._floating = np.zeros(data.residuals.shape)
        for rows, replicates in data.groups():
            entries, columns = np.ix_(rows, replicates), self.constants(rows)
            self._floating[entries] = columns @ np.linalg.lstsq(columns, data.residuals[entries])[0]
        self._first = self.functions.T @ self._row_means(data.residuals - self._floating)
        self.offsets = self._floating + (self.functions @ self._first)[:, None]

    def constants(self, rows: np.ndarray) -> np.ndarray:
        """A column for each floating constant that some rows see."""
        columns = self._constants[rows]
        return columns[:, columns.any(axis=0)]

    def columns(self, rows: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """What the first fit leaves of each replicate, and then the functions."""
        entries = np.ix_(rows, replicates)
        return np.c_[self._data.residuals[entries] - self.offsets[entries], self.functions[rows]]

    def factors(
        self, corrections: np.ndarray, precision: np.ndarray, floating: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factors of the user's functions, and their standard errors.

        A function that the floating constants absorb gets their estimate, and NaN for an error.

        Args:
            corrections: To the first fit, for each of `functions`.
            precision: The inverse of their covariance.
            floating: The correction to the floating constants, at each value.
        """
        span = self._span
        factors = span.mixing @ (self._first + corrections)
        errors = np.sqrt(np.diag(span.mixing @ np.linalg.solve(precision, span.mixing.T)))
        errors[span.dropped] = np.nan
        constants = self._row_means(self._floating + floating)
        constants -= self._constants @ span.means[:-1] @ factors
        factors += span.idle @ np.linalg.lstsq(self._data.trend @ span.idle, constants)[0]
        return factors, errors

    def _row_means(self, table: np.ndarray) -> np.ndarray:
        seen = self._data.seen
        return np.sum(table * seen, axis=1) / np.maximum(seen.sum(axis=1), 1)
