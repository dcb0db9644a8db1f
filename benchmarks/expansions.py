"""The cost of a Karhunen-Loève expansion, in samples of an ensemble."""

import numpy as np
from common import HURST, per_sample, space, timed, warm_up
from dolfinx import fem

import dolfinx_riesz as dr


def expansion(mesh, folder, modes=100):
    """{label: (seconds, seconds of a sample)} for the set-up, and for a step of a loop."""
    warm_up(2)
    dr.RieszField(space("square:180"), hurst=HURST).karhunen_loeve(3)
    field = dr.RieszField(space(mesh, folder), hurst=HURST)
    before = per_sample(field, 32)
    found, seconds = timed(lambda: field.karhunen_loeve(modes))
    after = per_sample(field, 32)
    X, numbers = fem.Function(field.function_space), np.random.default_rng(0).normal(size=modes)

    def loop(first):
        for index in range(first, first + 32):
            found.from_coefficients(numbers, remainder=(0, index), out=X)

    pairs = [(timed(lambda k=k: loop(32 * k))[1] / 32, per_sample(field, 32, 1)) for k in range(3)]
    return {
        f"`karhunen_loeve({modes})`": (seconds, (before + after) / 2),
        "`from_coefficients` with a remainder, in a loop": tuple(np.median(pairs, axis=0)),
    }
