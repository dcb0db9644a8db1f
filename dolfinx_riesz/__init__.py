"""Power-law and related Gaussian random fields on FEniCSx meshes."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from dolfinx_riesz._runtime import stack as _stack  # noqa: F401

# isort: split
from dolfinx_riesz import models
from dolfinx_riesz._runtime.progress import show_notices
from dolfinx_riesz._runtime.version import __version__
from dolfinx_riesz.discretization.boundary import Dirichlet, Periodic, Robin
from dolfinx_riesz.discretization.diffusion import anisotropy
from dolfinx_riesz.ensembles.statistics import Statistics
from dolfinx_riesz.errors import ConvergenceError
from dolfinx_riesz.fields.derived.levels import CoupledLevels
from dolfinx_riesz.fields.derived.sums import combine, piecewise
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.fields.karhunen_loeve.expansion import Expansion
from dolfinx_riesz.fields.observing.functionals import Functionals
from dolfinx_riesz.fields.white_noise import WhiteNoise
from dolfinx_riesz.inference.fitting import fit
from dolfinx_riesz.inference.result import Fit
from dolfinx_riesz.laws.free_space import FreeSpaceField
from dolfinx_riesz.laws.kernel import KernelField
from dolfinx_riesz.laws.matern.field import MaternField
from dolfinx_riesz.laws.riesz import RieszField
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.kernel.geodesics import geodesic_distance, shortest_path
from dolfinx_riesz.methods.spectral import Spectral
from dolfinx_riesz.processes.process import Path, Process
from dolfinx_riesz.transforms.lognormal import lognormal
from dolfinx_riesz.transforms.marginal import marginal
from dolfinx_riesz.transforms.phases import phases

__all__ = [
    "CIM",
    "ConvergenceError",
    "CoupledLevels",
    "Dirichlet",
    "Expansion",
    "Field",
    "Fit",
    "FreeSpaceField",
    "Functionals",
    "KernelField",
    "MaternField",
    "Path",
    "Periodic",
    "Process",
    "RieszField",
    "Robin",
    "Spectral",
    "Statistics",
    "WhiteNoise",
    "__version__",
    "anisotropy",
    "combine",
    "fit",
    "geodesic_distance",
    "lognormal",
    "marginal",
    "models",
    "phases",
    "piecewise",
    "shortest_path",
    "show_notices",
]


def __getattr__(name: str) -> _ModuleType:
    """Import `classical`, `diagnostics` and `io` on first use."""
    if name in ("classical", "diagnostics", "io"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
