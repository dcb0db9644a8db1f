"""Power laws on simple domains: the classical models, and an exponent that varies in space."""

import numpy as np

import dolfinx_riesz as dr
from dolfinx_riesz import classical
from dolfinx_riesz.diagnostics import estimate_hurst, plot

from .common import Run, panels, unit_square


def three_kinds(run: Run) -> dict:
    """Three kinds of power law in 2D: two sheets and a surface."""
    n, exponents, hurst = 128 if run.quick else 256, (0.8, 0.3), 0.5
    shape, t = (n + 1, n + 1), np.linspace(0, 1, n + 1)
    x, y = np.meshgrid(t, t, indexing="ij")
    sector = x * np.cos(np.pi / 2 * y), x * np.sin(np.pi / 2 * y)
    sheet = classical.sheet(shape, exponents, seed=run.seed)
    polar = classical.polar_sheet(shape, exponents, seed=run.seed)
    surface = classical.fbs(shape, hurst, seed=run.seed)
    figure, axes = panels(3)
    pictures = {
        f"Sheet, H = {exponents} in (x, y)": (x, y, sheet),
        f"Sheet, H = {exponents} in (r, θ)": (*sector, polar),
        f"Surface, H = {hurst}": (x, y, surface),
    }
    for ax, (title, data) in zip(axes, pictures.items(), strict=True):
        figure.colorbar(ax.pcolormesh(*data, shading="gouraud"), ax=ax)
        ax.set(title=title, aspect="equal")
    run.save(figure)
    estimate = estimate_hurst(classical.to_function(unit_square(n), surface))
    return {"hurst": hurst, "estimate": estimate._asdict()}


def varying_hurst(run: Run) -> dict:
    """A kernel field that is rough on the left and smooth on the right."""

    def hurst(x: np.ndarray) -> np.ndarray:
        return 0.5 + np.arctan(10 * (x[0] - 0.5)) / (2 * np.pi)

    boxes = {"left": [(0, 0), (0.5, 1)], "right": [(0.5, 0), (1, 1)]}
    figure, ax = panels(1, size=(6, 5))
    with dr.KernelField(unit_square(56 if run.quick else 128), hurst) as field:
        plot(field.sample(run.seed), ax=ax, title="H = 0.5 + arctan(10 (x - 0.5)) / 2π")
        samples = list(field.samples(48, run.seed))
    run.save(figure)
    return {side: estimate_hurst(samples, box=box)._asdict() for side, box in boxes.items()}
