"""Turn the white-noise load of a fine space into that of a coarser one, on any partitions."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_riesz._runtime.collective import total, warn
from dolfinx_riesz.discretization.box import Box, PaddedGrid, box_space
from dolfinx_riesz.discretization.noise import ScalarNoise
from dolfinx_riesz.discretization.sites import SpaceSites
from dolfinx_riesz.discretization.sparse_map import SparseMap

#: From a block of fine loads, the draws and their stream, to the coarse loads. Collective.
type Restriction = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
#: What a white noise is tested against.
type Basis = fem.FunctionSpace | Box

_MASS_STEPS = 80  # Each gains at least a factor 0.68.
# Of the padding's depth. Two boxes that differ by less are as good as aligned, however fine.
_NEGLIGIBLE_SHIFT = 0.05
_ANY_MESHES = "FreeSpaceField couples levels on any meshes."


def restriction(coarse: Basis, fine: Basis) -> Restriction | None:
    """The step between two levels, or None if they are neither nested nor both boxes. Collective.

    A coarse basis function is a sum of fine ones, and its load is the same sum of theirs.

    Raises:
        ValueError: If two boxes have different axes.
    """
    if isinstance(coarse, Box) and isinstance(fine, Box):
        _check_alignment(fine.comm, coarse.grid, fine.grid)
        return _between_boxes(coarse, fine)
    if isinstance(coarse, Box) or isinstance(fine, Box):
        return None
    comm, P = coarse.mesh.comm, SpaceSites(fine).interpolation(coarse)
    # The restricted load has the coarse law exactly if Pᵀ M_fine P = M_coarse.
    v = np.random.default_rng(comm.rank).standard_normal((P.columns, 1))
    expected = SpaceSites(coarse).mass().apply(v)
    found = P.transpose(SpaceSites(fine).mass().apply(P.apply(v)))
    error, size = total(comm, [np.sum((found - expected) ** 2), np.sum(expected**2)])
    return (lambda loads, *_: P.transpose(loads)) if error <= 1e-12 * size else None


def _check_alignment(comm: MPI.Comm, coarse: PaddedGrid, fine: PaddedGrid) -> None:
    """Boxes share their noise line by line, so a point must have the same place in both."""
    x = fine.corners
    depth = np.min(coarse.corners @ coarse.frame - [line[0] for line in coarse.lines])
    tolerated = max(coarse.h.max(), _NEGLIGIBLE_SHIFT * depth)
    if coarse.frame.shape != fine.frame.shape or (
        np.abs((x - x.mean(axis=0)) @ (coarse.frame - fine.frame)).max() > tolerated / 2
    ):
        raise ValueError(
            'Two levels with walls="open" have boxes with different axes, so they cannot share '
            "their noise. A box follows the diffusion, or the body if that saves nodes on its "
            f"mesh. {_ANY_MESHES}"
        )
    lengths = np.array([np.ptp(line) for line in coarse.lines])
    shift = np.abs((coarse.relative(x) - fine.relative(x)) * lengths).max()
    if shift > 1.01 * tolerated:  # A padding of one cell may differ by all of it.
        warn(
            comm,
            'Two levels with walls="open" see their shared noise up to '
            f"{shift / coarse.h.max():.2g} coarse cells apart, so they are weakly coupled. Give "
            f"them one domain, range and diffusion. {_ANY_MESHES}",
        )


def _between_boxes(coarse: Box, fine: Box) -> Restriction:
    """Both are nested in the grid of all their lines, whose noise is drawn given the fine load.

    The boxes' ends may differ a little, so the coarse one is first stretched onto the fine one.
    """
    pairs = list(zip(coarse.grid.lines, fine.grid.lines, strict=True))
    stretch = np.array([np.ptp(a) / np.ptp(b) for a, b in pairs])
    origins = np.array([[a[0], b[0]] for a, b in pairs]).T
    lines = [_union(b, b[0] + (a - a[0]) / s) for (a, b), s in zip(pairs, stretch, strict=True)]
    grid = fine.grid._replace(lines=lines)
    space = box_space(fine.comm, grid)
    both, noise = Box(space, grid), ScalarNoise(space)
    y, mass = both.nodes(), both.mass()
    P_coarse = coarse.interpolation(origins[0] + (y - origins[1]) * stretch)
    P_fine, fine_mass = fine.interpolation(y), fine.mass()

    def restrict(loads: np.ndarray, draws: np.ndarray, stream: int) -> np.ndarray:
        free = noise.loads(draws, stream)
        misfit = _solve_mass(fine_mass, loads - P_fine.transpose(free), len(lines))
        return np.sqrt(stretch.prod()) * P_coarse.transpose(free + mass.apply(P_fine.apply(misfit)))

    return restrict


def _union(lines: np.ndarray, others: np.ndarray) -> np.ndarray:
    places = np.interp(others, lines, np.arange(len(lines)))
    return np.sort(np.r_[lines, others[np.abs(places - places.round()) > 1e-6]])


def _solve_mass(M: SparseMap, b: np.ndarray, d: int) -> np.ndarray:
    """Chebyshev iteration. Over its diagonal, a box's M has its spectrum in [2^-d, 1.5^d]."""
    diagonal = M.matrix.diagonal(M.starts[M.comm.rank])[:, None]
    centre, radius = (1.5**d + 0.5**d) / 2, (1.5**d - 0.5**d) / 2
    x, step, rho = np.zeros(b.shape), b / diagonal / centre, radius / centre
    for _ in range(_MASS_STEPS):
        x += step
        rho, before = 1 / (2 * centre / radius - rho), rho
        step = rho * (before * step + 2 / radius * (b - M.apply(x)) / diagonal)
    return x
