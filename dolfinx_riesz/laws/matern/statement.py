"""Say when a Matérn field does not have the deviation and correlation that were stated."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_riesz._runtime.collective import total
from dolfinx_riesz.laws.matern.increments import Increments
from dolfinx_riesz.laws.matern.probes import NEAR, Measured, Probes
from dolfinx_riesz.models.correlations import matern_correlation

_TOLERATED = 0.15
_GOOD_PART = 0.2  # of the domain
_ROUNDOFF = 1e-11  # of a correlation
_FEW_CELLS = 6  # to the range
_TOLERATED_VARIOGRAM = 0.3  # for increments, and beside reflecting walls
# An ordinary unstructured mesh has one such edge in up to 40% of its cells, but none that is off by
# a factor of 2. These are the shares of cells with either that draw a warning.
_MOST_CELLS, _SOME_CELLS = 0.6, 0.1

KEEP_MORE_MODES = "The modes are truncated: keep more of them, or use CIM()."


class Setting(NamedTuple):
    """What decides the remedy."""

    nu: float
    dimension: int
    walls: str | None
    truncated: bool  #: Whether `Spectral` drops modes.
    neumann_by_omission: bool = False  #: Whether `bcs` names some walls and leaves others Neumann.
    robin: bool = False  #: Whether `bcs` has a Robin condition.
    pinned: bool = False  #: Whether it has a Dirichlet condition.
    periodic: bool = False
    stationary: bool = True  #: Whether the range and grain are constant.
    dropped: float = 0.0  #: About the share of the variance that lies in the modes left out.
    embedded: bool = False  #: Whether the mesh is a curve or a surface, which may bend.


def unresolved(comm: MPI.Comm, sizes: np.ndarray) -> str | None:
    """A warning if any cell is wider than the range. `sizes` are in ranges. Collective."""
    if (largest := float(total(comm, sizes.max(initial=0), MPI.MAX))) <= 1 + 1e-9:
        return None
    return (
        f"correlation_range is below the mesh size: along the grain's axes, cells are up to "
        f"{largest:.3g} ranges wide. The field is unresolved there and its statistics are "
        "wrong. Refine the mesh to 8 cells a range."
    )


def misstated(probes: Probes, found: Measured, setting: Setting) -> str | None:
    """A warning if the probes show the statistics to be off over a good part of the domain."""
    stated = _stated(setting.nu, found.lag)
    with np.errstate(all="ignore"):
        variogram = (1 - found.correlation) / (1 - stated)
    # A Dirichlet condition is meant to lower the deviation: at most as if by a mirror image on each
    # side. Within its boundary layer no correlation is stated.
    images = 2 * setting.dimension * _stated(setting.nu, 2 * np.minimum(probes.pin, 100))
    too_low = found.deviation < np.sqrt(np.maximum(1 - images, 0)) - _TOLERATED
    if setting.pinned:  # That allowance must not hide what the dropped modes would add.
        too_low |= found.deviation < (1 - _TOLERATED) * np.hypot(
            found.deviation, setting.dropped**0.5
        )
    deviates = too_low | (found.deviation > 1 + _TOLERATED)
    judged = (stated < 1 - _ROUNDOFF) & (probes.pin >= NEAR)
    excess = np.where(judged, np.abs(variogram - 1), 0) / _TOLERATED
    if setting.walls == "reflecting":  # The variance is restored, and walls bend the correlation.
        # They only add variance, so a lack of it shows that the mesh or the modes bend it too.
        excess *= (too_low & (not setting.robin)) | (probes.wall > NEAR + found.lag)
        deviates = np.zeros_like(deviates)
    differs = excess > 1
    # One probe beside a wall that the user holds is no news.
    widespread = deviates.sum() > setting.robin and probes.share @ deviates >= _GOOD_PART
    findings = []
    if widespread or (setting.neumann_by_omission and deviates.any()):
        findings.append(f"the standard deviation is {_span(found.deviation[deviates])} of sigma")
    # Each pair has one direction, and beside any wall some directions are a little off.
    widespread = differs.sum() > 1 and probes.share @ differs > 2 * _GOOD_PART
    if widespread or probes.share @ (excess > 2) > _GOOD_PART:
        i = np.flatnonzero(differs)[np.argsort(variogram[differs])[differs.sum() // 2]]
        figure = f"correlation is {found.correlation[i]:.2f}, not {stated[i]:.2f}"
        if stated[i] > 0.8:
            figure = f"variogram is {100 * variogram[i]:.3g}% of the stated one"
        findings.append(f"at a distance of {found.lag[i]:.2g} ranges the {figure}")
    if not findings:
        return None
    off = deviates | differs
    return (
        f"This Matérn field misses its stated statistics at {off.sum()} of {len(off)} points "
        f"across it: {', and '.join(findings)}. {' '.join(_remedies(probes, found, off, setting))}"
    )


def lowered_by_reflection(
    comm: MPI.Comm, probes: Probes, rings: list[tuple[np.ndarray, np.ndarray]], setting: Setting
) -> str | None:
    """A warning if reflecting walls lower the variogram over most of the domain. Collective.

    `rings` is from `variograms_round`. Pairs whose variogram is raised, as by land between them,
    are left out: that is what such walls are for. A Dirichlet wall, too, only raises it.
    """
    rows = []
    for lags, variogram in rings:
        stated = 1 - _stated(setting.nu, lags)
        ratios = np.maximum(variogram[stated > _ROUNDOFF], 0) / stated[stated > _ROUNDOFF]
        low = ratios[ratios < 1 - _TOLERATED_VARIOGRAM]
        rows.append((np.sum(ratios < 1 + _TOLERATED_VARIOGRAM), len(low), low.sum()))
    pairs, low, sums = total(comm, np.array(rows, float)).T
    off = (low > pairs / 2) & (probes.wall < NEAR)
    if probes.share @ off <= 0.5:
        return None
    remedy = KEEP_MORE_MODES if setting.truncated else "That is meant if they are real barriers."
    if setting.stationary and not (setting.robin or setting.pinned or setting.periodic):
        remedy += " FreeSpaceField gives the law of free space."
    return (
        f"This Matérn field misses its stated statistics at {off.sum()} of {len(off)} points "
        f"across it: at short lags, reflecting walls lower the variogram, which is "
        f"{_span(sums[off] / low[off])} of the stated one. {remedy}"
    )


def misstated_increments(measured: list[Increments]) -> str | None:
    """A sentence for a warning if the increments are off in a good number of cells."""
    for ratios, order, finest in measured:
        off = np.abs(ratios - 1) > _TOLERATED_VARIOGRAM
        share, far_off = off.any(axis=1).mean(), (ratios < 0.5) | (ratios > 2)
        # Even on a regular mesh, second differences can be 45% too large.
        if (order == 1 and share >= _MOST_CELLS) or far_off.any(axis=1).mean() >= _SOME_CELLS:
            what = "increments" if order == 1 else "second differences"
            return (
                f"This Matérn field misses its stated {what} in {share:.0%} of "
                f"{'the finest' if finest else 'its'} cells: along some of their edges the "
                f"variance is {_span(ratios[off])} times the right one."
            )
    return None


def _stated(nu: float, lags: np.ndarray) -> np.ndarray:
    """The correlation at lags in ranges."""
    return matern_correlation(nu, math.sqrt(8 * nu) * lags)


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{x:.2f}" for x in (values.min(), values.max())))


def _remedies(probes: Probes, found: Measured, off: np.ndarray, setting: Setting) -> list[str]:
    remedies, size = [], np.median(probes.size[off])
    can_open = setting.stationary and not (setting.robin or setting.pinned or setting.periodic)
    opening = restore = ""
    if can_open and setting.walls != "open":
        opening = 'FreeSpaceField or walls="open" gives the law of free space'
    if setting.walls != "reflecting" and not setting.pinned:  # which that would undo
        restore = "normalized(sigma, pointwise=True) mends the deviation alone"
    raised = found.deviation[off] > 1 + _TOLERATED  # which no coarse mesh explains
    missed = min(math.sqrt(8 * setting.nu) * size / math.pi, 1) ** (2 * setting.nu)
    if setting.truncated:
        remedies.append(KEEP_MORE_MODES)
    if (size > 1 / _FEW_CELLS or missed > _TOLERATED) and not raised.all():
        ways = filter(None, ["refine it or align it with the grain", opening, restore])
        remedies.append(f"The mesh has {1 / size:.2g} cells to the range: {'; '.join(ways)}.")
    if setting.walls != "reflecting" and np.any(probes.wall[off] < NEAR):
        if setting.neumann_by_omission:
            remedies.append('The walls that bcs leaves are Neumann: add walls="robin".')
        else:
            ways = filter(None, [opening, 'walls="reflecting" restores sigma beside them'])
            remedies.append(f"The walls are within reach: {'; '.join(ways)}.")
    if setting.periodic and (not remedies or (raised.any() and not setting.neumann_by_omission)):
        ways = filter(None, ["make it two ranges or more", restore])
        remedies.append(f"The period may be short beside the range: {'; '.join(ways)}.")
    lowered = found.correlation[off] < _stated(setting.nu, found.lag[off])
    if setting.embedded and lowered.all() and not remedies:
        remedies.append(
            "That distance is a straight line, and this field measures distance along the mesh. "
            "If the mesh bends, the difference may be meant."
        )
        remedies += [f"{opening}."] if opening else []
    cause = "The domain is small beside the range, or the range changes quickly"
    ways = filter(None, ["shorten or smooth the range", opening, restore])
    return remedies or [f"{cause}: {'; '.join(ways)}."]
