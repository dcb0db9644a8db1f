"""Measure and draw fields on partitioned meshes."""

from dolfinx_riesz.diagnostics.plotting import plot

__all__ = ["plot"]
