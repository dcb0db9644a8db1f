"""A field as the carrier of a process."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz.fields.description import Description
from dolfinx_riesz.fields.sampler import Sampler
from dolfinx_riesz.fields.view import View
from dolfinx_riesz.processes.carrier import Carrier, Write


class FieldCarrier(Carrier[fem.Function]):
    """Holds a field's solvers and views in its own right, as a derived field does."""

    def __init__(self, view: View, description: Description) -> None:
        function = view.function
        super().__init__(function.source, function.copies, description.text, description.parameters)
        self.is_one_law = function.is_one_law
        self._sampler = Sampler(function, view.output)

    def writer(self, out: Any) -> Write[fem.Function]:
        """Reads the source in the space of `out`."""
        view = self._sampler.view_for(out)

        def write(rows: np.ndarray, with_mean: bool) -> fem.Function:
            mean = view.reading.mean
            read = view.reading.matrix.apply(np.ascontiguousarray(rows.T))
            values = read.T.reshape(mean.shape)
            return view.output.write(values + mean if with_mean else values, out)

        return write

    def destroy(self, jointly: bool = True) -> None:
        """Let go of the solvers."""
        self._sampler.destroy(jointly)
