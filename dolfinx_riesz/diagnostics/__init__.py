"""Measure and draw fields on partitioned meshes."""

from dolfinx_riesz.diagnostics.estimate import Estimate
from dolfinx_riesz.diagnostics.hurst import estimate_hurst
from dolfinx_riesz.diagnostics.plotting import plot
from dolfinx_riesz.diagnostics.spectra import Periodogram, periodogram
from dolfinx_riesz.diagnostics.variograms import Variogram, scattered_variogram, variogram

__all__ = [
    "Estimate",
    "Periodogram",
    "Variogram",
    "estimate_hurst",
    "periodogram",
    "plot",
    "scattered_variogram",
    "variogram",
]
