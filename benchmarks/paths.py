"""Fields in time: `python paths.py NAME '{"argument": ...}'` prints one measurement as JSON.

A model is given as its name and arguments, such as `["Matern", 1.5, 1000]`. The step is 1.
"""

import json
import sys
from itertools import count

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

import numpy as np
from common import HURST, per_sample, reset_peak, resident_bytes, space, timed, warm_up
from dolfinx import fem

import dolfinx_riesz as dr

START = 12345  # far from any end of a long interval


def adaptive():
    """The midpoints and ends of steps of 1 to 5, one in five after a longer one that failed."""
    rng, t = np.random.default_rng(0), 0.0
    while True:
        length = rng.uniform(1, 5)
        stages = [1.5, 3, 0.5, 1] if rng.random() < 0.2 else [0.5, 1]
        yield from (t + length * stage for stage in stages)
        t += length


# How many paths take turns, and the times at which each is read.
WALKS = {
    "forward": (1, count),
    "strides of 3": (1, lambda: count(step=3)),
    "adaptive": (1, adaptive),
    "three paths": (3, count),
}


def in_time(field, model):
    """The process of a model."""
    return field.in_time(getattr(dr.models, model[0])(*model[1:]), step=1)


def seconds_per_step(process, X, walk, steps, pace):
    """Three times the time for each step of each path, with `pace()` measured beside it."""
    number, times = WALKS[walk]
    paths, times = [process.path(1, index) for index in range(number)], times()

    def go_to(end):
        for t in times:
            for path in paths:
                path(START + t, out=X)
            if t >= end:
                return t

    # The first steps find much that the jump to the start has left.
    reached, pairs = go_to(16), []
    for _ in range(3):
        before = reached
        reached, seconds = timed(lambda end=before + steps / number: go_to(end))
        pairs.append((seconds / (reached - before) / number, pace()))
    return pairs


def stepping(mesh, folder, cases, free_space=False, steps=64):
    """For each model and walk, pairs of times: of a step, and of a sample within an ensemble."""
    warm_up(2)
    V, results = space(mesh, folder), []
    X, in_space = fem.Function(V), dr.models.Matern(1.5, 100)
    field = dr.FreeSpaceField(V, in_space) if free_space else dr.RieszField(V, HURST)
    per_sample(field, 16, 1)
    for model, walk in cases:
        before = reset_peak()
        with in_time(field, model) as process:
            pairs = seconds_per_step(process, X, walk, steps, lambda: per_sample(field, 32, 1))
            results.append({"pairs": pairs, "bytes": resident_bytes("VmHWM") - before})
    return results


def jumps(mesh, folder, models, spans):
    """For each model and span, the time of a jump from t = 1, and of a sample in an ensemble."""
    warm_up(2)
    field, results = dr.RieszField(space(mesh, folder), HURST), []
    for model in models:
        with in_time(field, model) as process:
            costs = []
            for span in spans:
                path = process.path(1)
                path(1)
                seconds = timed(lambda path=path, span=span: path(1 + span))[1]
                costs.append((seconds, per_sample(field, 32, 1)))
            results.append(costs)
    return results


def long_run(mesh, folder, model, steps):
    """The resident bytes after a tenth of the steps, and after the last."""
    V = space(mesh, folder)
    path, X = in_time(dr.RieszField(V, HURST), model).path(1), fem.Function(V)
    resident = []
    for n in range(1, steps + 1):
        path(n, out=X)
        if n in (steps // 10, steps):
            resident.append(reset_peak())
    return resident


if __name__ == "__main__":
    measure = {"stepping": stepping, "jumps": jumps, "long_run": long_run}[sys.argv[1]]
    print(json.dumps(measure(**json.loads(sys.argv[2]))))
