"""The L² inner product of a field's space, on the rows of its map."""

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.discretization.sparse_map import block_diagonal
from dolfinx_riesz.fields.view import View


class InnerProduct:
    """∫ u·v is the sum over the copies of `copy_weights[c] * u[c] @ mass @ v[c]`. Collective.

    Attributes:
        components: How many a copy has. A rank's rows are its points for each in turn.
        x: This rank's points.
        volumes: Their weights in an integral over the domain.
    """

    def __init__(self, view: View) -> None:
        output, self.components = view.output, view.function.components
        mass = output.sites.mass()
        lowest = mass.matrix.diagonal(mass.starts[mass.comm.rank]).min(initial=np.inf)
        if total(mass.comm, lowest, MPI.MIN) <= 0:
            raise ValueError(
                "The space's quadrature rule has weights that are not positive, so it gives no "
                "inner product. Choose another degree or scheme."
            )
        weights = np.ones(output.count)
        if output.V.ufl_element().is_symmetric:  # It stores the lower triangle, row by row.
            rows, columns = np.tril_indices(output.V.value_shape[0])
            weights[rows != columns] = 2
        self.mass, self.copy_weights = mass, weights
        if self.components > 1:
            self.mass = block_diagonal([mass.scaled(np.full(mass.rows, w)) for w in weights])
            self.copy_weights = np.ones(1)
        self.x, self.volumes = output.sites.x, mass.apply(np.ones((mass.rows, 1)))[:, 0]
