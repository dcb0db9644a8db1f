"""Power-law and related Gaussian random fields on FEniCSx meshes."""

from dolfinx_riesz import _stack  # noqa: F401
from dolfinx_riesz._version import __version__
from dolfinx_riesz.discretization.noise import WhiteNoise
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.fields.base import Field
from dolfinx_riesz.fields.kernel import KernelField
from dolfinx_riesz.methods.kernel.geodesics import geodesic_distance, shortest_path

__all__ = [
    "ConvergenceError",
    "Field",
    "KernelField",
    "WhiteNoise",
    "__version__",
    "geodesic_distance",
    "shortest_path",
]
