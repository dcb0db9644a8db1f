"""A random function rescaled to a chosen variance."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same, total, warn
from dolfinx_riesz.discretization.sites import Sites
from dolfinx_riesz.discretization.spaces import is_discontinuous
from dolfinx_riesz.discretization.sparse_map import SparseMap, block_diagonal
from dolfinx_riesz.fields.random_function import (
    Derived,
    LawTerm,
    NoLawBetweenPointsError,
    RandomFunction,
    Reading,
    rescaled,
    rescaled_terms,
)
from dolfinx_riesz.fields.variance import can_be_probed, takes_solves
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.maps.base import VarianceEstimate

# Past this error in the variance that we divide by, the result is not what was asked for.
_TOLERATED_ERROR = 0.01
# The standard errors in the variance that keep a deviation within about 3% at every node. Those of
# samples are passed fourfold somewhere on a large mesh, and those of probes are overstated.
_TOLERATED_FROM_SAMPLES, _TOLERATED_FROM_PROBES = 0.015, 0.04
_FEWEST_SAMPLES = 100  # of which three variances can each have two blocks
# Not the default of `Field.variance`, whose estimate is then an independent check.
_SEED = 2**64 - 1


def check_budget(comm: MPI.Comm, name: str, samples: Any) -> int | None:
    """Check a user's number of samples for an estimated variance. Collective."""
    with collective(comm):
        budget = (
            None if samples is None else checks.integer(name, samples, at_least=_FEWEST_SAMPLES)
        )
    require_same(comm, **{name: budget})
    return budget


def variance_to_divide_by(
    view: View, samples: int | None, keyword: str, pointwise: bool = True, turn: int = 0
) -> VarianceEstimate:
    """The view's variance: computed, or at the cost of at most so many samples. Collective.

    `keyword` is the argument by which the user gives that number. Estimates that differ in their
    `turn` are independent.
    """
    if samples and takes_solves(view.function.source):
        return view.variance(samples, _SEED - turn)
    advice = (
        f"Pass {keyword}=1000 to estimate it instead: to within about 3% in the deviation, at "
        "the cost of 1,000 samples."
    )
    return view.variance(avoid_estimate=pointwise, advice=advice)


def normalized(
    view: View, sigma: np.ndarray, pointwise: bool, samples: int | None
) -> RandomFunction:
    """The view's function with the deviation `sigma`, of shape (1 or components, 1). Collective."""
    if view.output.pointwise is not view.output and (pointwise or len(sigma) > 1):
        raise ValueError(
            "A Function of a Raviart-Thomas, BDM or Nédélec space leaves that space if its points "
            "or components are scaled apart. Give one sigma without pointwise, or first read the "
            "field in a DG space with on."
        )
    comm, variance = view.map.comm, variance_to_divide_by(view, samples, "samples", pointwise)
    if not total(comm, np.sum(variance.values > 0)):
        raise ValueError("The field has no variance anywhere, so it cannot be normalised.")
    if len(sigma) > view.function.components:
        view = View(view.function.joint(), view.output)
    if pointwise:
        return divided_pointwise(view, variance, variance, sigma, samples)
    M = view.output.sites.mass()
    volumes = M.apply(np.ones((M.rows, 1)))[:, 0] * view.reading.inside
    volume, integrals = total(comm, volumes.sum()), total(comm, variance.values @ volumes)[:, None]
    if view.function.is_one_vector and len(sigma) == 1:
        integrals = integrals.mean(keepdims=True)
    squares = np.divide(volume, integrals, out=np.zeros_like(integrals), where=integrals > 0)
    return _ScaledUniformly(view, sigma * np.sqrt(squares), variance)


def divided_pointwise(
    view: View,
    variance: VarianceEstimate,
    divisor: VarianceEstimate,
    sigma: np.ndarray | int = 1,
    samples: int | None = None,
) -> RandomFunction:
    """The view's function times sigma / sqrt(divisor). Collective.

    `samples` is the budget, if the user asked for an estimate. The result takes its variance from
    the function's own `variance`, unless that is much less accurate than the divisor.
    """
    comm, values = view.map.comm, divisor.values
    squares = np.divide(1, values, out=np.zeros_like(values), where=values > 0)
    worst = _largest_relative_error(comm, divisor)
    tolerated = _TOLERATED_FROM_PROBES if can_be_probed(view.map) else _TOLERATED_FROM_SAMPLES
    if samples and worst > tolerated:
        warn(
            comm,
            f"From {samples:,} samples the deviation has standard errors up to {worst / 2:.1%}, so "
            "it may be more than 3% off. Give more samples, or none for the exact variance.",
        )
    elif not samples and worst > _TOLERATED_ERROR:
        warn(
            comm,
            f"The pointwise variance has errors up to {worst:.0%}. For an exact one, lower "
            "tol, or use a mesh whose factor fits in one node's memory.",
        )
    is_coarse = _largest_relative_error(comm, variance) > max(2 * worst, _TOLERATED_ERROR)
    return _ScaledPointwise(view, sigma * np.sqrt(squares), None if is_coarse else variance)


def _largest_relative_error(comm: MPI.Comm, variance: VarianceEstimate) -> float:
    varies = variance.values > 0
    shares = variance.errors[varies] / variance.values[varies]
    return float(total(comm, shares.max(initial=0), MPI.MAX))


class _ScaledUniformly(Derived):
    """The parent's fluctuations times one factor for each component."""

    def __init__(self, view: View, factors: np.ndarray, variance: VarianceEstimate | None) -> None:
        super().__init__(view.function)
        self._space, self._factors = view.output.space, factors
        known = variance and VarianceEstimate(*((factors**2 * x).ravel() for x in variance))
        self._own = rescaled(view.reading, factors)._replace(known=known)

    def read(self, sites: Sites) -> Reading:
        return self._own if sites.space is self._space else self._read_elsewhere(sites)

    def terms(self, sites: Sites) -> list[LawTerm]:
        return rescaled_terms(self.parent.terms(sites), self._factors)

    def _read_elsewhere(self, sites: Sites) -> Reading:
        return rescaled(self.parent.read(sites), self._factors)


class _ScaledPointwise(_ScaledUniformly):
    """A factor for each point of a space, between which that space's basis interpolates."""

    def __init__(self, view: View, factors: np.ndarray, variance: VarianceEstimate | None) -> None:
        super().__init__(view, factors, variance)
        self.meshes, self.has_closed_form = (self._space.mesh, *self.meshes), False
        self._at_own_nodes = view.reading.matrix.diagonal is not None

    def terms(self, sites: Sites) -> list[LawTerm]:
        if is_discontinuous(self._space) and not self._at_own_nodes:
            raise NoLawBetweenPointsError(
                "missed_variance=True needs the field's law between its points, but this one was "
                "normalised pointwise in a DG or quadrature space. Condition first and then use "
                "on, or build a FreeSpaceField in that space."
            )
        factors = sites.interpolation(self._space).apply(self._factors.T).T
        return rescaled_terms(self.parent.terms(sites), factors)

    def _read_elsewhere(self, sites: Sites) -> Reading:
        _, mean, inside, floating, _ = self.parent.read(sites)
        spread: SparseMap = block_diagonal([sites.interpolation(self._space)] * self.components)
        inside = inside & sites.inside(self._space.mesh)
        return Reading(spread.after(self._own.matrix), mean, inside, floating)
