"""A fitted number with its uncertainty."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """A number fitted to samples. `float(estimate)` gives its value."""

    value: float
    error: float  #: The approximate standard error from sampling. It does not include bias.

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"
