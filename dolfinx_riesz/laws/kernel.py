"""The Riesz potential of white noise, with distance measured inside the domain."""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.collective import collective, require_same
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.coefficients import Coefficient, nodal_values
from dolfinx_riesz.discretization.profiles import Profile
from dolfinx_riesz.discretization.spaces import blank_vector, owned_count, scalar_space
from dolfinx_riesz.fields.construction import Construction
from dolfinx_riesz.fields.field import Field, sampler_of
from dolfinx_riesz.fields.observing.supports import read_points
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine, Nodal, Stated
from dolfinx_riesz.geometry.points import as_point
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.laws.subgrid.cells import MeshCells
from dolfinx_riesz.laws.subgrid.law import Subgrid
from dolfinx_riesz.maps.kernel import MAX_NODES, KernelMap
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

    @guarded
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
        scalar_space(V)  # which refuses an unfit V
        given = {"hurst": hurst, "scale": scale, "mean": mean, "metric": metric}
        self._build(Construction("KernelField", Output(V), given))

    def _build(self, construction: Construction) -> None:
        argument, step, output = construction.argument, construction.step, construction.output
        V, space = output.V, scalar_space(output.V)
        centre = argument("mean", lambda mean: Profile(space, "mean", mean, V))
        euclidean = argument("metric", partial(_is_euclidean, V.mesh.comm))
        exponent = argument("hurst", partial(_exponent, space))
        factor = argument("scale", lambda scale: Profile(space, "scale", scale, V, above=0))

        @logged("Assemble")
        def assemble() -> KernelMap:
            constant = riesz_constant(exponent, V.mesh.topology.dim)
            return KernelMap(space, exponent, constant, euclidean)

        source = step("source", ("hurst", "metric"), assemble)
        cells = step("cells", (), lambda: MeshCells(Metric(space, 1.0, None)))
        missed = Subgrid(cells, exponent, has_range=False, exact_nodes=True)
        function = Affine(Stated(Nodal(source, space, output.count), missed), factor, centre)
        super().__init__(function, output, construction.finish(), construction)
        self._per_cell: fem.FunctionSpace | None = None

    @guarded
    def variance_contributions(self, point: Any) -> fem.Function:
        """How much of the variance at `point` comes from the noise in each cell.

        Collective; `point` must agree on all ranks and may lie anywhere in the mesh.

        Returns:
            A scalar Function that is constant on each cell. Its values come from the uncompressed
            sum, and add up to the variance at the point within the error of the compression.
            In a blocked space they are those of the first component.
        """
        function, mesh = sampler_of(self).view.function, self.function_space.mesh
        kernel = next(function.source.leaves())
        assert isinstance(kernel, KernelMap)
        sampler_of(self).geometry.require_unmoved("variance_contributions")
        P = read_points(function, as_point(mesh, point), "point").matrix
        values = kernel.contributions(P.transpose(np.eye(P.rows, 1))[: kernel.rows, 0])
        if self._per_cell is None:
            self._per_cell = fem.functionspace(mesh, ("DG", 0))
        cells = self._per_cell
        result = fem.Function(cells, x=blank_vector(cells), name="contribution")
        result.x.array[cells.dofmap.list[: len(values), 0]] = values
        result.x.scatter_forward()
        return result


def _is_euclidean(comm: MPI.Comm, metric: Any) -> bool:
    with collective(comm):
        checks.choice("metric", metric, ("geodesic", "euclidean"))
    require_same(comm, metric=metric)
    return bool(metric == "euclidean")


def _exponent(space: fem.FunctionSpace, hurst: Any) -> np.ndarray:
    """A user's H at the owned nodes. Collective."""
    exponent = np.full(owned_count(space), nodal_values(space, "hurst", hurst, above=0, below=1))
    with collective(space.mesh.comm):
        if np.any(exponent >= space.mesh.topology.dim / 2):
            raise ValueError(
                f"hurst must be less than 0.5 in 1D, got {exponent.max():g}: from there on the "
                "kernel does not decay. Use RieszField for a smoother field."
            )
    return exponent


def _check_size(V: Any) -> None:
    """Refuse a space past the limit before any work is done. `Field` refuses what is no space."""
    if isinstance(V, fem.FunctionSpace):
        nodes, d = V.dofmap.index_map.size_global, V.mesh.topology.dim
        if nodes > MAX_NODES.get(d, nodes):
            raise ValueError(
                f"A KernelField in {d}D can have at most {MAX_NODES[d]:,} nodes, but this space "
                f"has {nodes:,}. Use a coarser mesh, a lower degree, or RieszField."
            )
