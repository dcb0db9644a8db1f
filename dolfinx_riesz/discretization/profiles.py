"""A mean, sigma or scale as it was when the field was built, to be evaluated anywhere later."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz.discretization.coefficients import nodal_components, nodal_values
from dolfinx_riesz.discretization.sites import Sites


class Profile:
    """A checked coefficient. Collective throughout."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        name: str,
        value: Any,
        shape: tuple[int, ...] = (),
        above: float | None = None,
    ) -> None:
        self._space = space
        if above is None:
            self._nodal = nodal_components(space, name, value, shape)
        else:
            values = nodal_values(space, name, value, above=above)
            self._nodal = np.full((1, space.dofmap.index_map.size_local), values)
        self.components = len(self._nodal)

    def at(self, sites: Sites) -> np.ndarray:
        """The values at the sites: (components, sites)."""
        return sites.interpolation(self._space).apply(self._nodal.T).T
