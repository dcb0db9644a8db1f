"""An interval that holds the spectrum on any rank count, and what roundoff does to it."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_riesz._runtime.collective import extremes, total
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz.discretization.pencil import Pencil

# The chance that Lanczos from a random start is off by a factor 2 after this many steps is below
# 1e-7 up to 1e9 unknowns, whatever the spectrum (Kuczyński and Woźniakowski, 1992).
_STEPS = 20
# A start nearly orthogonal to the lowest mode can fake convergence, about this rarely.
_CONVERGED = 1e-6
_MARGIN = 0.99
# Among nearly equal eigenvalues, a tenth of the roughest solve's error reaches the Ritz value.
_ACCURACY, _ROUGHEST = 1e-6, 1e-3
_ESTIMATE = 3e-2
# The ratio is rounded up to a power of this, so that roundoff cannot change the shifts.
_RATIO_STEP = 2**0.25
# A lower bound may be this many times too low. At the default tol that costs a third of a shift.
_SLACK, _SMOOTHING_STEPS = 2.0, 3
# A bound on the condition serves up to this, if roundoff times it is also far below tol.
_HARMLESS_CONDITION, _HARMLESS_SHARE = 1e6, 1e-3


@logged("Bounds")
def spectral_bounds(
    pencil: Pencil, solve: Callable[[np.ndarray, float], np.ndarray]
) -> tuple[float, float]:
    """A lower bound on the nonzero eigenvalues, and the ratio of an upper bound to it.

    Collective. `solve` applies L⁻¹ to a balanced load, to a given relative accuracy, and returns a
    function with zero means.
    """
    upper = pencil.upper_bound
    lowest = _screened_lowest(pencil, solve) or _lowest(pencil, solve)
    steps = math.ceil(math.log(upper / lowest, _RATIO_STEP))
    ratio = max(2.0, _RATIO_STEP**steps)
    return upper / ratio, ratio


@logged("Bounds")
def stiffness_condition(
    pencil: Pencil, solve: Callable[[np.ndarray, float], np.ndarray], ratio: float, tol: float
) -> float:
    """About the largest ψᵀ diag(L) ψ / ψᵀ L ψ, by two steps of inverse iteration. Collective.

    Rounding the entries of L changes an eigenvalue by that many rounding errors. It is judged node
    by node, so a small part counts as much as a large one. `solve` and `ratio` are those of
    `spectral_bounds`. The ratio bounds the condition, so a Matérn pencil may need no solve at all.
    """
    harmless = min(_HARMLESS_CONDITION, _HARMLESS_SHARE * tol / np.finfo(float).eps)
    if pencil.kappa2 and ratio <= harmless:
        return ratio
    diagonal = pencil.diagonal(pencil.L)[:, None]
    u = np.c_[np.ones(len(diagonal)), pencil.probe / np.sqrt(pencil.diagonal(pencil.M)[:, None])]
    for _ in range(2):
        u = solve(pencil.means.balance(diagonal * u), _ESTIMATE)
        growth = extremes(pencil.comm, np.abs(u))[1]
        u = u / np.where(growth > 0, growth, 1)
    return float(growth.max())


def _screened_lowest(
    pencil: Pencil, solve: Callable[[np.ndarray, float], np.ndarray]
) -> float | None:
    """The κ² of a Matérn pencil, if a Rayleigh quotient shows an eigenvalue close above it.

    None is close where walls hold a field whose range is long beside the domain.
    """
    if not pencil.kappa2:
        return None
    bound = pencil.kappa2 / pencil.unit

    def is_close(u: np.ndarray) -> bool:
        products = [np.vdot(u, pencil.apply_stiffness(u)), np.vdot(u, pencil.apply_mass(u))]
        energy, mass = total(pencil.comm, products)
        return pencil.comm.bcast(bool(energy <= _SLACK * bound * mass))

    # The constant is no mode where walls hold the field, but a few rough solves bring it nearer.
    u = np.ones((pencil.M.shape[0], 1))
    for _ in range(_SMOOTHING_STEPS):
        if is_close(u):
            return bound
        u = bound * solve(pencil.apply_mass(u), _ESTIMATE)
    return bound if is_close(u) else None


@logged("Bounds")
def lowest_eigenvalue(pencil: Pencil, solve: Callable[[np.ndarray, float], np.ndarray]) -> float:
    """The lowest nonzero eigenvalue itself. Collective, with `solve` as in `spectral_bounds`.

    In a dense cluster, which the steps cannot resolve, it is high by about 1 / steps².
    """
    for values, gap in _lanczos(pencil, solve, 3 * _STEPS):
        lowest = 1 / values[-1]
        if gap <= _CONVERGED:
            break
    return pencil.comm.bcast(lowest)


def _lowest(pencil: Pencil, solve: Callable[[np.ndarray, float], np.ndarray]) -> float:
    for values, gap in _lanczos(pencil, solve, _STEPS):
        # Nearly equal eigenvalues, as a cube has, need not be told apart. The Lanczos polynomial
        # says what weight the start can have beyond the margin.
        discount = np.prod((values[-1] - values[:-1]) / (values[-1] / _MARGIN - values[:-1]))
        if pencil.comm.bcast(gap * discount) <= _CONVERGED:
            return pencil.comm.bcast(_MARGIN / values[-1])
    return pencil.comm.bcast(0.5 / values[-1])


def _lanczos(
    pencil: Pencil, solve: Callable[[np.ndarray, float], np.ndarray], steps: int
) -> Iterator[tuple[np.ndarray, float]]:
    """After each step on L⁻¹ M, the Ritz values and the relative residual of the largest.

    It is written out because the batched solver is not a PETSc object.
    """
    q = pencil.means.pin(pencil.probe / pencil.diagonal(pencil.M)[:, None])
    basis = np.empty((steps, len(q)))
    tridiagonal = np.zeros((steps + 1, steps + 1))
    load = pencil.apply_mass(q)
    norm = math.sqrt(total(pencil.comm, np.vdot(q, load)))
    gap = 1.0
    for k in range(steps):
        basis[k] = q[:, 0] / norm
        # A late step has little weight in the lowest Ritz vector, so its solve may be rougher.
        q = solve(pencil.means.balance(load / norm), min(_ACCURACY / gap, _ROUGHEST))
        for _ in range(2):
            overlaps = total(pencil.comm, basis[: k + 1] @ pencil.apply_mass(q))
            q -= basis[: k + 1].T @ overlaps
            tridiagonal[k, k] += overlaps[k, 0]
        load = pencil.apply_mass(q)
        norm = tridiagonal[k + 1, k] = math.sqrt(abs(total(pencil.comm, np.vdot(q, load))))
        values, vectors = np.linalg.eigh(tridiagonal[: k + 1, : k + 1])
        gap = pencil.comm.bcast(norm * abs(vectors[k, -1]) / values[-1])
        yield values, gap
