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


def gstools(points, repeats=3, back_ends=("cython", "rust"), matern=None):
    """The randomisation method under each back end, at a saved mesh's vertices or a cube's.

    The model is a truncated power law, unless `matern` has the arguments of `dr.models.Matern`.
    """
    import gstools as gs

    cube = isinstance(points, int)
    x = (
        np.indices([points + 1] * 3).reshape(3, -1) / points
        if cube
        else np.load(points)["x"].T.copy()
    )
    model = gs.TPLExponential(dim=len(x), hurst=0.25, len_scale=np.ptp(x))
    if matern:  # Its κ is sqrt(ν) / len_scale.
        model = gs.Matern(
            dim=len(x), nu=matern["nu"], len_scale=matern["correlation_range"] / 8**0.5
        )
    field = gs.SRF(model, mode_no=1000)
    gs.config.NUM_THREADS, result = 1, {}
    for name in back_ends:
        gs.config.USE_GSTOOLS_CORE = name == "rust"
        result[name] = median_seconds(lambda seed: field(x, seed=seed), repeats)
    return result


def gstlearn(cells):
    """The SPDE sampler at ν = 1/2, on a mesh of the unit square with no padding."""
    import gstlearn as gl

    grid = gl.DbGrid.create([cells + 1] * 2, [1 / cells] * 2)
    model = gl.Model.createFromParam(gl.ECov.MATERN, range=0.1, param=0.5, flagRange=False)
    precision = gl.PrecisionOp(gl.MeshETurbo(grid), model.getCovAniso(0))
    if len(precision.simulateOne()) != (cells + 1) ** 2:
        raise RuntimeError("gstlearn did not sample the whole mesh.")
    return {"sample": median_seconds(lambda _: precision.simulateOne(), 3)}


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


def gpboost(points, values):
    """The exact Matérn fit, with the smoothness free and a constant mean."""
    import gpboost as gpb

    x, y = np.array(points), np.array(values)

    def fit(_):
        model = gpb.GPModel(
            gp_coords=x, cov_function="matern_estimate_shape", num_parallel_threads=1
        )
        return model.fit(y, np.ones((len(y), 1)))

    return {"value": -fit(0).get_current_neg_log_likelihood(), "seconds": median_seconds(fit, 1)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
