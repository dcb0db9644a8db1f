"""The source of a Riesz or Matérn field under `Relaxation`. Collective throughout."""

import numpy as np

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz.maps.base import RandomMap
from dolfinx_riesz.maps.composed import Independent, Normals, Product
from dolfinx_riesz.maps.operator import OperatorMap
from dolfinx_riesz.models.relaxation import Relaxation
from dolfinx_riesz.processes.carrier import Carrier
from dolfinx_riesz.processes.lattice import TimeLattice
from dolfinx_riesz.processes.relaxation.powers import RelaxingModes, RelaxingPower, RelaxingSum
from dolfinx_riesz.processes.relaxation.series import Series, Unrolled

_REMEDY = "Any field takes dr.models.Stable(1, time), under which all sizes live equally long."


class RelaxingSource:
    """Gives values of the source at many times, from the white noise of a series.

    Attributes:
        scheme: What names the values and their noise.
        block_width: How many values cost little more than one.
    """

    def __init__(self, model: Relaxation, lattice: TimeLattice, carrier: Carrier) -> None:
        self._source, self._exponent = carrier.source, model.exponent
        with collective(self._source.comm):
            self._operator = operator = _operator_of(carrier)
        self.scheme = Unrolled(lattice, model.time)
        self._power: RelaxingPower = (
            RelaxingModes(operator.spectral, operator.pencil.kappa2, model.exponent)
            if operator.spectral
            else RelaxingSum(operator, model.exponent)
        )
        self.block_width = self._power.block_width

    def values(self, series: Series, draws: np.ndarray, stream: int) -> np.ndarray:
        """A column for each node of the series, from a draw for each of its terms."""
        return self._values(self._source, series, draws, stream)

    def destroy(self, jointly: bool = True) -> None:
        """Free its own solvers. Unless `jointly` they go as those of a dropped field do."""
        if jointly:
            self._power.destroy()

    def _values(self, A: RandomMap, series: Series, draws: np.ndarray, stream: int) -> np.ndarray:
        pencil = self._operator.pencil
        if isinstance(A, Product):
            return A.outer.apply(self._values(A.inner, series, draws, stream))
        if isinstance(A, Independent):
            blocks = []
            for part in A.parts:
                blocks.append(self._values(part, series, draws, stream))
                stream += part.streams
            return np.vstack(blocks)
        if isinstance(A, Normals):
            # The nugget of open walls stands for the modes just beyond the box's highest.
            highest = pencil.unit * pencil.upper_bound / pencil.kappa2
            factors = series.factors(np.array([highest ** (self._exponent / 2)]))
            return A.normals(draws, stream) @ factors[0]
        loads = pencil.free_loads(pencil.noise.loads(draws, stream))
        return pencil.extend(self._power.apply(loads, series))


def _operator_of(carrier: Carrier) -> OperatorMap:
    """The one operator under the carrier, or an error that says why there is none."""
    operator = next(carrier.source.leaves())
    if not carrier.is_one_law or not isinstance(operator, OperatorMap):
        raise ValueError(
            "Relaxation gives each mode of a RieszField or a MaternField its own rate, but "
            f"{carrier.text} has no such modes. {_REMEDY} For a sum, add up paths of its parts "
            "that have different seeds."
        )
    if operator.s.varies:
        raise ValueError(
            "Relaxation needs a constant hurst: where it varies, the field is no sum of "
            f"independent modes. {_REMEDY}"
        )
    return operator
