"""The scheme for each model in time."""

from typing import Any

from dolfinx_riesz.models.families import Brownian, CovarianceModel, Matern, Stable
from dolfinx_riesz.models.mixtures import mixture
from dolfinx_riesz.models.relaxation import Relaxation
from dolfinx_riesz.processes.carrier import Carrier
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.relaxation.source import RelaxingSource
from dolfinx_riesz.processes.schemes.base import Scheme
from dolfinx_riesz.processes.schemes.bisection import Exponential
from dolfinx_riesz.processes.schemes.fractional import FractionalBrownian
from dolfinx_riesz.processes.schemes.subdivision import Subdivision
from dolfinx_riesz.processes.schemes.wiener import Wiener


def check_model_in_time(model: Any) -> None:
    """Raise unless `model` is a law in time with all its parameters. Not collective."""
    if isinstance(model, Relaxation):
        return
    if isinstance(model, type) and issubclass(model, CovarianceModel | Relaxation):
        raise TypeError(f"model is a class. Call it, as in dr.models.{model.__name__}(...).")
    if not isinstance(model, CovarianceModel):
        raise TypeError(
            "model must be one of dr.models with times for its lengths, such as "
            f"dr.models.Matern(1.5, 3600) or dr.models.Brownian(), not {model!r}."
        )
    model.require_complete()


def law_in_time(
    model: Any, lattice: TimeLattice, carrier: Carrier
) -> tuple[Scheme, RelaxingSource | None]:
    """The scheme, and what draws its values if the law is not separable. Collective."""
    if isinstance(model, Relaxation):
        relaxing = RelaxingSource(model, lattice, carrier)
        return relaxing.scheme, relaxing
    return separable_scheme(model, lattice), None


def separable_scheme(model: CovarianceModel, lattice: TimeLattice) -> Scheme:
    """The scheme of a law that is the same at every point. Not collective."""
    match model:
        case Brownian(0.5):
            return Wiener(lattice)
        case Matern(0.5, correlation_range):
            return Exponential(lattice, 2 / correlation_range)
        case Stable(1, length):
            return Exponential(lattice, 1 / length)
        case Brownian(hurst):
            return FractionalBrownian(lattice, hurst)
    return Subdivision(lattice, mixture(model))
