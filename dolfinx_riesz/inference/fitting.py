"""Maximum-likelihood estimates of a law's parameters."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import collective, on_root, warn
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz._runtime.progress import Task, without_notices
from dolfinx_riesz.discretization.philox import check_draw
from dolfinx_riesz.inference.climbing.in_free_space import fit_in_free_space
from dolfinx_riesz.inference.climbing.on_the_mesh import fit_on_the_mesh
from dolfinx_riesz.inference.coordinates import Coordinates, Trial
from dolfinx_riesz.inference.data import Data
from dolfinx_riesz.inference.lags import measure_lags
from dolfinx_riesz.inference.likelihoods.score import Score
from dolfinx_riesz.inference.problem import DENSE_LIMIT, FitProblem
from dolfinx_riesz.inference.result import Fit
from dolfinx_riesz.inference.reuse import remember, warn_of_dropped_arguments
from dolfinx_riesz.laws.parameters import Parametrization, parametrization_of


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
    covariates: Any = None,
    lower: Any = None,
    upper: Any = None,
    **fixed: Any,
) -> Fit:
    """Estimate whichever of a law's smoothness, lengths, sigma or scale and noise are not given.

    The estimates maximise the likelihood, and need no starting values. They are those of the law
    itself: the variance that the mesh misses at the points is counted, and is no part of the
    noise. A warning says if one is at a bound, the search did not converge, a second scale is
    wanted, or a mesh that the likelihood uses is too coarse.

    Collective; the arguments must agree on all ranks.

    Args:
        law: The class `FreeSpaceField`, `MaternField` or `RieszField`.
        V: A scalar space that the law takes, whose mesh holds the points.
        points: A row of coordinates for each observation, or `Functionals.from_points`. A point
            may repeat.
        values: One for each point, or a row of replicates for each: independent fields with one
            law and one trend. A masked entry was not observed.
        noise: The standard deviation of the errors, if it is known: one number, or one for each
            point.
        trend: As for `Field.condition`. By default the mean has an unknown constant.
        anisotropy: Whether to estimate a constant `diffusion` with a determinant of 1. Each of
            several models gets its own.
        seed: Fixes the likelihood where it is approximated, beyond a few thousand points.
        progress: Whether rank 0 shows the search, and then prints the summary.
        covariates: As for `Field.condition`.
        lower: Likewise, for up to 5,000 observations of one field.
        upper: Likewise.
        **fixed: Arguments of the law, such as `nu=1.5`, `walls="open"` or `bcs`. The `model` of a
            `FreeSpaceField` has None for each parameter to estimate, and a bare class estimates
            all that have no default. A list of models is fitted as their sum, and `sigma` may
            then list a value or None for each.
    """
    from tqdm import tqdm

    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    comm = V.mesh.comm
    with collective(comm):
        if not isinstance(anisotropy, bool | np.bool_):
            raise TypeError("anisotropy must be True or False. Give a known one as diffusion.")
        kind = parametrization_of(law)
    stated, seed = kind(law, V, fixed, bool(anisotropy)), check_draw(comm, seed, 0)[0]
    warn_of_dropped_arguments(stated, fixed)
    data = Data(
        stated, points, values, noise, trend, covariates=covariates, lower=lower, upper=upper
    )
    coordinates, speaks = _coordinates(stated, data), progress and comm.rank == 0
    layout = "{desc}: step {n}, {elapsed}{postfix}"
    # The steps are one piece of work, which gives one notice at most.
    notices = Task("The fit") if progress else without_notices()
    with notices, tqdm(desc="fit", bar_format=layout, disable=not speaks) as bar:

        def report(trial: Trial, score: Score) -> None:
            numbers = (each for each in coordinates.free if each.kind not in ("errors", "grain"))
            shown = (f"{each.name} {coordinates.value(trial, each):.3g}" for each in numbers)
            bar.set_postfix_str(", ".join([*shown, f"log-likelihood {score.value:.2f}"]), False)
            bar.update()

        problem = FitProblem(stated, data, coordinates, seed, report if speaks else None)
        outcome = fit_in_free_space(problem) if stated.exact else fit_on_the_mesh(problem)
        result = Fit(problem, outcome, trend)
    remember(stated, {name: result.parameters[name] for name in result.standard_errors})
    with collective(comm):
        if speaks:
            print(result, flush=True)
    for note in result.notes:
        warn(comm, note)
    return result


def _coordinates(law: Parametrization, data: Data) -> Coordinates:
    """Those of the search, if the data are enough for it."""
    lags = on_root(law.comm, lambda: measure_lags(law, data.with_guessed_values()))
    coordinates = Coordinates(law.scales, lags, law.anisotropy, data.estimates_errors)
    unknowns = len(coordinates.free) + data.trend.shape[1]
    if (count := data.seen.sum()) <= unknowns:
        raise ValueError(
            f"{count} values cannot settle {unknowns} parameters and factors of the trend. Give "
            "more observations, or fix some parameters."
        )
    if data.censored is not None and count > DENSE_LIMIT:
        raise ValueError(
            f"fit takes lower and upper with up to {DENSE_LIMIT:,} observations, and got "
            f"{count:,}. Fit a random subset, and condition its prior on all."
        )
    return coordinates
