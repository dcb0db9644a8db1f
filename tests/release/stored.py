"""The files that a release writes and every later one reads: fits, statistics and a stopped run.

`write` makes them. Each of `READERS` opens one in a copy of them, which is the working folder, and
returns the numbers that must stay. Add entries, but change none that a release has recorded.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from helpers import by_position, files_limited_to, grid_triangles, lagrange, square
from release.pinned import SURVEY, SURVEYED, TIGHT

import dolfinx_riesz as dr
from dolfinx_riesz.cli.main import main

FITS = {
    "matern": "--law matern --nu 1.5 --walls open --log --trend linear",
    "riesz": "--law riesz --noise 0.1",
}
RUN = (
    "sample mesh.obj --law matern --nu 1 --range 0.6 --sigma 2 --observations wells.csv --noise 0.2"
    " --tol 1e-9 --seed 7 --start 3 --count 6 --output run.npz --resume"
)
NODES, KEPT = 49, 4  # of the mesh, and the samples that the stopped run has


def run(command, status=0):
    assert main(command.split()) == status


def write():
    """Fill the working folder, on one rank."""
    points, triangles = grid_triangles(6)
    lines = [f"v {x:.4f} {y:.4f} 0" for x, y in points]
    lines += [f"f {a} {b} {c}" for a, b, c in triangles + 1]
    Path("mesh.obj").write_text("\n".join(lines) + "\n")
    wells = np.c_[SURVEY, SURVEYED]
    repeats = wells[::8] + np.array([0, 0, 0.2])  # so that a fit finds some noise
    np.savetxt("wells.csv", np.r_[wells, repeats], "%.4f", ",", header="x,y,depth", comments="")

    for law, flags in FITS.items():
        run(f"fit mesh.obj --observations wells.csv {flags} --output fit_{law}.json")
        Path(f"fit_{law}.png").unlink()

    V = lagrange(square(2), 2, (2,))
    statistics = dr.Statistics(V, thresholds=[0, 0.2])
    for X in dr.RieszField(V, 0.3, method=TIGHT).samples(5, 7):
        statistics.add(X)
    statistics.save("statistics.npz")

    run(RUN)  # It compiles its forms now, since a full disk would not let it.
    Path("run.npz").unlink()
    with files_limited_to(KEPT * (8 * NODES + 4) + 100):  # The next sample is torn.
        run(RUN, status=1)
    (folder,) = Path().glob("run.npz.*.partial")
    folder.rename("run.npz.stopped.partial")


def _sample_of_fit(law, flags=""):
    run(f"sample mesh.obj --parameters fit_{law}.json {flags} --tol 1e-9 --seed 7 --output x.npz")
    return dr.io.read_samples("x.npz").values


def _statistics():
    """All that the file holds, and the same after one more sample."""
    V = lagrange(square(2), 2, (2,))
    statistics = dr.Statistics.load("statistics.npz", V)

    def contents():
        functions = statistics.mean, statistics.variance, *statistics.exceedance
        return [[statistics.count], statistics.thresholds, *(by_position(f) for f in functions)]

    loaded = contents()
    statistics.add(statistics.standard_error)
    return np.concatenate([*loaded, *contents()], axis=None)


def _resumed_run():
    run(RUN)
    return dr.io.read_samples("run.npz").values


READERS = {
    **{f"{law} fit, prior": partial(_sample_of_fit, law) for law in FITS},
    **{
        f"{law} fit, posterior": partial(_sample_of_fit, law, "--observations wells.csv")
        for law in FITS
    },
    "statistics": _statistics,
    "stopped run": _resumed_run,
}


def values(name):
    """What one of the readers finds. Collective."""
    with warnings.catch_warnings(action="ignore"):
        return READERS[name]().ravel()
