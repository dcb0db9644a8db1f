"""Covariance models for `FreeSpaceField`. `model(r)` is the correlation at the distance r."""

from dolfinx_riesz.models.families import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable

__all__ = ["Brownian", "Cauchy", "Gaussian", "Matern", "PowerLaw", "Stable"]
