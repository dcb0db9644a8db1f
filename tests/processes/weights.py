"""A path's weights on its noises, from which its law follows without sampling."""

import numpy as np

from dolfinx_riesz.models import Brownian
from dolfinx_riesz.processes.choice import separable_scheme
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.realization import Realization


class Weights:
    """A realization in which each noise is another unit vector. It has room for `size` of them."""

    def __init__(self, model, step, size=4000):
        self.places, self.size = {}, size
        path = Realization(separable_scheme(model, TimeLattice(step)), self._draw, 1, size)
        self.value, self.increment = path.value, path.increment

    def _draw(self, variables, _):
        places = [self.places.setdefault(v, len(self.places)) for v in variables]
        vectors = np.zeros((len(places), self.size))
        vectors[np.arange(len(places)), places] = 1
        return vectors


def variogram(model, lag):
    """Half the variance of an increment."""
    return lag ** (2 * model.hurst) / 2 if isinstance(model, Brownian) else 1 - model(lag)
