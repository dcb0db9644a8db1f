"""The choices of `--model`, and the flags that hold their parameters."""

from argparse import Namespace
from dataclasses import MISSING, Field, fields

from dolfinx_riesz import models
from dolfinx_riesz.models.families import CovarianceModel

MODELS: dict[str, type] = {
    "matern": models.Matern,
    "gaussian": models.Gaussian,
    "stable": models.Stable,
    "cauchy": models.Cauchy,
    "power-law": models.PowerLaw,
    "brownian": models.Brownian,
}


def flag_of(parameter: str) -> str:
    """The command's name for a parameter of the library."""
    return "range" if parameter == "correlation_range" else parameter


def flags_of(name: str) -> list[str]:
    """The flags that a model takes."""
    return list(_parameters(name))


def required_flags(name: str) -> list[str]:
    """The flags for which a model has no default."""
    return [flag for flag, each in _parameters(name).items() if each.default is MISSING]


def model_of(options: Namespace) -> CovarianceModel:
    """The model, which checks its own parameters."""
    values = {p.name: getattr(options, flag) for flag, p in _parameters(options.model).items()}
    return MODELS[options.model](**{name: x for name, x in values.items() if x is not None})


def with_model_defaults(options: Namespace) -> Namespace:
    """The options with every parameter of the model, if there is one, so that all are recorded."""
    if options.model is None:
        return options
    model = model_of(options)
    used = {flag: getattr(model, each.name) for flag, each in _parameters(options.model).items()}
    return Namespace(**vars(options) | used)


def _parameters(name: str) -> dict[str, Field[float]]:
    return {flag_of(each.name): each for each in fields(MODELS[name])}
