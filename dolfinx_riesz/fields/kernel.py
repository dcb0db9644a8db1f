"""The Riesz potential of white noise, with distance measured inside the domain."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.coefficients import Coefficient, nodal_values
from dolfinx_riesz.discretization.spaces import blank_vector, owned_count
from dolfinx_riesz.fields.base import Field
from dolfinx_riesz.fields.variance import VarianceEstimate
from dolfinx_riesz.methods.kernel.operator import MAX_NODES, KernelSum
from dolfinx_riesz.methods.kernel.potential import riesz_constant


class KernelField(Field):
    """X(x) = mean + scale · c_s ∫ dist(x, y)^(H - d/2) dW(y), with s = H + d/2.

    Here d is the dimension of the cells, c_s = Γ((d - s)/2) / (π^(d/2) 2^s Γ(s/2)), and H, `scale`
    and `mean` are taken at x. The integral covers the connected part of the mesh that holds x, so
    separate parts are independent under either metric. There are no boundary conditions, and all
    correlations within a part are positive. The source is van Wyk, Gunzburger, Burkardt and
    Stoyanov, "Power-Law Noises over General Spatial Domains and on Non-Standard Meshes".

    Construction is collective, and numbers must agree on all ranks. The ranks share the rows of the
    kernel, but each holds the whole mesh and the whole noise.

    Args:
        V: A continuous Lagrange space with at most 500,000 nodes, or 200,000 in 3D. The
            components of a blocked space are independent.
        hurst: H, between 0 and 1, or between 0 and 1/2 in 1D. A number, a Function, a UFL
            expression or a callable of x.
        scale: A positive factor, in the field's units per length^H. It may vary likewise.
        mean: The expected value. It may vary likewise.
        metric: "geodesic" for the shortest path inside the mesh, or "euclidean".
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        hurst: Coefficient,
        *,
        scale: Coefficient = 1.0,
        mean: Coefficient = 0.0,
        metric: str = "geodesic",
    ) -> None:
        _check_size(V)
        super().__init__(V, mean)
        space, d = self._space, V.mesh.topology.dim
        with collective(self._comm):
            checks.choice("metric", metric, ("geodesic", "euclidean"))
        require_same(self._comm, metric=metric)
        exponent = np.full(
            owned_count(space), nodal_values(space, "hurst", hurst, above=0, below=1)
        )
        with collective(self._comm):
            if np.any(exponent >= d / 2):
                raise ValueError(
                    f"hurst must be less than 0.5 in 1D, got {exponent.max():g}: from there on the "
                    "kernel does not decay. Use RieszField for a smoother field."
                )
        amplitude = nodal_values(space, "scale", scale, above=0) * riesz_constant(exponent, d)
        with logged("Assemble"):
            self._sum = KernelSum(space, exponent, amplitude, straight=metric == "euclidean")
        self._per_cell: fem.FunctionSpace | None = None

    def variance_contributions(self, point: Any) -> fem.Function:
        """How much of the variance at `point` comes from the noise in each cell.

        Collective; `point` must agree on all ranks and may lie anywhere in the mesh.

        Returns:
            A scalar Function that is constant on each cell. Its values come from the uncompressed
            sum, and add up to the variance at the point within the error of the compression.
        """
        self._require_alive()
        values = self._sum.contributions(self._point_values(point, "point").loads()[:, 0])
        if self._per_cell is None:
            self._per_cell = fem.functionspace(self._space.mesh, ("DG", 0))
        cells = self._per_cell
        result = fem.Function(cells, x=blank_vector(cells), name="contribution")
        result.x.array[cells.dofmap.list[: len(values), 0]] = values
        result.x.scatter_forward()
        return result

    def _draw(self, draws: np.ndarray, stream: int) -> np.ndarray:
        return self._sum.draw(draws, stream)

    def _apply_covariance(self, loads: np.ndarray) -> np.ndarray:
        return self._sum.apply_covariance(loads)

    def _variance(self) -> VarianceEstimate:
        values = self._sum.variances()
        return VarianceEstimate(values, np.zeros_like(values))

    def _release(self) -> None:
        del self._sum


def _check_size(V: Any) -> None:
    """Refuse a space past the limit before any work is done. `Field` refuses what is no space."""
    if isinstance(V, fem.FunctionSpace):
        nodes, d = V.dofmap.index_map.size_global, V.mesh.topology.dim
        if nodes > MAX_NODES.get(d, nodes):
            raise ValueError(
                f"A KernelField in {d}D can have at most {MAX_NODES[d]:,} nodes, but this space "
                f"has {nodes:,}. Use a coarser mesh, a lower degree, or RieszField."
            )
