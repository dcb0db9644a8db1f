"""Checks of single arguments. None communicates: wrap them in `collective` where ranks differ."""

import math
import operator
from collections.abc import Collection
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np


def is_number(value: Any) -> bool:
    """Whether `value` is one real number, which `True` and a duration with a unit are not."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value[()]
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> float:
    """Return `value` as a float, or raise unless it is finite and within the given limits."""
    if isinstance(value, np.timedelta64 | np.datetime64 | date | timedelta):
        raise TypeError(
            f"{name} must be a real number, not {type(value).__name__}. Give all times in one "
            'unit, such as (t - start) / np.timedelta64(1, "s").'
        )
    if not is_number(value):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a floating-point number.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}.")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {number:g}.")
    if at_least is not None and number < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {number:g}.")
    if below is not None and number >= below:
        raise ValueError(f"{name} must be less than {below:g}, got {number:g}.")
    return number


def integer(name: str, value: Any, *, at_least: int = 0, at_most: int = 2**64 - 1) -> int:
    """Return `value` as an int, or raise unless it is a whole number within the given limits."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    number = operator.index(value)
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {number}.")
    if number > at_most:
        raise ValueError(f"{name} must be at most {at_most}, got {number}.")
    return number


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, or raise unless it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value
