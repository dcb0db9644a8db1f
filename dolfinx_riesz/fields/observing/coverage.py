"""Whether a posterior that leaves out what its mesh misses is much too sure."""

import numpy as np
from scipy.special import erf

from dolfinx_riesz._runtime.collective import bulky, warn
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.derived.posterior import Posterior
from dolfinx_riesz.fields.observing.missed import Refinement
from dolfinx_riesz.fields.observing.supports import SupportReading, Supports
from dolfinx_riesz.fields.random_function import NoLawBetweenPointsError

_CHECKED = 200  # targets
_LEAST_COVERAGE = 0.9  # of 95% intervals
_NEGLIGIBLE = 1e-3  # of an observation's deviation, as at an exact one


def warn_if_too_sure(
    posterior: Posterior, targets: Supports, matrix: SparseMap, variances: np.ndarray
) -> None:
    """Sample the error that comes from what the mesh misses. Collective.

    Args:
        posterior: It was conditioned without `missed_variance`.
        targets: What is predicted.
        matrix: From its source to the rows of a reading there.
        variances: Those of the rows, on all ranks.
    """
    source, count = posterior.source, len(targets.sizes)
    chosen = np.linspace(0, count - 1, min(count, _CHECKED)).round().astype(int)
    rows = (count * np.arange(posterior.components)[:, None] + chosen).ravel()
    try:
        at_data, at_targets = _missed_samples(posterior, targets.take(chosen))
    except NoLawBetweenPointsError:  # on all ranks
        return
    kriged = matrix.take(rows[: matrix.rows]).apply(source.correction(at_data))
    missed = np.mean((at_targets - bulky(source.comm).bcast(kriged)) ** 2, axis=1)
    stated = variances[rows] + (_NEGLIGIBLE * np.median(source.strategy.solver.scale)) ** 2
    coverage = np.mean(erf(1.96 * np.sqrt(stated / (stated + missed) / 2)))
    if coverage < _LEAST_COVERAGE:
        warn(
            source.comm,
            "These deviations leave out what the mesh misses between its nodes, so 95% intervals "
            f"would hold only about {coverage:.0%} of the true values. Pass missed_variance=True "
            "to condition, or refine the mesh.",
        )


def _missed_samples(posterior: Posterior, targets: Supports) -> list[np.ndarray]:
    """A block of what the prior misses at the observations, and one at the targets."""
    survey, data = posterior.survey, posterior.evidence.data.supports
    prior, both = survey.function, data.joined(targets)._replace(forms=())
    table = np.arange(prior.components * len(both.sizes)).reshape(prior.components, -1)
    of_data, of_targets = (part.ravel() for part in np.hsplit(table, [len(data.sizes)]))
    rows = np.r_[of_data[survey.rows], of_targets]
    refinement = Refinement(prior, SupportReading(prior, both), rows)
    samples = refinement.source.draw(consecutive_draws(0, 0, LANES), PROBE_STREAM)
    missed = bulky(prior.source.comm).bcast(refinement.matrix.apply(samples))
    return np.split(missed, [len(survey.rows)])
