"""A weighted sum of independent random functions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.sites import Sites, is_submesh
from dolfinx_riesz.discretization.sparse_map import side_by_side
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import RandomFunction, Reading
from dolfinx_riesz.maps.base import VarianceEstimate
from dolfinx_riesz.maps.composed import Independent


class Term(NamedTuple):
    """One part of a sum."""

    value: RandomFunction | Profile
    weight: Callable[[Sites], np.ndarray]  #: Gives (1 or components, 1 or sites). Collective.
    name: str
    whole: bool = False  #: Whether even a submesh must cover every site where the weight is not 0.


class Superposition(RandomFunction):
    """Σ weight · value, with the components of `output`, whose points the terms must cover."""

    def __init__(self, terms: Sequence[Term], output: Output) -> None:
        self._fixed = [(t.value, t) for t in terms if isinstance(t.value, Profile)]
        self._random = [(t.value.joint(), t) for t in terms if isinstance(t.value, RandomFunction)]
        parts, self._own = [part for part, _ in self._random], output.sites
        source = Independent([part.source for part in parts])
        # A part on a submesh is 0 beyond it. Any other leaves the sum undefined beyond its mesh.
        self._partial = [
            not term.whole and any(is_submesh(mesh, output.V.mesh) for mesh in part.meshes)
            for part, term in self._random
        ]
        floating_count = output.count * sum(part.floating_count for part in parts)
        super().__init__(source, (output.V.mesh,), output.count, 1, floating_count)

    def read(self, sites: Sites) -> Reading:
        """The parts' readings, side by side."""
        shape = self.components, sites.count
        mean, floating, inside = np.zeros(shape), np.full(shape, -1), sites.inside(self.meshes[0])
        for profile, term in self._fixed:
            mean += term.weight(sites) * profile.at(sites)
        matrices, variances, first = [], [], 0
        for (part, term), partial in zip(self._random, self._partial, strict=True):
            reading, weight = part.read(sites), np.broadcast_to(term.weight(sites), shape)
            covered = reading.inside | ~weight.any(axis=0) | partial
            if sites is self._own:
                self._own.require_inside(covered, part.meshes, term.name, parents=False)
            inside = inside & covered
            mean += weight * reading.mean
            rows = np.arange(mean.size) % max(reading.matrix.rows, 1)  # A scalar serves them all.
            matrices.append(reading.matrix.take(rows).scaled(weight.ravel()))
            if reading.known:
                known = VarianceEstimate(*(x[rows] for x in reading.known))
                variances.append(known.times(weight.ravel()))
            # Each row takes the floating constant of the first part that has one there.
            own = reading.floating[rows].reshape(shape)
            numbers = first + part.floating_count * np.arange(self.components)[:, None] + own
            floating = np.where((floating < 0) & (own >= 0) & (weight != 0), numbers, floating)
            first += self.components * part.floating_count
        total = VarianceEstimate(*np.sum(variances, 0)) if len(variances) == len(matrices) else None
        return Reading(side_by_side(matrices), mean, inside, floating.ravel(), total)
