"""Maximum-likelihood estimates of a law's parameters."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, warn
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.philox import check_draw
from dolfinx_riesz.inference.coordinates import Coordinates
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.family import Family
from dolfinx_riesz.inference.result import Fit
from dolfinx_riesz.inference.score import Score
from dolfinx_riesz.inference.stages import climb


@guarded
def fit(
    law: type,
    V: fem.FunctionSpace,
    points: Any,
    values: Any,
    *,
    noise: Any = None,
    trend: Any = (1,),
    anisotropy: bool = False,
    seed: int = 0,
    progress: bool = True,
    **fixed: Any,
) -> Fit:
    """Estimate whichever of the smoothness, range, sigma or scale and noise are not given.

    The estimates maximise the likelihood, and need no starting values. They are those of the law
    itself: the variance that the mesh misses at the points is put back, and is no part of the
    noise. A warning says if one is at a bound, the search did not converge, or the mesh is too
    coarse for the data.

    Collective; the arguments must agree on all ranks.

    Args:
        law: The class `MaternField` or `RieszField`.
        V: A scalar, continuous Lagrange space whose mesh holds the points.
        points: A row of coordinates for each observation. A point may repeat.
        values: One for each point, or a row of replicates for each: independent fields with one
            law and one trend. A masked entry was not observed.
        noise: The standard deviation of the errors, if it is known: one number, or one for each
            point.
        trend: As for `Field.condition`. By default the mean has an unknown constant.
        anisotropy: Whether to estimate a constant `diffusion` with a determinant of 1.
        seed: Fixes the likelihood where it is approximated, beyond a few thousand points.
        progress: Whether rank 0 shows the search, and then prints the summary.
        **fixed: Arguments of the law, such as `nu=1.5`, `walls="open"` or `bcs`.
    """
    from tqdm import tqdm

    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    comm = V.mesh.comm
    with collective(comm):
        if not isinstance(anisotropy, bool | np.bool_):
            raise TypeError("anisotropy must be True or False. Give a known one as diffusion.")
    family, seed = Family(law, V, fixed, bool(anisotropy)), check_draw(comm, seed, 0)[0]
    data, speaks = Data(family, points, values, noise, trend), progress and comm.rank == 0
    with tqdm(
        desc="fit", bar_format="{desc}: step {n}, {elapsed}{postfix}", disable=not speaks
    ) as bar:

        def report(coordinates: Coordinates, u: np.ndarray, score: Score) -> None:
            found = coordinates.estimates(u)
            shown = (f"{k} {x:.3g}" for k, x in found.items() if k not in ("noise", "diffusion"))
            bar.set_postfix_str(", ".join([*shown, f"log-likelihood {score.value:.2f}"]), False)
            bar.update()

        result = Fit(family, data, trend, climb(family, data, seed, report))
    if speaks:
        print(result, flush=True)
    for note in result.notes:
        warn(comm, note)
    return result
