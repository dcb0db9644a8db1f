"""Time other samplers. This runs in an environment without MPI or DOLFINx."""

import json
import sys
import time

import numpy as np


def median_seconds(task, repeats):
    """The median time of `task(seed)`."""
    times = []
    for seed in range(1, repeats + 1):
        began = time.perf_counter()
        task(seed)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def gstools(points):
    """The randomisation method at the mesh's vertices, under each back end."""
    import gstools as gs

    x = np.load(points)["x"].T.copy()
    field = gs.SRF(gs.TPLExponential(dim=2, hurst=0.25, len_scale=np.ptp(x)), mode_no=1000)
    gs.config.NUM_THREADS, result = 1, {}
    for name in ("cython", "rust"):
        gs.config.USE_GSTOOLS_CORE = name == "rust"
        result[name] = median_seconds(lambda seed: field(x, seed=seed), 3)
    return result


def parafields(cells):
    """Circulant embedding with its default settings, after its set-up."""
    import parafields as pf

    field = pf.generate_field(cells=(cells, cells))
    field.evaluate()

    def sixteen(seed):  # One transform gives two samples, so time an even number.
        for i in range(16):
            field.generate(seed=16 * seed + i)
            field.evaluate()

    return {"sample": median_seconds(sixteen, 5) / 16}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
