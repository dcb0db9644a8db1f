"""The error for a mistaken command line, and the library's messages in the command's words."""

import re

# Advice that names an argument of the library, and the flag that does the same.
_FLAGS = {
    r"\bPass missed_variance=True to condition": "Give --missed-variance",
    r"\bmissed_variance=True": "--missed-variance",
    r"\bunknown_mean=True": "--unknown-mean",
    r"\banisotropy=True": "--fit-anisotropy",
    r'\bwalls="(\w+)"': r"--walls \1",
    r"\bnoise=0\b": "--noise 0",
}


class UsageError(ValueError):
    """Flags that make no sense, whatever the files hold."""


def with_flags(message: str) -> str:
    """The message, with flags in place of the library's arguments."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message
