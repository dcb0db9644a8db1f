"""Measure how good the cycle is, at several shifts, each in a column of one block."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.buffers import work_array
from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.solvers.multigrid import kernels

#: Sets its second block to an operator's image of its first.
type BlockAction = Callable[[np.ndarray, np.ndarray], None]

# A load with the covariance of A's diagonal gives every mode an energy of about 1 or more, however
# faint its region. Once conjugate gradients have cut the total to this, they have seen them all.
_CONVERGED_ENERGY = 1e-5
_MOST_STEPS = 250
# Ritz values lie inside the spectrum.
_MARGINS = 0.9, 1.01


class Interval(NamedTuple):
    """For each column, bounds on the spectrum of B A."""

    lowest: np.ndarray
    highest: np.ndarray


def measure(comm: MPI.Comm, A: BlockAction, B: BlockAction, r: np.ndarray) -> Interval | None:
    """By conjugate gradients on each column of `r`, which is used up. None if they stall.

    Collective. `r` has about the covariance of A's diagonal.

    A KSP would take the block for one vector, and give one interval for all shifts.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    width = r.shape[1]
    p, z = work_array(*r.shape), work_array(*r.shape)
    B(r, p)
    energy = total(comm, kernels.dots(r, p))
    active = np.ones(width, bool)
    alphas, betas, counts = list[np.ndarray](), list[np.ndarray](), np.zeros(width, int)
    while active.any():
        A(p, z)
        curvature = total(comm, kernels.dots(p, z))
        if len(alphas) == _MOST_STEPS or not np.all((curvature > 0) & (energy > 0), where=active):
            return None
        alphas.append(np.divide(energy, curvature, out=np.zeros(width), where=active))
        kernels.add_columns(tuple(-alphas[-1]), z, r, r)
        B(r, z)
        energy, before = total(comm, kernels.dots(r, z)), energy
        betas.append(np.divide(energy, before, out=np.zeros(width), where=active))
        kernels.add_columns(tuple(betas[-1]), p, z, p)
        counts += active
        active &= ~(np.abs(energy) <= _CONVERGED_ENERGY)

    ends = np.empty((width, 2))
    for column, count in enumerate(counts):
        alpha, beta = np.array(alphas)[:count, column], np.array(betas)[: count - 1, column]
        diagonal = 1 / alpha + np.r_[0, beta / alpha[:-1]]
        ends[column] = eigvalsh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])[[0, -1]]
    # The nearer to exact the cycle is, the less room there is for a Ritz value to be wrong.
    lowest = np.minimum(ends[:, 0], 1)
    lowest = np.maximum(_MARGINS[0] * lowest, 1.5 * lowest - 0.5 - 1e-3)
    highest = 1e-3 + np.where(ends[:, 1] > 1.001, _MARGINS[1] * ends[:, 1], 1)
    return Interval(lowest, highest)
