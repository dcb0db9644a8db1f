"""Print the time of `marginal` and `phases` over that of a sample in an ensemble.

python benchmarks/transforms.py [CELLS_A_SIDE]
"""

import sys

import numpy as np
from common import COMM, per_sample, space, timed
from dolfinx import fem
from scipy import stats

import dolfinx_riesz as dr

ROUNDS = 7  # Samples and transforms take turns, so that a busy machine slows both.
BETA, WEIBULL = stats.beta(2, 5), stats.weibull_min(1.5)
TRANSFORMS = {
    "marginal, beta": lambda X, out: dr.marginal(X, BETA, out=out),
    "marginal, new beta object": lambda X, out: dr.marginal(X, stats.beta(2, 5), out=out),
    "marginal, Weibull": lambda X, out: dr.marginal(X, WEIBULL, out=out),
    "marginal, its derivative": lambda X, out: dr.marginal(X, WEIBULL, out=out, derivative=True),
    "phases, with 5 phases": lambda X, out: dr.phases(X, [0.2] * 5, [1, 2, 3, 4, 5], out=out),
}


def per_call(transform, samples, out):
    """The median time of a call, which leaves out the first one's tabulation."""
    return np.median([timed(lambda X=X: transform(X, out))[1] for X in samples])


def coefficients(mesh, folder):
    """`marginal`, its derivative and `Statistics.add`, each beside a sample in an ensemble."""
    V = space(mesh, folder)
    out, statistics = fem.Function(V), dr.Statistics(V)
    calls = {
        "`marginal`, to a Weibull distribution": TRANSFORMS["marginal, Weibull"],
        "`marginal(derivative=True)`": TRANSFORMS["marginal, its derivative"],
        "`Statistics.add`": lambda X, _: statistics.add(X),
    }
    with dr.RieszField(V, 0.25) as riesz, riesz.normalized() as field:
        samples = list(field.samples(16, seed=0))
        return {
            label: (per_call(call, samples, out), per_sample(field, 32, repeats=1))
            for label, call in calls.items()
        }


def main(cells=256):
    """Measure and print the ratios."""
    V = space(f"square:{cells}")
    outs = fem.Function(V), fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    seconds, ratios = [], []
    with dr.MaternField(V, 1, 0.2) as field:
        samples = list(field.samples(16, seed=0))
        for _ in range(ROUNDS):
            seconds.append(per_sample(field, 64, repeats=1))
            calls = [[per_call(t, samples, out) for out in outs] for t in TRANSFORMS.values()]
            ratios.append(np.array(calls) / seconds[-1])
    lines = [
        f"A sample on {cells} by {cells} cells takes {1e3 * np.median(seconds):.3g} ms.",
        f"{'Time / one sample':<26}{'P1':>7}{'DG0':>7}",
    ]
    for name, row in zip(TRANSFORMS, np.median(ratios, axis=0), strict=True):
        lines.append(f"{name:<26}" + "".join(f"{ratio:7.2f}" for ratio in row))
    if COMM.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
