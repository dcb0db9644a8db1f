"""Which sample of the field drives each variable of a path. Released seeds depend on this file."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from dolfinx_riesz.processes.schemes.base import Kind, Variable


def draws_of(seed: int, index: int, mantissa: float, variables: Sequence[Variable]) -> np.ndarray:
    """A draw for each variable, to be taken from `TIME_STREAM` on. Not collective.

    The stream keeps paths apart from a field's own samples and from the library's probes. Within
    it, all 128 bits of the draw are a hash, so two of 10^12 variables share their noise with a
    probability of 10^-15.
    """
    digests = []
    for kind, level, position in variables:
        channel = int(kind == Kind.AVERAGE_NOISE)
        name = f"{seed} {index} {mantissa.hex()} {channel} {level} {position}"
        digests.append(blake2b(name.encode(), digest_size=16).digest())
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64).reshape(-1, 2)
