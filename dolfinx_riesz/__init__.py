"""Power-law and related Gaussian random fields on FEniCSx meshes."""

from dolfinx_riesz import _stack  # noqa: F401
from dolfinx_riesz._version import __version__
from dolfinx_riesz.discretization.noise import WhiteNoise
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.fields.base import Field

__all__ = [
    "ConvergenceError",
    "Field",
    "WhiteNoise",
    "__version__",
]
