"""What a search must know about each parameter of a model. Nothing here is collective."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from dolfinx_riesz.models.families import (
    Brownian,
    Cauchy,
    CovarianceModel,
    Gaussian,
    Matern,
    PowerLaw,
    Stable,
)


class Parameter(NamedTuple):
    """One number that shapes a correlation.

    Attributes:
        name: That of the argument.
        kind: A "length" has its bounds and starts from the survey. So has a "cut-off", which is a
            second length, shorter than the first. The others have no unit.
        bounds: Between which it is sought.
        start: Where the search begins.
        limits: Between which the model exists.
    """

    name: str
    kind: Literal["smoothness", "decay", "length", "cut-off"]
    bounds: tuple[float, float] = (0.0, math.inf)
    start: float = math.nan
    limits: tuple[float, float] = (0.0, math.inf)

    @property
    def positive(self) -> bool:
        """Whether it changes by factors, and not by sums."""
        return self.limits[0] == 0


_LENGTH = Parameter("length", "length")
_PARAMETERS: dict[type, tuple[Parameter, ...]] = {
    Matern: (
        Parameter("nu", "smoothness", (0.02, 10.0), 0.7),
        Parameter("correlation_range", "length"),
    ),
    Stable: (Parameter("power", "smoothness", (0.04, 2.0), 1.2, (0.0, 2.0)), _LENGTH),
    Gaussian: (_LENGTH,),
    Cauchy: (Parameter("power", "decay", (0.02, 40.0), 1.5), _LENGTH),
    PowerLaw: (
        Parameter("hurst", "smoothness", (0.02, 4.0), 0.5),
        Parameter("longest", "length"),
        Parameter("shortest", "cut-off"),
    ),
    Brownian: (Parameter("hurst", "smoothness", (0.02, 0.99), 0.5, (0.0, 1.0)),),
}
_ANY_HURST = Parameter("hurst", "smoothness", (-2.0, 4.0), 0.5, (-math.inf, math.inf))


def parameters_of(kind: type[CovarianceModel], given: Mapping[str, float]) -> tuple[Parameter, ...]:
    """All those of a kind of model, in the order of its arguments."""
    if kind not in _PARAMETERS:
        raise TypeError(f"{kind.__name__} is not one of the models in dr.models.")
    if kind is PowerLaw and given.get("shortest") != 0:
        return _ANY_HURST, *_PARAMETERS[kind][1:]
    return _PARAMETERS[kind]
