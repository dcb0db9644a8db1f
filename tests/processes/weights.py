"""A path's weights on its noises, from which its law follows without sampling."""

from functools import cache

import numpy as np

from dolfinx_riesz.models import Brownian, Gaussian
from dolfinx_riesz.processes.choice import separable_scheme
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.realization import Realization


@cache
def scheme_of(model, step):
    return separable_scheme(model, TimeLattice(step))


class Weights:
    """A realization in which each noise is another unit vector. It has room for `size` of them."""

    def __init__(self, model, step, size=2500):
        self.places, self.size = {}, size
        path = Realization(scheme_of(model, step), self._draw, 16, size)
        self.value, self.increment = path.value, path.increment

    def _draw(self, variables):
        places = [self.places.setdefault(v, len(self.places)) for v in variables]
        vectors = np.zeros((len(places), self.size))
        vectors[np.arange(len(places)), places] = 1
        return vectors


def variogram(model, lag):
    """Half the variance of an increment."""
    if isinstance(model, Gaussian):  # 1 - model(lag) would cancel.
        return -np.expm1(-((lag / model.length) ** 2))
    return lag ** (2 * model.hurst) / 2 if isinstance(model, Brownian) else 1 - model(lag)
