"""Covariance models for space and time. `model(r)` is the correlation at the distance r."""

from dolfinx_riesz.models.families import Brownian, Cauchy, Gaussian, Matern, PowerLaw, Stable
from dolfinx_riesz.models.relaxation import Relaxation

__all__ = ["Brownian", "Cauchy", "Gaussian", "Matern", "PowerLaw", "Relaxation", "Stable"]
