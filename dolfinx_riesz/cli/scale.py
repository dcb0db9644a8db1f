"""Say what the numbers in an output are: values or their logarithms, and at which covariates."""

import warnings
from argparse import Namespace
from typing import Any

from dolfinx_riesz.cli import files


def is_logarithmic(options: Namespace, saved: dict[str, Any] | None) -> bool:
    """Whether the field is the logarithm of the values, by `--log` or by a saved fit."""
    return bool(options.log or (saved and saved["flags"]["log"]))


def record_of_scale(logarithmic: bool) -> dict[str, str]:
    """The entry of a record that names the field's scale."""
    return {"field_scale": "natural logarithm of the values" if logarithmic else "values"}


def say_logarithmic(options: Namespace, subject: str) -> None:
    """The line of the report for outputs that are logarithms."""
    files.say(options, "scale", f"{subject} of the natural logarithm of {_values(options)}")


def covariates_at_zero(options: Namespace, saved: dict[str, Any] | None) -> dict[str, Any]:
    """Warn that a mesh has no covariates, if the law has, and give the record's entry for that."""
    names = options.covariates or (saved and saved["flags"]["covariates"])
    if not names:
        return {}
    warnings.warn(
        f"The mesh has no values of {' or '.join(names)}, so the output is the field where "
        f"{'that covariate is' if len(names) == 1 else 'those covariates are'} 0. For a prediction "
        "with the covariates of each place, use `predict --sites`.",
        stacklevel=1,
    )
    return {"covariates_at_zero": names}


def _values(options: Namespace) -> str:
    return options.value if options.value and not options.value.isdecimal() else "the values"
