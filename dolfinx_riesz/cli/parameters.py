"""The file in which `fit` saves a law, and from which other commands take the flags they lack."""

import json
import math
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_riesz as dr
from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz._runtime.disk import require_existing, require_known_format
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.cli import files, nesting, rules, scale
from dolfinx_riesz.cli.arguments import parse
from dolfinx_riesz.cli.covariances import flag_of
from dolfinx_riesz.cli.errors import UsageError
from dolfinx_riesz.cli.saved_reading import check_unit, reading_groups
from dolfinx_riesz.inference.result import missed_share

FORMAT_VERSION = 2
# Format 2 adds these flags and the free-space law. A fit that needs none is saved in format 1.
_SINCE_FORMAT_2 = (
    *("covariates", "keep_outside", "where", "depth"),
    *("outline_coordinates", "outline_where"),
)
_NEARLY_WHOLE = 0.1  # Format 1 may hold any missed_share, but the law now counts all or none.
_KIND = "dolfinx_riesz fit"
# One given flag displaces all saved ones of its group.
_OF_THE_LAW = (
    "law",
    "hurst",
    "nu",
    "range",
    *("model", "nested", "length", "power", "longest", "shortest"),
    "scale sigma",
    "mean slope",
    "origin",
    "anisotropy angle diffusion",
    "anisotropy diffusion",
    "dirichlet robin neumann walls",
)
_OF_ANY_OBSERVATIONS = "noise", "log", "covariates"


def text_of(
    options: Namespace,
    domain: io.Domain,
    unit: str | None,
    fit: dr.Fit,
    intervals: dict[str, tuple[float, float]],
) -> str:
    """The file's content. Not collective."""
    errors = {_with_flag(name): _plain(x) for name, x in fit.standard_errors.items()}
    found: dict[str, Any] = {"nested": options.nested and [dict(x) for x in options.nested]}
    for name in fit.standard_errors:
        flag, _, number = _with_flag(name).removesuffix("]").partition("[")
        (found["nested"][int(number)] if number else found)[flag] = _plain(fit.parameters[name])
    names = options.covariates or []
    trend, factors = np.split(fit.trend, [len(fit.trend) - len(names)])
    intercept, *slope = trend.tolist() or [0.0]
    found |= {"mean": options.mean + intercept, "slope": slope or None, "fit_anisotropy": None}
    newer = options.law == "free-space" or any(getattr(options, x) for x in _SINCE_FORMAT_2)
    saved = {
        "kind": _KIND,
        "format": FORMAT_VERSION if newer else 1,
        "version": __version__,
        **files.record(options, **found, cell_size=domain.cell_size, unit=unit),
        **scale.record_of_scale(bool(options.log)),
        "covariate_factors": dict(zip(names, factors.tolist(), strict=True)),
        "standard_errors": errors,
        "intervals": {
            _with_flag(name): [float(end) if math.isfinite(end) else None for end in ends]
            for name, ends in intervals.items()
        },
        "log_likelihood": float(fit.log_likelihood),
        "converged": fit.converged,
        "notes": fit.notes,
        "missed_share": missed_share(fit),
        "crs": domain.projection and domain.projection.crs,
    }
    return json.dumps(saved, indent=2) + "\n"


def _with_flag(name: str) -> str:
    """The command's name for an estimate such as correlation_range[1]."""
    parameter, bracket, rest = name.partition("[")
    return flag_of(parameter) + bracket + rest


def _plain(x: Any) -> float | list[float]:
    return np.ravel(x).tolist() if np.ndim(x) else float(x)


def complete(options: Namespace, comm: MPI.Comm) -> tuple[Namespace, dict[str, Any] | None]:
    """The options with saved flags and then defaults, and the saved fit if any. Collective."""
    saved = None
    if options.parameters:
        saved = on_root(comm, lambda: _read(options.parameters))
        groups, messages = on_root(comm, partial(reading_groups, options, saved))
        given, options = options, on_root(comm, partial(_apply, options, saved, groups))
        saved["stated_unit"] = given.unit
        for message in messages + _changes(given, saved):
            warnings.warn(message, stacklevel=1)
    return rules.with_defaults(options), saved


def _read(path: Path) -> dict[str, Any]:
    """The file, with its flags as the parser gives them."""
    require_existing(path)
    try:
        saved = json.loads(path.read_bytes())
        if saved["kind"] != _KIND:
            raise ValueError("another kind of file")
        if saved["format"] <= FORMAT_VERSION:
            saved["flags"] = _parsed(saved["parameters"])
            saved["sha256"], share = dict(saved["sha256"]), saved["missed_share"]
            if not 0 <= share <= 1:
                raise ValueError("missed_share must lie between 0 and 1")
    except (ValueError, TypeError, KeyError, AttributeError, IsADirectoryError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split(". See")[0]
        raise ValueError(
            f"{path} is damaged, or was not written by `dolfinx-riesz fit` ({cause}). Fit again."
        ) from error
    require_known_format(path, saved["format"], FORMAT_VERSION)
    return saved


def _parsed(flags: dict[str, Any]) -> dict[str, Any]:
    """Through the parser, so that an edited file is checked like a command line."""
    words = ["sample", *_words({name: x for name, x in flags.items() if name != "nested"})]
    for group in flags.get("nested", ()):
        words += _words({"model": group["model"]} | group)
    switches = {name: value for name, value in flags.items() if isinstance(value, bool)}
    return vars(parse(words)) | switches | {"input": flags.get("input")}


def _words(flags: dict[str, Any]) -> list[str]:
    words = []
    for name, value in flags.items():
        flag = f"--{name.replace('_', '-')}"
        if name in ("dirichlet", "robin", "petsc_option"):
            words += [w for x in value for w in (flag, *([x] if isinstance(x, str) else x))]
        elif name in ("missing", "covariates", "where", "outline_where"):
            words += [f"{flag}={each}" for each in value]
        elif isinstance(value, list):
            words += [flag, *map(str, value)]
        elif name != "input" and not isinstance(value, bool):
            words.append(f"{flag}={value}")
    return words


def _apply(options: Namespace, saved: dict[str, Any], reading: list[str]) -> Namespace:
    """The options, with saved flags where none were given."""
    flags, observed = saved["flags"], options.observations is not None
    _check_same_law(options, flags)
    groups = [*_OF_THE_LAW, *_OF_ANY_OBSERVATIONS * observed, *reading]
    if options.input and observed and flags["input"] is None:  # Then no point was outside.
        groups.append("drop_outside keep_outside")
        flags = flags | {"keep_outside": True}
    if observed and options.mean is None:  # The trend would absorb a given mean.
        groups.append("trend unknown_mean")
    result = dict(vars(options))
    for names in map(str.split, groups):
        if all(result[name] is None for name in names):
            result |= {name: flags[name] for name in names}
    if _takes_missed_share(options, saved):
        result["missed_variance"] = saved["missed_share"] >= 0.5
    return Namespace(**result)


def _takes_missed_share(options: Namespace, saved: dict[str, Any]) -> bool:
    """The fit's share belongs with its own noise and its own amplitude."""
    rescaled = options.sigma is not None and saved["flags"]["law"] == "riesz"
    unstated = options.noise is None and options.missed_variance is None
    return bool(options.observations) and unstated and not rescaled


def _check_same_law(options: Namespace, flags: dict[str, Any]) -> None:
    if options.law not in (None, flags["law"]):
        raise UsageError(f"{options.parameters} holds a {flags['law']} law. Drop --law.")
    if flags["nested"]:
        own_grain = any(name in flags["nested"][0] for name in nesting.GRAIN)
        for name in ("nested", "model", *nesting.PARAMETERS, *nesting.GRAIN * own_grain):
            if getattr(options, name) is not None:
                flag = "model" if name == "nested" else name
                raise UsageError(
                    f"{options.parameters} holds nested scales, and --{flag} could be that of any. "
                    "Drop it, and change a copy of the file."
                )
    elif options.nested or options.model not in (None, flags["model"]):
        law = f"{flags['model']} model" if flags["model"] else f"{flags['law']} law"
        raise UsageError(f"{options.parameters} holds a {law}. Drop --model.")


def _changes(options: Namespace, saved: dict[str, Any]) -> list[str]:
    """Where the fit's numbers will not mean what they meant. `options` are the user's own."""
    path, flags, share = options.parameters, saved["flags"], saved["missed_share"]
    messages = []
    if _takes_missed_share(options, saved) and _NEARLY_WHOLE < share < 1 - _NEARLY_WHOLE:
        messages.append(
            f"{path} counted {share:.0%} of the variance that the mesh misses, and this release "
            f"counts {'all' if share >= 0.5 else 'none'} of it. A new fit is better."
        )
    if options.log and not flags["log"]:
        messages.append(
            f"{path} was fitted to the values and not to their logarithms, so its law does not "
            "suit --log. Fit again with --log."
        )
    if options.covariates and set(options.covariates) != set(flags["covariates"] or ()):
        messages.append(
            f"{path} was fitted with {' and '.join(flags['covariates'] or ['no covariates'])}, so "
            "its variance may not suit these --covariates. Fit again with them."
        )
    brownian = any(x["model"] == "brownian" for x in flags["nested"] or [flags])
    if brownian and not (options.observations or options.origin or flags["origin"]):
        messages.append(
            f"{path} holds a brownian model, whose samples equal the mean where the coordinates "
            "are 0 and stray far from it elsewhere. Give --observations, or --origin and --mean."
        )
    return messages


def check_place(options: Namespace, saved: dict[str, Any], domain: io.Domain, unit: Any) -> None:
    """Raise if lengths or coordinates do not mean what they meant to the fit."""
    check_unit(options, saved, domain, unit)
    crs, fitted_crs = domain.projection and domain.projection.crs, saved.get("crs")
    moved = crs and fitted_crs and crs != fitted_crs
    if moved and options.slope and not (options.observations and options.trend == "linear"):
        raise UsageError(
            f"The trend in {options.parameters} belongs to the projection of another outline. Fit "
            "on this one, or give --mean."
        )
