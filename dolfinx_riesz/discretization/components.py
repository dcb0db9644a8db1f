"""Move values between a scalar space and the blocked space made of copies of it."""

import numpy as np
from dolfinx import fem

from dolfinx_riesz.discretization.nodes import Nodes
from dolfinx_riesz.discretization.spaces import owned_count


class ComponentMap:
    """Matches the nodes of `V` with those of `space`, its scalar space. Collective throughout.

    *Values* are an array of shape (components, owned nodes of `space`).
    """

    def __init__(self, V: fem.FunctionSpace, space: fem.FunctionSpace) -> None:
        self.count = V.dofmap.index_map_bs
        self.local_size = owned_count(V) + V.dofmap.index_map.num_ghosts
        self._scalar = Nodes(space)
        # The two spaces see the same nodes on a rank, but may number and own them differently.
        self.scalar_node = np.arange(self.local_size)
        self.scalar_node[V.dofmap.list] = space.dofmap.list
        self._same = bool(np.array_equal(self.scalar_node, np.arange(self.local_size)))

    def scatter(self, values: np.ndarray, local: np.ndarray) -> None:
        """Write values into `local`, the array of a Function of `V` with its ghosts."""
        local = local.reshape(-1, self.count)
        if self._same and not np.iscomplexobj(local):
            local[: self._scalar.owned] = values.T
            self._scalar.fill_ghosts(local)
        else:
            local[:] = self._scalar.with_ghosts(values.T)[self.scalar_node]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Read values from the array of a Function of `V` whose ghosts are up to date."""
        values = np.empty((self.local_size, self.count), local.dtype)
        values[self.scalar_node] = local.reshape(-1, self.count)
        return np.ascontiguousarray(values[: self._scalar.owned].T)
