"""The choices of `--model`, and the flags that hold their parameters."""

from argparse import Namespace
from dataclasses import MISSING, Field, fields

from dolfinx_riesz import models
from dolfinx_riesz.cli.nesting import scales_of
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
    """The model of one scale, which checks its own parameters. A fit estimates those not given."""
    values = {}
    for flag, parameter in _parameters(options.model).items():
        estimated = options.command == "fit" and flag != "shortest"
        if getattr(options, flag) is not None or estimated:
            values[parameter.name] = getattr(options, flag)
    return MODELS[options.model](**values)


def flags_for(name: str, model: CovarianceModel) -> dict[str, float]:
    """The flags that give a model, which is one of `MODELS[name]`."""
    return {flag: getattr(model, each.name) for flag, each in _parameters(name).items()}


def with_model_defaults(options: Namespace) -> Namespace:
    """The options with every parameter of each model, so that all are recorded."""
    if options.law != "free-space":
        return options
    used = [flags_for(scale.model, model_of(scale)) for scale in scales_of(options)]
    if options.nested is None:
        return Namespace(**vars(options) | used[0])
    nested = [given | filled for given, filled in zip(options.nested, used, strict=True)]
    return Namespace(**vars(options) | {"nested": nested})


def _parameters(name: str) -> dict[str, Field[float]]:
    return {flag_of(each.name): each for each in fields(MODELS[name])}
