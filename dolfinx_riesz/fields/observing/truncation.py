"""Whether the modes that `Spectral` drops matter to some observations."""

import numpy as np

from dolfinx_riesz._runtime.collective import bulky, warn
from dolfinx_riesz.kriging.model import KrigingSolver
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.dropped import dropped_samples, is_truncated

# Past this, the data scatter about a tenth more widely than the model allows.
_TOLERATED_SHARE = 0.2
_REMEDY = (
    "Build the field with method=CIM(), condition that, and then call karhunen_loeve if you need "
    "few coefficients."
)


def warn_of_dropped_modes(observed: RandomMap, solver: KrigingSolver) -> None:
    """Compare the dropped modes at the observations with all that the model allows there.

    Collective. With K the model's covariance of the observations and D that of the dropped modes,
    each eigenvalue of B = K⁻¹ D is their share in one combination of the data. Noise makes it
    small. So do kept modes that the data leave open. The mean tr(B²) / tr(B) weights each by
    itself, so that many combinations that hold only noise cannot hide a few that matter.
    """
    comm = observed.comm
    if not any(map(is_truncated, observed.leaves())):
        return
    try:
        samples = bulky(comm).bcast(dropped_samples(observed))
    except (ValueError, MemoryError):  # on all ranks
        warn(
            comm,
            "The modes that Spectral drops may matter to these observations, and CIM cannot take "
            "this field to tell. See that the posterior stays the same with twice as many modes.",
        )
        return
    gram = samples.T @ solver.solve(samples)[0]
    # An entry on its diagonal has the mean tr(B), and the square of any other has the mean tr(B²).
    trace, others = gram.diagonal().mean(), gram[np.triu_indices(len(gram), 1)]
    share = comm.bcast(np.mean(others**2) / trace if trace > 0 else 0.0)
    if share > _TOLERATED_SHARE:
        warn(
            comm,
            f"The modes that Spectral drops have {share:.2g} times the variance that the noise and "
            "the kept modes allow at the observations. The kept modes must make up for them, so "
            f"the posterior is too sure and its mean may be far off. {_REMEDY}",
        )
