"""Notice a fit's estimates that are given to another fit without the rest of their law.

`Fit.parameters` holds numbers only, and programs rely on that. So `fit(..., **parameters)` leaves
out arguments such as `walls`, and with them the law that those numbers belong to.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import total, warn
from dolfinx_riesz.laws.parameters import Parametrization

_PART_OF_THE_LAW = "walls", "bcs", "diffusion", "origin"


class _EarlierFit(NamedTuple):
    law: type
    estimates: dict[str, float]
    given: list[str]  #: Those of `_PART_OF_THE_LAW` that it had.


_EARLIER: deque[_EarlierFit] = deque(maxlen=64)


def remember(law: Parametrization, estimates: Mapping[str, Any]) -> None:
    """Keep the estimated arguments of a fit. Not collective."""
    given = [name for name in _PART_OF_THE_LAW if name in law.fixed]
    if given[:1] == ["walls"] and law.fixed["walls"] == "robin" and "bcs" not in given:
        del given[0]  # which is the default
    numbers = {name: x for name, x in estimates.items() if name != "noise" and checks.is_number(x)}
    if given and numbers:
        _EARLIER.append(_EarlierFit(law.law, numbers, given))


def warn_of_dropped_arguments(law: Parametrization, named: Mapping[str, Any]) -> None:
    """Warn if `named` has all of an earlier fit's estimates, but not its other arguments.

    Collective.
    """
    numbers = {name: value for name, value in named.items() if checks.is_number(value)}
    same = (
        fit for fit in _EARLIER if fit.law is law.law and fit.estimates.items() <= numbers.items()
    )
    dropped = {name for fit in same for name in fit.given if name not in named}
    anywhere = total(law.comm, [int(name in dropped) for name in _PART_OF_THE_LAW])
    if names := [name for name, count in zip(_PART_OF_THE_LAW, anywhere, strict=True) if count]:
        warn(
            law.comm,
            f"These parameters were estimated with {' and '.join(names)} given, which this call "
            "leaves out, so it has another law. Fit.parameters holds only the numbers. Pass "
            f"{' and '.join(names)} again, or use the earlier fit's prior.",
        )
