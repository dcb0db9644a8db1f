"""The averaged periodogram on a box, its radial average and its slope."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dolfinx_riesz._runtime import checks
from dolfinx_riesz._runtime.arrays import as_array
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.diagnostics.estimate import Estimate
from dolfinx_riesz.diagnostics.grid import Grid
from dolfinx_riesz.diagnostics.inputs import OneOrMoreFunctions, SampleReader
from dolfinx_riesz.geometry.points import format_point

# Longer waves than this many to the box are biased by the window and by the boundary.
_FEWEST_WAVES = 3
# On shorter waves than this the error of the elements is no longer quadratic in the frequency.
_NODES_PER_WAVE = 3.5
# On smaller boxes the resolved band is too narrow for a slope within 0.1.
_FEWEST_CELLS = 32
# The Hann window ties neighbouring frequencies: along each axis, this many count as one.
_WINDOW_REDUNDANCY = 35 / 18
# Frequencies on the edge of a band or ring must not fall in or out by rounding.
_EDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Periodogram:
    """An estimate of the power spectral density. No method communicates.

    Attributes:
        frequencies: For each axis its ascending frequencies ξ, in cycles per unit length.
        power: The density on their grid, scaled so that its integral over ξ is the variance. A
            Riesz field has `scale² (2π|ξ|)^-(2H + d)`. It is NaN at ξ = 0.
        resolved: The lowest and highest |ξ| that both the box and the mesh resolve.
        count: The number of samples in the average.
    """

    frequencies: tuple[np.ndarray, ...]
    power: np.ndarray
    resolved: tuple[float, float]
    count: int

    def radial(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean |ξ| and the mean power in each whole ring around ξ = 0."""
        step = max(axis[1] - axis[0] for axis in self.frequencies)
        rings = min(-axis[0] for axis in self.frequencies) / step
        radius = self._radius()
        ring = np.floor(radius / step + 0.5 + _EDGE).astype(int)
        keep = (ring > 0) & (ring <= rings + _EDGE)
        ring, size = ring[keep] - 1, np.bincount(ring[keep] - 1)
        return np.bincount(ring, radius[keep]) / size, np.bincount(ring, self.power[keep]) / size

    def slope(self, band: tuple[float, float] | None = None) -> Estimate:
        """The exponent of the power law: -(2H + d) for a Riesz field.

        The fit is `log power = a + slope log|ξ| + b |ξ|²`. Its last term takes up the error of the
        finite elements, which would bend a straight line. The window's bias is divided out.

        Args:
            band: The lowest and highest |ξ| to fit. By default `resolved`.
        """
        from scipy.special import polygamma

        if band is not None and as_array("band", band).shape != (2,):
            raise ValueError(f"band must be a pair (lowest, highest) of frequencies, got {band!r}.")
        low, high = self.resolved if band is None else band
        low, high = checks.real("band[0]", low, above=0), checks.real("band[1]", high, above=0)
        radius = self._radius() / high
        inside = (radius >= low / high * (1 - _EDGE)) & (radius <= 1 + _EDGE)
        radius, power = radius[inside], self.power[inside]
        if len(radius) < 8 or radius.max() < 1.5 * radius.min():
            remedy = f"Use a box of at least {_FEWEST_CELLS} cells a side"
            raise ValueError(
                f"The frequencies from {low:.3g} to {high:.3g} are too few to fit a slope. "
                f"{remedy if band is None else 'Widen the band'}."
            )
        if not power.all():
            raise ValueError("The samples have no power in the band. Pass ones that vary.")
        terms = np.column_stack([np.ones_like(radius), np.log(radius), radius**2])
        weights = np.linalg.pinv(terms)[1]
        logs = np.log(power)
        for _ in range(3):  # The bias is small, so the slope that it depends on settles quickly.
            logs = np.log(power / self._window_bias(weights @ logs, inside))
        # A mean of `count` exponential variables has this variance of its logarithm. ξ and -ξ hold
        # the same power, so they count as one.
        variance = polygamma(1, self.count) * 2 * _WINDOW_REDUNDANCY**self.power.ndim
        return Estimate(float(weights @ logs), float(np.sqrt(variance * weights @ weights)))

    def _window_bias(self, slope: float, inside: np.ndarray) -> np.ndarray:
        """The factor by which the window raises a power law, to second order.

        It spreads the gradient's spectrum `|ξ|^g` with a variance of a third of a step squared.
        """
        g = slope + 2
        xi = np.transpose(
            [axis[i] for axis, i in zip(self.frequencies, inside.nonzero(), strict=True)]
        )
        variances = np.array([(axis[1] - axis[0]) ** 2 / 3 for axis in self.frequencies])
        square = np.sum(xi**2, axis=1, keepdims=True)
        curvatures = g * (1 + (g - 2) * xi**2 / square) / square
        return np.exp(np.clip(curvatures @ variances / 2, -1, 1))

    def _radius(self) -> np.ndarray:
        return np.sqrt(reduce(np.add.outer, [axis**2 for axis in self.frequencies]))


@guarded
def periodogram(samples: OneOrMoreFunctions, *, box: Any = None) -> Periodogram:
    """The periodogram of samples on a box in 1D, 2D or 3D, averaged over them.

    A field is not periodic, and spectral leakage from its strong long waves would bias all other
    frequencies. So the transform is taken of its differences, under a Hann window, and the
    differencing is then divided out.

    Collective. Every rank holds one sample on a grid as fine as the mesh, and gets the result.

    Args:
        samples: A scalar Function, or an iterable of them in one space.
        box: Two corners (lower, upper) of a box inside the mesh, equal on all ranks. By default
            the mesh's bounding box.
    """
    reader = SampleReader(samples)
    grid = Grid(reader.space, box)
    if len(outside := np.flatnonzero(~grid.location.found)):
        point = format_point(reader.space.mesh, grid.points(outside[:1])[0])
        raise ValueError(
            f"The box is not inside the mesh, which lacks the point {point}. Pass "
            "box=(lower, upper) with the corners of a box that is."
        )
    steps = np.array(grid.shape) - 1
    if steps.min() < _NODES_PER_WAVE:
        raise ValueError(
            f"The box has only {steps.min() + 1} nodes across. Enlarge it or refine the mesh."
        )
    power = sum(_gradient_power(x.reshape(grid.shape), grid) for x in reader.at(grid.location))
    axes = [np.fft.fftshift(np.fft.fftfreq(n, h)) for n, h in zip(steps, grid.spacing, strict=True)]
    gains = [
        (2 * np.sin(np.pi * xi * h) / h) ** 2 for xi, h in zip(axes, grid.spacing, strict=True)
    ]
    gain = reduce(np.add.outer, gains)
    gain[gain == 0] = np.nan
    resolved = (
        float(_FEWEST_WAVES / min(steps * grid.spacing)),
        float(1 / (_NODES_PER_WAVE * grid.node_spacing.max())),
    )
    return Periodogram(tuple(axes), power / gain / reader.count, resolved, reader.count)


def _gradient_power(values: np.ndarray, grid: Grid) -> np.ndarray:
    """The sum of the windowed periodograms of the difference quotients along each axis."""
    steps = [n - 1 for n in values.shape]
    power = np.zeros(steps)
    for axis, h in enumerate(grid.spacing):
        quotient = np.diff(values, axis=axis)[tuple(map(slice, steps))] / h
        places = [(np.arange(n) + 0.5 * (i == axis)) / n for i, n in enumerate(steps)]
        window = reduce(np.multiply.outer, [np.sin(np.pi * t) ** 2 for t in places])
        power += np.abs(np.fft.fftn(window * quotient)) ** 2 / np.sum(window**2)
    return np.fft.fftshift(power) * np.prod(grid.spacing)
