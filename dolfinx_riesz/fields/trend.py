"""A user's trend: the functions whose factors the data estimate."""

from typing import Any

from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz.discretization.coefficients import is_sequence
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.fields.output import Output

type Trend = tuple[Profile, ...]


def check_trend(output: Output, trend: Any) -> Trend:
    """A user's `trend`, to be evaluated anywhere later. Collective."""
    comm = output.V.mesh.comm
    with collective(comm):
        if not is_sequence(trend):
            raise TypeError(
                "trend must list coefficients, such as (1, x[0], x[1]) or [lambda x: x[0]]. Give "
                "() for none."
            )
    require_same(comm, **{"The length of trend": len(trend)})
    return tuple(as_profile(output.space, f"trend[{k}]", f, output.V) for k, f in enumerate(trend))
