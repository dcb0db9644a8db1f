"""The error for a mistaken command line, and the library's messages in the command's words."""

import re
from typing import Any

# Advice that names an argument of the library, and the flag that does the same.
_FLAGS: dict[str, Any] = {
    r"\bPass missed_variance=True to condition": "Give --missed-variance",
    r"\bmissed_variance=True": "--missed-variance",
    r"\bunknown_mean=True": "--unknown-mean",
    r"\banisotropy=True": "--fit-anisotropy",
    r'\bwalls="(\w+)"': r"--walls \1",
    r"\bPass (?:variance_)?samples=": "Give --variance-samples ",
    r"\bdolfinx_riesz\.show_notices\(False\)": "--quiet",
    r"\bnoise=0\b": "--noise 0",
    r"Fit FreeSpaceField with model=\[.*?\]": "Give --model matern --model matern",
    r"\b(fit|Give) FreeSpaceField(,| an origin)": r"\1 a --model\2",
    r"\bFreeSpaceField or\b": "--model or",
    r"\bTry the model (\w+)(?: or (\w+))?": lambda match: (
        f"Try --model {' or '.join(filter(None, match.groups())).lower()}"
    ),
    r"\bTry RieszField\b": "Try --law riesz",
    r"\bGive diffusion\b": "Give --anisotropy",
    r" interval\(name\) profiles the likelihood itself\.": "",
}


class UsageError(ValueError):
    """Flags that make no sense, whatever the files hold."""


def with_flags(message: str) -> str:
    """The message, with flags in place of the library's arguments."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message
