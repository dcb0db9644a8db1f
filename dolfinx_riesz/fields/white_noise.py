"""White noise as a load vector, in space alone or in space and time."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_riesz._runtime.collective import collective
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.components import ComponentMap
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.philox import check_draw, consecutive_draws
from dolfinx_riesz.discretization.spaces import owned_count, scalar_space
from dolfinx_riesz.fields.description import describe
from dolfinx_riesz.maps.base import Loads, RandomMap
from dolfinx_riesz.processes.carrier import Carrier, Write
from dolfinx_riesz.processes.process import Process


class WhiteNoise:
    """Spatial white noise W, as the vector b_i = W(φ_i) whose covariance is the mass matrix.

    The noise of a cell depends only on the seed, the index and where the cell is, so it is the
    same on any number of ranks. Construction is collective.

    Args:
        V: A continuous Lagrange space. The components of a blocked space are independent.
    """

    @guarded
    def __init__(self, V: fem.FunctionSpace) -> None:
        self._carrier, self._comm = _LoadCarrier(V), V.mesh.comm

    def __repr__(self) -> str:
        return self._carrier.text

    @guarded
    def load(self, seed: int, index: int = 0) -> PETSc.Vec:
        """The load that drives `field.sample(seed, index)`, before any boundary condition.

        Collective; `seed` and `index` must agree on all ranks.

        Returns:
            A new vector in the layout of the space's matrices, without ghosts.
        """
        carrier, draws = self._carrier, consecutive_draws(*check_draw(self._comm, seed, index), 1)
        loads = [carrier.source.draw(draws, c)[:, 0] for c in range(carrier.copies)]
        return carrier.vector(np.array(loads), None)

    @guarded
    def in_time(self, model: Any, *, step: float) -> Process[PETSc.Vec]:
        """The load varying in time, with the arguments of `Field.in_time`. Collective.

        Under `Brownian()` its increments are space-time white noise, b ~ N(0, (t1 - t0) M). A path
        is the load that drives a field's path of the same model, step, seed and index.

        Its paths give vectors like those of `load`. Their `out` may be any vector with those owned
        entries, and its ghosts are left as they are.
        """
        return Process(self._comm, lambda: self._carrier, model, step)


class _LoadMap(RandomMap):
    """From the cells' normals to the load of a scalar space."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._noise = ScalarNoise(space)
        super().__init__(space.mesh.comm, owned_count(space), self._noise.columns)

    def normals(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._noise.normals(draws, stream)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self._noise.apply(block)

    def transpose(self, block: np.ndarray) -> np.ndarray:
        return self._noise.transpose(block)

    def draw(self, draws: np.ndarray, stream: int, loads: Loads = None) -> np.ndarray:
        return self._noise.loads(draws, stream)


class _LoadCarrier(Carrier[PETSc.Vec]):
    def __init__(self, V: fem.FunctionSpace) -> None:
        space = scalar_space(V)
        self._V, self._components = V, ComponentMap(V, space)
        super().__init__(
            _LoadMap(space), self._components.count, describe("WhiteNoise", V).text, {}
        )
        self._owned = owned_count(V) * self.copies

    def writer(self, out: Any) -> Write[PETSc.Vec]:
        with collective(self.source.comm):
            if out is not None and not isinstance(out, PETSc.Vec):
                raise TypeError(
                    f"out must be a PETSc.Vec, not {type(out).__name__}. White noise is a load, "
                    "and no Function. To keep it in a Function f, pass f.x.petsc_vec."
                )
            if out is not None and (size := out.getLocalSize() if out else 0) != self._owned:
                raise ValueError(
                    f"out has {size} entries on this rank, but the space owns {self._owned}. "
                    "Make it for the same space."
                )
        return lambda loads, _: self.vector(loads, out)

    def vector(self, loads: np.ndarray, out: PETSc.Vec | None) -> PETSc.Vec:
        """Fill `out`, or a new vector, from a row of loads for each component."""
        values = np.empty((self._components.local_size, self.copies))
        self._components.scatter(loads, values)
        if out is None:
            comm = self.source.comm
            out = PETSc.Vec().createMPI((self._owned, None), bsize=self.copies, comm=comm)
            out.setAttr("mesh", self._V.mesh)  # whose communicator the vector needs
        out.array[:] = values.ravel()[: self._owned]
        return out

    def destroy(self, jointly: bool = True) -> None:
        """There are no solvers."""
