"""Share an error in every mode among the solves of a quadrature rule.

Let a solve with L + σ M cut the error's energy norm by ε, whatever the load. Scale the lowest
eigenvalue to 1. By symmetry, the error that white noise leaves in the mode λ has the deviation of
the L² error for the load Mψ. That error has the energy ε / sqrt(λ + σ), and at worst it all lies in
the lowest mode, which no later solve damps. So it is at most ε / sqrt((λ + σ)(1 + σ)).
"""

from typing import NamedTuple

import numpy as np

from dolfinx_riesz.methods.quadrature.rules import Rule


class Reductions(NamedTuple):
    """The ε of each solve."""

    plain: list[float]  #: For the solves with L, in the order in which a load meets them.
    shifted: list[np.ndarray]  #: For each rule and shift.


def reductions(rules: tuple[Rule, ...], ratio: float, error: float) -> Reductions:
    """Those that together change no mode by more than `error` of its standard deviation."""
    power, x = rules[-1].power, np.geomspace(1, ratio, 200)
    share, shifted = error / (power + 1), []
    with np.errstate(over="ignore", invalid="ignore"):
        for rule in rules:
            s, shifts = np.linspace(rule.low, rule.high, 9), np.abs(rule.shifts)[:, None]
            sizes = (np.abs(rule.weights(s))[:, :, None] * x ** (s[:, None] - rule.power)).max(
                axis=1
            )
            effects = sizes * (x / ratio) ** rule.power / np.sqrt((x + shifts) * (1 + shifts))
            worst = effects.max(axis=1)
            overlap = (effects / worst[:, None]).sum(axis=0).max()
            shifted.append(share / overlap / worst * ratio**-rule.power)
    return Reductions([share * ratio ** -(k + 0.5) for k in range(power)], shifted)
