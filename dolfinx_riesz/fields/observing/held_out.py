"""The likelihood of further observations under a posterior."""

import numpy as np

from dolfinx_riesz._runtime.progress import one_task
from dolfinx_riesz.fields.derived.posterior import Evidence, Posterior
from dolfinx_riesz.fields.observing.survey import Survey
from dolfinx_riesz.fields.random_function import RandomFunction
from dolfinx_riesz.kriging.likelihood import LogLikelihood

_UNSEEN = 1e-9  # of a combination of the basis, at the earlier observations


@one_task("The likelihood")
def likelihood_of(function: RandomFunction, evidence: Evidence, seed: int) -> LogLikelihood:
    """The result of `Field.log_likelihood`. Collective."""
    if isinstance(function, Posterior):
        earlier = function.evidence
        if earlier.missed_variance or evidence.missed_variance or earlier.data.covariates.size:
            return _given_the_earlier(function, evidence, seed)
    survey = Survey(function, *evidence)
    return survey.log_likelihood(survey.basis.constants, survey.basis.functions, seed)


def _given_the_earlier(posterior: Posterior, later: Evidence, seed: int) -> LogLikelihood:
    """The likelihood of all observations, less that of the earlier ones.

    The posterior's own reading would not do, as the two sets share what the mesh misses and the
    factors of the covariates.
    """
    earlier, data = posterior.evidence, later.data
    without = data._replace(covariates=data.covariates[:, :0])
    shared, own = (data, without) if earlier.data.covariates.size else (without, data)
    alone = Survey(posterior.joint(), own, None, later.trend, False)
    both = earlier.joined(later._replace(data=shared, trend=()))
    whole = Survey(posterior.prior.joint(), *both)
    first = Survey(posterior.prior.joint(), *earlier._replace(missed_variance=both.missed_variance))

    # The posterior has no factor that the earlier observations do not feel.
    is_earlier = whole.numbers < len(earlier.data.values)
    axes = np.linalg.qr(whole.basis.matrix)[0]
    on_earlier, shares, directions = np.linalg.svd(axes[is_earlier], full_matrices=False)
    seen = shares > _UNSEEN
    functions = np.zeros((len(axes), alone.basis.functions.shape[1]))
    functions[~is_earlier] = alone.basis.functions
    joint = whole.log_likelihood(axes @ directions[seen].T, functions, seed)
    marginal = first.log_likelihood(on_earlier[:, seen], on_earlier[:, :0], seed)
    # Each is that of its own orthonormal contrasts, and the shares convert between the two.
    value = joint - marginal + np.log(shares[seen]).sum()
    return LogLikelihood(value, np.hypot(joint.error, marginal.error))
