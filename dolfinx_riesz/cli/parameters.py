"""The file in which `fit` saves a law, and from which `sample` takes the flags that it lacks."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_riesz as dr
from dolfinx_riesz import io
from dolfinx_riesz._runtime.disk import require_existing, require_known_format
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.cli import files
from dolfinx_riesz.cli.arguments import UsageError, parse
from dolfinx_riesz.cli.covariances import flag_of
from dolfinx_riesz.inference.result import missed_share

FORMAT_VERSION = 1
_KIND = "dolfinx_riesz fit"
# One given flag displaces all saved ones of its group.
_OF_THE_LAW = (
    "law",
    "hurst",
    "nu",
    "range",
    "scale sigma",
    "mean slope",
    "origin",
    "anisotropy angle diffusion",
    "anisotropy diffusion",
    "dirichlet robin neumann walls",
)
_OF_ANY_OBSERVATIONS = "noise", "log"
_OF_THE_SAME_FILE = {
    "input": (
        *("cell_size", "simplify", "unit", "lonlat crs", "layer", "reproject"),
        *("tags", "merge_nodes"),
    ),
    "observations": (
        *("value", "coordinates", "observations_in observations_crs", "observations_layer"),
        *("decimal", "encoding", "missing", "drop_incomplete", "drop_outside"),
    ),
}


def text_of(options: Namespace, domain: io.Domain, unit: str | None, fit: dr.Fit) -> str:
    """The file's content. Not collective."""
    found, errors = (
        {flag_of(name): np.ravel(x).tolist() if np.ndim(x) else x for name, x in d.items()}
        for d in (fit.parameters, fit.standard_errors)
    )
    found = {name: x for name, x in found.items() if name in errors}
    intercept, *slope = fit.trend.tolist() or [0.0]
    found |= {"mean": options.mean + intercept, "slope": slope or None, "fit_anisotropy": None}
    saved = {
        "kind": _KIND,
        "format": FORMAT_VERSION,
        "version": __version__,
        **files.record(options, **found, cell_size=domain.cell_size, unit=unit),
        "standard_errors": errors,
        "log_likelihood": float(fit.log_likelihood),
        "converged": fit.converged,
        "notes": fit.notes,
        "missed_share": missed_share(fit),
        "crs": domain.projection and domain.projection.crs,
    }
    return json.dumps(saved, indent=2) + "\n"


def read(path: Path) -> dict[str, Any]:
    """The file, with its flags as the parser gives them. Not collective."""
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
    words = ["sample", "input"]
    for name, value in flags.items():
        flag = f"--{name.replace('_', '-')}"
        if name in ("dirichlet", "robin", "petsc_option"):
            words += [w for x in value for w in (flag, *([x] if isinstance(x, str) else x))]
        elif name == "missing":
            words += [f"{flag}={code}" for code in value]
        elif isinstance(value, list):
            words += [flag, *map(str, value)]
        elif name != "input" and not isinstance(value, bool):
            words.append(f"{flag}={value}")
    switches = {name: value for name, value in flags.items() if isinstance(value, bool)}
    return vars(parse(words)) | switches


def apply(options: Namespace, saved: dict[str, Any]) -> Namespace:
    """The options, with saved flags where none were given. Not collective."""
    flags, groups = (
        saved["flags"],
        [*_OF_THE_LAW, *_OF_ANY_OBSERVATIONS * bool(options.observations)],
    )
    if options.law not in (None, flags["law"]):
        raise UsageError(f"{options.parameters} holds a {flags['law']} law. Drop --law.")
    for name, more in _OF_THE_SAME_FILE.items():
        path = getattr(options, name)
        if path and path.is_file() and files.checksum(path) == saved["sha256"].get(name):
            groups += more
    if options.observations and options.mean is None:  # The trend would absorb a given mean.
        groups.append("trend unknown_mean")
    result = dict(vars(options))
    for names in map(str.split, groups):
        if all(result[name] is None for name in names):
            result |= {name: flags[name] for name in names}
    if options.observations and options.noise is None:
        result["missed_share"] = saved["missed_share"]
    return Namespace(**result)


def check_place(options: Namespace, saved: dict[str, Any], domain: io.Domain, unit: Any) -> None:
    """Raise if lengths or coordinates do not mean what they meant to the fit."""
    before, crs = saved["flags"]["unit"], domain.projection and domain.projection.crs
    if before and unit and unit != before:
        raise UsageError(f"{options.parameters} has its lengths in {before}. Give --unit {before}.")
    if options.slope and crs and saved.get("crs") not in (None, crs):
        raise UsageError(
            f"The trend in {options.parameters} belongs to the projection of another outline. Fit "
            "on this one, or give --mean."
        )
