"""Running moments of arrays, which lose no digits to a large mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass
class Moments:
    """The first two moments of each of some numbers, and how often each passed some thresholds."""

    count: int
    mean: np.ndarray
    squares: np.ndarray  #: Σ |x - mean|²
    above: np.ndarray  #: (numbers, thresholds)

    @classmethod
    def of_nothing(cls, size: int, thresholds: int) -> "Moments":
        """Before the first sample."""
        return cls(0, np.zeros(size), np.zeros(size), np.zeros((size, thresholds), np.int64))

    def added(self, x: np.ndarray, thresholds: Sequence[float]) -> "Moments":
        """With one more sample, by Welford's update."""
        count, step = self.count + 1, x - self.mean
        squares = self.squares + np.abs(step) ** 2 * (self.count / count) if self.count else 0 * x
        above = self.above + (x.real[:, None] > np.array(thresholds))
        return Moments(count, self.mean + step / count, squares.real.astype(float), above)

    def joined(self, other: "Moments") -> "Moments":
        """Of both sets of samples, by the formula of Chan, Golub and LeVeque."""
        if not (self.count and other.count):
            return self if self.count else other
        count, step = self.count + other.count, other.mean - self.mean
        between = np.abs(step) ** 2 * (self.count * other.count / count)
        mean = self.mean + step * (other.count / count)
        return Moments(
            count, mean, self.squares + other.squares + between, self.above + other.above
        )

    def table(self, size: int) -> np.ndarray:
        """A row of floats for each of the first `size` numbers, to send to other ranks."""
        columns = self.mean.real, self.mean.imag, self.squares, self.above
        return np.column_stack([column[:size] for column in columns])

    @classmethod
    def of_table(cls, count: int, table: np.ndarray, is_complex: bool) -> "Moments":
        """The inverse of `table`."""
        mean = table[:, 0] + 1j * table[:, 1] if is_complex else table[:, 0].copy()
        return cls(count, mean, table[:, 2].copy(), table[:, 3:].astype(np.int64))
