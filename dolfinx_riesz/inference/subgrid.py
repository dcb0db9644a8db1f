"""The variance at observed points that a mesh misses, and that must not pass for noise.

A few cells apart, the mesh's variogram lies below the law's by a constant. Part of that is lost by
interpolation, which the cell's own nodes tell exactly. The rest is missing at the nodes, and is
taken from an endless mesh of cells like a typical one.
"""

import math
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_riesz._runtime.collective import bulky, collective, on_root
from dolfinx_riesz._runtime.lanes import chunks
from dolfinx_riesz.discretization.evaluation import tabulate
from dolfinx_riesz.discretization.sites import Sites, sites_on_root
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element
from dolfinx_riesz.geometry.points import as_points, require_found
from dolfinx_riesz.inference.family import Family, Shape
from dolfinx_riesz.inference.free_space import FreeSpace, frame_of, tabulated
from dolfinx_riesz.laws.matern.metric import Metric
from dolfinx_riesz.laws.subgrid.lattice import LAGS, Lattice, proportional

# Spacings within which two points share some of what is missed: for rough and for smooth fields,
# and the smoothness halfway between. They were set on simulated surveys, to leave noise unbiased.
_SUPPORTS, _HALFWAY = (1.15, 2.4), 0.7
_MOST_SHARING = 50  # other points, on average
_PAIRS_AT_ONCE = 1 << 18

#: Two correlation matrices, which are mixed according to the smoothness.
type Sharing = list[sparse.csr_array]


class Subgrid:
    """The cells round some points. Collective throughout; results are equal on all ranks.

    Attributes:
        free_space: The law at short distances.
    """

    def __init__(self, family: Family, sites: Sites) -> None:
        space, mesh, comm = family.space, family.space.mesh, family.comm
        placement, self._family = sites.placed_in(mesh), family
        cells, reach = placement.cells, 1.0 if family.range is None else family.range
        frames = Metric(space, reach, family.D).frames(cells)
        nodes = space.tabulate_dof_coordinates()[space.dofmap.list[cells]]
        vertices = basix.geometry(coordinate_element(mesh).cell_type)
        corners = mesh.geometry.x[cell_nodes(mesh)[cells]]
        ends = np.flatnonzero(vertices.sum(axis=1) == 1)
        edges = (corners[:, ends] - corners[:, :1]) / space.ufl_element().degree
        weights = tabulate(space.ufl_element(), placement.reference)
        plain, self._edges, self._nodes, self._weights = (
            placement.bring(a)
            for a in (edges, edges @ frames, (nodes - nodes[:, :1]) @ frames, weights)
        )
        self._stretch, self._x = _spacing(self._edges) / _spacing(plain), sites.x
        self._spacing, stretch = on_root(
            comm, lambda: (np.median(_spacing(plain)), np.median(self._stretch))
        )
        self.free_space = FreeSpace(family, float(stretch))
        self._lattice: Lattice | None = None
        with collective(comm):
            if comm.rank == 0 and family.walls != "open":
                kind = coordinate_element(mesh).cell_type, space.ufl_element().degree
                self._lattice = Lattice(*kind, _typical(self._edges))
        self._nu = family.nu
        if isinstance(family.nu, np.ndarray):  # A table for each hundredth will do.
            self._nu = sites.interpolation(space).apply(family.nu[:, None])[:, 0].round(2)
        self._known: dict[Shape, np.ndarray] = {}
        self._varies: np.ndarray | bool = True

    def missed(self, shape: Shape) -> np.ndarray:
        """The variance at each point, for the amplitude 1."""
        if shape not in self._known:
            self._known = dict(list(self._known.items())[-7:]) | {shape: self._missed(shape)}
        return self._varies * self._known[shape]

    def spare(self, pinned: np.ndarray) -> None:
        """Let nothing be missed at the points where the field is pinned."""
        self._varies = ~pinned

    def sharing(self) -> Sharing:
        """The correlation of what is missed at two points."""
        supports = self._spacing * np.array(_SUPPORTS)
        return on_root(self._family.comm, lambda: [_sharing(self._x, s) for s in supports])

    def mixture(self, shape: Shape) -> tuple[float, float]:
        """The weight of each matrix of `sharing`."""
        rough = 1 / (1 + (self.free_space.nu(shape) / _HALFWAY) ** 3)
        return rough, 1 - rough

    def crowding(self, shape: Shape) -> np.ndarray:
        """The factor that lets the variance missed at each point pass for an independent error.

        Points that share an error then weigh as much together as one would alone.
        """
        return np.array(self.mixture(shape)) @ [S.sum(axis=1) for S in self.sharing()]

    def _missed(self, shape: Shape) -> np.ndarray:
        family, result = self._family, np.zeros(len(self._x))
        nu = np.broadcast_to(np.asarray(shape.smoothness or self._nu), result.shape)
        frame = frame_of(shape.diffusion()) if shape.grain else np.eye(3)
        for value in np.unique(nu[nu > 0]).tolist():  # Otherwise the mesh is part of the law.
            (variance, kappa), rows = self.free_space.law(shape, value), np.flatnonzero(nu == value)
            for c in chunks(len(rows), 1 + _PAIRS_AT_ONCE // self._nodes.shape[1] ** 2):
                nodes, edges = (a[rows[c]] @ (kappa * frame) for a in (self._nodes, self._edges))
                lost = _interpolation_loss(tabulated(value), nodes, self._weights[rows[c]], edges)
                if self._lattice:
                    lost += self._lattice.missed(value, _spacing(edges))
                result[rows[c]] = variance * np.maximum(lost, 0)
        if not family.matern:
            result *= (self._stretch / self.free_space.stretch) ** family.dimension
        return bulky(family.comm).bcast(result)


def missed_variance(law: type, V: fem.FunctionSpace, points: Any, **arguments: Any) -> np.ndarray:
    """As independent errors at the points, for a law whose amplitude is a number. Collective."""
    family, x = Family(law, V, arguments, False), as_points(V.mesh, points)
    sites = sites_on_root(family.comm, x)
    require_found(V.mesh, x, family.comm.bcast(sites.inside(V.mesh)), "points")
    subgrid, variance = Subgrid(family, sites), family.fixed.get(family.amplitude, 1.0) ** 2
    return variance * subgrid.missed(Shape()) * subgrid.crowding(Shape())


def _spacing(edges: np.ndarray) -> np.ndarray:
    """The side of a cube with the volume that the edges span."""
    return np.linalg.det(edges @ edges.swapaxes(1, 2)) ** (0.5 / edges.shape[1])


def _interpolation_loss(
    table: Callable[[np.ndarray], np.ndarray],
    nodes: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """The constant that the interpolant's variogram lacks, between copies of a cell."""
    gaps, products = nodes[:, :, None] - nodes[:, None], weights[:, :, None] * weights[:, None]

    def mixed(lags: np.ndarray) -> np.ndarray:
        shifted = gaps + lags[:, None, None]
        distances = np.sqrt(np.einsum("pabk,pabk->pab", shifted, shifted))
        return np.einsum("pab,pab->p", products, 1 - table(distances))

    lengths = np.linalg.norm(edges, axis=2, keepdims=True)
    lags, ways = np.multiply.outer(LAGS, lengths.max(axis=1)), (edges / lengths).swapaxes(0, 1)
    apart = np.mean([[mixed(lag * way) for lag in lags] for way in ways], axis=0)
    law = 1 - table(lags[..., 0])
    lost = law - apart + mixed(np.zeros((len(nodes), 3)))
    loss = lost[0] - proportional(lost, law).clip(0)
    return np.where(weights.max(axis=1) == 1, 0, loss)


def _typical(edges: np.ndarray) -> np.ndarray:
    """The cell of median quality."""
    sides = edges[:, :, None] - np.pad(edges, ((0, 0), (1, 0), (0, 0)))[:, None]
    lengths = np.sum(sides**2, axis=(1, 2, 3)) + np.sum(edges**2, axis=(1, 2))
    return edges[np.argsort(lengths / _spacing(edges) ** 2)[len(edges) // 2]]


def _sharing(x: np.ndarray, support: float) -> sparse.csr_array:
    """Askey's function, which is a correlation in up to three dimensions."""
    from scipy.spatial import KDTree

    tree = KDTree(x)
    for _ in range(20):
        if tree.count_neighbors(tree, support) <= max(_MOST_SHARING * len(x), 1e7):
            break
        support /= math.sqrt(2)
    i, j = tree.query_pairs(support, output_type="ndarray").T
    values = (1 - np.linalg.norm(x[i] - x[j], axis=1) / support) ** 2
    upper = sparse.csr_array((values, (i, j)), (len(x), len(x)))
    return sparse.csr_array(upper + upper.T + sparse.eye_array(len(x)))
