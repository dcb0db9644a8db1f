"""The eigenproblem L ψ = λ M ψ behind the Riesz and Matérn fields."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.boundary import Boundary
from dolfinx_riesz.discretization.box import Box
from dolfinx_riesz.discretization.coefficients import Expression
from dolfinx_riesz.discretization.halo import Halo
from dolfinx_riesz.discretization.matrices import (
    assemble_rows,
    first_row,
    integrated,
    localised,
    mass_form,
    with_data,
)
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.parts import Anchors, Parts, label_parts
from dolfinx_riesz.discretization.philox import PROBE_STREAM, consecutive_draws
from dolfinx_riesz.discretization.seams import merged
from dolfinx_riesz.discretization.spaces import owned_count
from dolfinx_riesz.discretization.sparse_map import SparseMap

_LOST_SHIFT = 5e-16  # of the diagonal of L
# By how much a change of κ² may scale a diagonal entry. One that shrinks keeps its old roundoff.
_SMALLEST_SCALING, _LARGEST_SCALING = 0.5, 1e3


class Screening(NamedTuple):
    """What the Matérn law adds: the pencil becomes (weight·L + κ² M, M), with a weighted M.

    That M is G M G for the diagonal G = sqrt(density), so G b is its white noise, exactly.
    """

    kappa2: float
    weight: Expression | int
    density: np.ndarray | None  #: At the owned nodes, unless it is 1 everywhere.


class Pencil:
    """L and M on the free nodes. Collective throughout.

    Those are the nodes that no Dirichlet condition fixes, and periodic partners count as one.
    Both are scaled to a mean diagonal of 1, so that no solver sees the mesh's units.

    Attributes:
        basis: What a load is tested against: the space, or the `box` that is kept in its place.
        nodes: How many nodes of the space this rank owns, fixed or not.
        size, fixed_count: How many of all ranks' nodes are free, and how many are fixed.
        L, M: This rank's rows, in one pattern.
        unit: A true eigenvalue is `unit` times an eigenvalue of the scaled pencil.
        mass_unit: The true mass matrix is `mass_unit * M`.
        mass_floor: A number with `mass_floor * diag(M) <= M`.
        kappa2: The Matérn law's κ², below which no true eigenvalue lies, or 0.
        reference: The power is taken of true eigenvalues divided by this. It is κ², or 1.
        periods, diffusion: The shifts of the periodic conditions, and D unless it is 1.
        parts: The connected parts of the mesh.
        means: Anchors that give each floating part a zero mean.
    """

    @logged("Assemble")
    def __init__(
        self,
        space: fem.FunctionSpace,
        boundary: Boundary,
        diffusion: Expression | None = None,
        screening: Screening | None = None,
        box: Box | None = None,
        noise: ScalarNoise | None = None,
    ) -> None:
        self.basis, self.nodes = box or space, owned_count(space)
        fixed, held, robin, merging = boundary[:4]
        self.comm = comm = space.mesh.comm
        self.dimension = space.mesh.topology.dim
        self.noise = noise or ScalarNoise(space)
        self._assembled: Pencil | None = None
        self._merging, self.periods, self.diffusion = merging, boundary.periods, diffusion
        self._free = self._merge(1.0 * fixed) == 0
        self.size, self.fixed_count = total(comm, [self._free.sum(), fixed.sum()]).tolist()
        if self.size == 0:
            raise ValueError("The Dirichlet conditions fix every node. Refine the mesh.")

        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        kappa2, weight, density = screening or (0.0, 1, None)
        flux = ufl.grad(u) if diffusion is None else diffusion * ufl.grad(u)
        stiffness = integrated(weight * ufl.inner(flux, ufl.grad(v)), ufl.dx, space)
        walls = (integrated(weight * c * ufl.inner(u, v), ds, space) for c, ds in robin)
        L, M = assemble_rows([stiffness, *walls], [mass_form(space)])
        self._gain = None if density is None else np.sqrt(density)
        if self._gain is not None:
            local, halo = localised(comm, M)
            M.data *= np.repeat(self._gain, np.diff(M.indptr))
            M.data *= halo.extended(self._gain)[local.indices]
        if kappa2:
            L.data += kappa2 * M.data
        self.kappa2, self.reference = kappa2, kappa2 or 1.0

        self.mass_floor = self.noise.mass.floor
        if merging is not None:
            apart = self._merge(M.diagonal(first_row(comm, self.nodes)))
            L, M = merged(merging, L, M)  # which adds to the diagonal if a cell spans a period
            self.mass_floor *= extremes(comm, apart / M.diagonal(merging.starts[comm.rank]))[0]

        parts = Parts(comm, *label_parts(comm, M))
        self.parts = replace(parts, labels=parts.labels[self._free].astype(np.int64))
        self.means = self._floating_parts(parts, M, (self._merge(1.0 * held) > 0) | (kappa2 > 0))
        if self.size < M.shape[1]:
            L, M = self._without_fixed_nodes(L, M)
        self._first = first_row(comm, M.shape[0])
        stiffness_unit = float(total(comm, self.diagonal(L).sum())) / self.size
        self.mass_unit = float(total(comm, self.diagonal(M).sum())) / self.size
        self.unit = stiffness_unit / self.mass_unit
        if not 0 < self.unit < np.inf:
            raise ValueError(
                "The operator has entries that are not finite. Check its coefficients."
            )
        L.data /= stiffness_unit
        M.data /= self.mass_unit
        self.L, self.M = with_data(M, L.data), M

    def with_kappa2(self, kappa2: float) -> "Pencil | None":
        """This Matérn pencil for another κ², in the same scaling; None if it must be assembled."""
        if kappa2 == self.kappa2:
            return self
        assembled = self._assembled or self  # so that a chain of changes gathers no roundoff
        other = copy.copy(self)
        vars(other).pop("upper_bound", None)
        other._assembled, other.kappa2, other.reference = assembled, kappa2, kappa2
        offset = (kappa2 - assembled.kappa2) / self.unit
        other.L = with_data(self.M, assembled.L.data + offset * self.M.data)
        return None if other.offset_from(assembled) is None else other

    def offset_from(self, other: "Pencil") -> float | None:
        """The δ with L = other.L + δ M, if the two are so related and roundoff allows its use."""
        if (self._assembled or self) is not (other._assembled or other):
            return None
        least, most = extremes(self.comm, self.diagonal(self.L) / other.diagonal(other.L))
        safe = least >= _SMALLEST_SCALING and most <= _LARGEST_SCALING
        return (self.kappa2 - other.kappa2) / self.unit if safe else None

    def has_pattern_of(self, other: "Pencil") -> bool:
        """Whether the two have their entries in the same places."""
        pairs = (self.M.indptr, other.M.indptr), (self.M.indices, other.M.indices)
        return not total(self.comm, int(not all(np.array_equal(*pair) for pair in pairs)))

    def diagonal(self, rows: sparse.csr_array) -> np.ndarray:
        """The owned diagonal entries of `L` or `M`. Not collective."""
        return rows.diagonal(self._first)

    def restrict(self, values: np.ndarray) -> np.ndarray:
        """A parameter at the free nodes, from its values at all owned ones."""
        return (self._merge(values) / self._merge(np.ones(len(values))))[self._free]

    def collect(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `extend`, C-ordered and maybe as a view."""
        loads = self._merge(loads)
        free = loads if self.M.shape[0] == len(loads) else np.compress(self._free, loads, axis=0)
        return np.ascontiguousarray(free)

    def weighted(self, block: np.ndarray) -> np.ndarray:
        """G times a block over all owned nodes. Not collective."""
        return block if self._gain is None else self._gain[:, None] * block

    def free_loads(self, loads: np.ndarray) -> np.ndarray:
        """The white noise of this pencil's true M, from that of the space."""
        return self.collect(self.weighted(loads))

    def extension(self) -> SparseMap:
        """`extend` as a matrix."""
        owned = self.M.shape[0]
        numbers = self.extend(self._first + 1.0 + np.arange(owned)[:, None]).astype(np.int64)
        return SparseMap.of_rows(self.comm, numbers - 1, 1.0 * (numbers > 0), owned)

    def extend(self, block: np.ndarray) -> np.ndarray:
        """A block over all owned nodes from one over the free nodes, with zeros for fixed ones."""
        full = block
        if len(block) < len(self._free):
            full = np.zeros((len(self._free), block.shape[1]))
            full[self._free] = block
        return full if self._merging is None else self._merging.apply(full)

    def apply_mass(self, block: np.ndarray) -> np.ndarray:
        """`M @ block`."""
        local, halo = self._local_mass
        return local @ halo.extended(block)

    def true_mass(self, block: np.ndarray) -> np.ndarray:
        """The mass matrix in the mesh's units, times a block."""
        return self.apply_mass(self.mass_unit * block)

    def apply_stiffness(self, block: np.ndarray) -> np.ndarray:
        """`L @ block`."""
        local, halo = self._local_mass
        return with_data(local, self.L.data) @ halo.extended(block)

    def probes(self, count: int, seed: int = 0) -> np.ndarray:
        """Loads with covariance `M` for the library's own use, the same on any rank count."""
        loads = self.noise.loads(consecutive_draws(seed, 0, count), PROBE_STREAM)
        return self.free_loads(loads) / np.sqrt(self.mass_unit)

    @cached_property
    def probe(self) -> np.ndarray:
        """The first of `probes`. Do not change it."""
        return self.probes(1)

    @cached_property
    def upper_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues, with M bounded below by its diagonal."""
        sums = with_data(self.L, np.abs(self.L.data)).sum(axis=1) / self.diagonal(self.M)
        return float(total(self.comm, sums.max(initial=0), MPI.MAX)) / self.mass_floor

    def grounded(self) -> np.ndarray:
        """At one row of each floating part, the largest shift that is lost to roundoff; else -1.

        For such a shift, 1 added to that diagonal entry makes the matrix definite, and balanced
        loads keep their solutions up to the constants.
        """
        rows, labels = self._first + np.arange(self.M.shape[0]), self.means.labels
        lowest = np.full(self.means.count + 1, self.size)
        np.minimum.at(lowest, labels, rows)
        chosen = np.isin(rows, total(self.comm, lowest, MPI.MIN)[:-1])
        sums = [np.bincount(labels, self.diagonal(A), len(lowest)) for A in (self.L, self.M)]
        stiffness, mass = total(self.comm, np.array(sums, float))[:, labels]
        return np.where(chosen, _LOST_SHIFT * stiffness / mass, -1)

    def pinned_at(self, weights: np.ndarray) -> Anchors | None:
        """Anchors that zero a point's value, given its load; None if its part does not float."""
        weights, means = self.collect(weights), self.means
        shares = total(self.comm, np.bincount(means.labels, weights, means.count + 1).astype(float))
        part = int(shares.argmax())
        if part == means.count or shares[part] < 0.5:
            return None
        return replace(means, weights=np.where(means.labels == part, weights, means.weights))

    def floating_constants(self) -> tuple[np.ndarray, int] | None:
        """Each owned node's floating constant, and how many there are, if all parts float."""
        labels = self.extend(self.means.count - 1.0 * self.means.labels[:, None])[:, 0]
        if total(self.comm, np.sum(labels == 0)):
            return None
        return self.means.count - labels.astype(int), self.means.count

    @cached_property
    def _local_mass(self) -> tuple[sparse.csr_array, Halo]:
        return localised(self.comm, self.M)

    def _merge(self, values: np.ndarray) -> np.ndarray:
        """The sums over periodic partners of a vector or block."""
        return values if self._merging is None else self._merging.transpose(values)

    def _floating_parts(self, every: Parts, M: sparse.csr_array, held: np.ndarray) -> Anchors:
        parts, count = every.labels, every.count
        floats = total(self.comm, np.bincount(parts[held], minlength=count)) == 0
        labels = np.where(floats, np.cumsum(floats) - 1, floats.sum())[parts].astype(np.int64)
        masses = M.sum(axis=1)
        volumes = total(self.comm, np.bincount(parts, masses, count).astype(float))
        weights = np.where(floats[parts], masses / volumes[parts], 0)
        return Anchors(self.comm, int(floats.sum()), labels[self._free], weights[self._free])

    def _without_fixed_nodes(self, *matrices: sparse.csr_array) -> list[sparse.csr_array]:
        local, halo = localised(self.comm, matrices[0])
        numbers = first_row(self.comm, int(self._free.sum())) + np.cumsum(self._free) - 1
        columns = halo.extended(np.where(self._free, numbers, -1))[local.indices]
        keep = (columns >= 0) & np.repeat(self._free, np.diff(local.indptr))
        pointers = np.r_[0, np.cumsum(keep)][local.indptr[np.r_[self._free, True]]]
        pattern = columns[keep].astype(local.indices.dtype), pointers.astype(local.indptr.dtype)
        shape = len(pointers) - 1, self.size
        return [sparse.csr_array((matrix.data[keep], *pattern), shape) for matrix in matrices]
