"""The one model that is not a correlation: in time, each mode of a field has a rate of its own."""

from dataclasses import dataclass
from typing import Any

from dolfinx_riesz._runtime import checks

_LONGEST = 1e100  # as for a step, so that their ratio cannot overflow


@dataclass(frozen=True)
class Relaxation:
    """A model for `Field.in_time`, in which small eddies die sooner than large ones.

    The mode with the eigenvalue λ has the correlation exp(-(λ/λ₀)^(exponent/2) |t - s| / time).
    λ₀ is κ² for a `MaternField`, and the lowest eigenvalue above 0 for a `RieszField`.

    Args:
        time: The correlation time at λ₀.
        exponent: From 0 to 2. An eddy of the size l lives for a time proportional to l^exponent.
            2 is diffusion, 2/3 is Kolmogorov's turbulence, and at 0 all sizes live equally long.
    """

    time: float
    exponent: float = 2

    def __post_init__(self) -> None:
        time = checks.real("time", self.time, above=0, at_least=1 / _LONGEST, below=_LONGEST)
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "exponent", checks.real("exponent", self.exponent, at_least=0))
        if self.exponent > 2:
            raise ValueError(f"exponent must be at most 2, got {self.exponent:g}.")


def refuse_in_space(model: Any) -> None:
    """Raise TypeError if `Relaxation`, or one of its values, stands for a correlation in space."""
    if model is Relaxation or isinstance(model, Relaxation):
        raise TypeError(
            "Relaxation is a model in time only. Give it to in_time of a RieszField or a "
            "MaternField. In space use a correlation, such as dr.models.Matern."
        )
