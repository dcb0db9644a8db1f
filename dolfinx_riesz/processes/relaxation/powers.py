"""The field's power of the operator, times the factor that each mode has in each term of a series.

Everything here is collective, and works on the free nodes in the mesh's units.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from dolfinx_riesz._runtime.buffers import release_spares
from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.lanes import LANES
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.methods.base import Exponent, roundoff_error
from dolfinx_riesz.methods.budget import reductions
from dolfinx_riesz.methods.quadrature.fitting import constant_weights
from dolfinx_riesz.methods.quadrature.rules import Rule
from dolfinx_riesz.methods.spectral import SpectralPower
from dolfinx_riesz.processes.relaxation.series import Series
from dolfinx_riesz.processes.relaxation.shifts import fewest_shifts
from dolfinx_riesz.solvers.accuracy import Accuracy
from dolfinx_riesz.solvers.bounds import lowest_eigenvalue

# What an iterative solver may change in any mode, and roundoff without a warning, as shares of
# that mode's deviation.
_SOLVER_ERROR, _TOLERATED_ROUNDOFF = 1e-4, 1e-3
_WHOLE = 1e-9  # A power this little above a whole number needs no further plain solve.


class RelaxingPower(ABC):
    """Σ λ^(-s) ψ ψᵀ Σ_k f_k(λ) b_k, for the loads b_k and the factors f_k of a series."""

    #: How many values cost little more than one.
    block_width = LANES

    @abstractmethod
    def apply(self, loads: np.ndarray, series: Series) -> np.ndarray:
        """From a column for each term, which may be overwritten, to one for each node."""

    def destroy(self) -> None:  # noqa: B027
        """Free its own solvers."""


class RelaxingModes(RelaxingPower):
    """Exactly, for the eigenpairs that `Spectral` keeps. `kappa2` is 0 for a Riesz field."""

    def __init__(self, power: SpectralPower, kappa2: float, exponent: float) -> None:
        self._power = power
        self._rates = (power.values / (kappa2 or power.values[0])) ** (exponent / 2)

    def apply(self, loads: np.ndarray, series: Series) -> np.ndarray:
        """Mode by mode."""
        normals, factors = self._power.analyse(loads), series.factors(self._rates)
        return self._power.amplitudes @ np.einsum("mk,mkt->mt", normals, factors)


class RelaxingSum(RelaxingPower):
    """As one shifted sum, in which each shift has its own mixture of the loads.

    Plain solves follow, for the whole part of the power. They damp the errors of the sum.
    """

    def __init__(self, operator: OperatorMap, exponent: float) -> None:
        self._pencil, self._anchors = operator.pencil, operator.anchors
        self._solvers = operator.solvers().share()
        self.block_width = min(operator.block_width, LANES)
        with self._solvers.destroyed_on_error():
            self._set_up(operator.s.high, exponent)
        release_spares()

    def _set_up(self, s: float, exponent: float) -> None:
        pencil, solvers = self._pencil, self._solvers
        lowest, ratio, whole = solvers.lowest, solvers.ratio, max(0, math.ceil(s - _WHOLE) - 1)
        with collective(pencil.comm):
            self._fit = fit = fewest_shifts(s - whole, exponent, ratio)
        amplified = solvers.condition * fit.cancellation
        roundoff_error(pencil.comm, amplified, Exponent.of(pencil, 1.0), _TOLERATED_ROUNDOFF)
        slowest = pencil.kappa2 / pencil.unit or lowest_eigenvalue(pencil, solvers.solve_in_set_up)
        self._rates = (lowest / slowest * fit.eigenvalues) ** (exponent / 2)

        share = _SOLVER_ERROR / (whole + 1)
        largest = Rule(s - whole, s - whole, 0, fit.shifts, constant_weights(fit.sizes))
        self._accuracy = Accuracy(0.0, reductions((largest,), ratio, share).shifted[0])
        # An error of ε in the energy norm is at most ε / sqrt(x) in the mode x; see `budget.py`.
        powers = s - np.arange(whole)[::-1]
        self._plain_accuracies = [Accuracy(0.0, share * ratio ** (0.5 - p)) for p in powers]

        shifts, amplitude = lowest * fit.shifts, (pencil.unit / pencil.reference * lowest) ** -s
        try:
            solvers.require_room(solvers.offset + np.append(shifts, np.zeros(min(whole, 1))))
        except MemoryError as error:
            raise MemoryError(
                f'Relaxation: {error} Build the field with method=CIM(solver="iterative").'
            ) from None
        layout = solvers.layout(len(shifts))[0], 1
        if whole:
            self._plain = solvers.plain_solves(layout)
        solvers.finish_set_up(layout[0])
        weights = np.full((len(shifts), 1), amplitude * lowest / pencil.mass_unit)
        self._sum = solvers.shifted_sum(shifts, weights, pencil.means, layout)

    def apply(self, loads: np.ndarray, series: Series) -> np.ndarray:
        """With one solve for each shift, however many terms there are."""
        pencil, mixtures = self._pencil, self._fit.weights(series.factors(self._rates))
        u = self._sum.of_mixtures(pencil.means.balance(loads), mixtures, self._accuracy)
        for accuracy in self._plain_accuracies:
            load = pencil.means.balance(self._solvers.lowest * pencil.apply_mass(u))
            u = self._plain(load, accuracy)
        return u if self._anchors is pencil.means else self._anchors.pin(u)

    def destroy(self) -> None:
        """Free the factors of its shifts."""
        self._solvers.destroy()
