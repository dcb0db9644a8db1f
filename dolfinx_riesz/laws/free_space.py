"""The field of free space with a stated covariance, drawn at a space's own points."""

import math
from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_riesz._runtime.collective import collective, extremes, require_same, total, warn
from dolfinx_riesz._runtime.events import logged
from dolfinx_riesz._runtime.failure import guarded
from dolfinx_riesz.discretization.coefficients import Coefficient
from dolfinx_riesz.discretization.diffusion import as_diffusion, constant_tensor
from dolfinx_riesz.discretization.profiles import Profile, as_profile
from dolfinx_riesz.fields.construction import Construction
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.fields.output import Output
from dolfinx_riesz.fields.random_function import Affine, Nodal, Stated
from dolfinx_riesz.geometry.cells import cell_nodes, coordinate_element, volume_factors
from dolfinx_riesz.geometry.points import as_point
from dolfinx_riesz.kriging.point_law import ClosedForm
from dolfinx_riesz.laws.free_space_parameters import FreeSpaceParametrization
from dolfinx_riesz.laws.parameters import fitted_by
from dolfinx_riesz.maps.octaves import OctaveMap
from dolfinx_riesz.methods.octaves.depth import choose_depths
from dolfinx_riesz.methods.octaves.filters import design_filters
from dolfinx_riesz.methods.octaves.points import Points, locate_points
from dolfinx_riesz.models.families import Brownian, CovarianceModel
from dolfinx_riesz.models.mixtures import Mixture, mixture
from dolfinx_riesz.models.relaxation import refuse_in_space

# The lags, in the model's own length, between which the octaves and double precision suffice.
_SHORTEST_LAG, _LONGEST_LAG = 1e-13, 1e15
# A warning is due where averages have at least this many times their variance.
_UNRESOLVED = 2


@fitted_by(FreeSpaceParametrization)
class FreeSpaceField(Field):
    """X = mean + sigma · Y, where Y has a stated covariance and knows no walls.

    The covariance of Y is `model(r)`, with r² = (x - y)·D⁻¹(x - y). On a surface or a curve r is
    measured straight through space. At the points of V the variance is right to 0.5%. The variogram
    of any two is right to 10%, and to 5% beyond twice the distance from each to its neighbours.
    The variance of a `Brownian` field is a variogram from the origin, and has those bounds.

    A seed is one function of position. Every mesh, space and number of ranks sees the same
    realisation, apart from the scales below its own spacing, and it changes continuously with the
    model's parameters and with D. Between the points of V, as in `on`, values are interpolated,
    which smooths a rough field. So build the field in the space in which your form uses it.

    Construction is collective, and numbers must agree on all ranks. Sampling sends no messages.

    Args:
        V: A Lagrange, DG or quadrature space. The components of a blocked space are independent.
        model: One of `dr.models`, such as `Matern(nu, correlation_range)`.
        sigma: The standard deviation, or one for each component. A number, a Function, a UFL
            expression or a callable of x.
        mean: The expected value. It may vary likewise.
        diffusion: D, a constant: a positive number or a symmetric positive definite tensor. It
            stretches the correlation and leaves the variance alone. See `anisotropy`.
        origin: A `Brownian` field is measured from it, and so equals its mean at a point of V
            that lies there. A change of D stretches any sample about it. By default (0, 0, 0).
    """

    @guarded
    def __init__(
        self,
        V: fem.FunctionSpace,
        model: CovarianceModel,
        *,
        sigma: Coefficient = 1.0,
        mean: Coefficient = 0.0,
        diffusion: Any = None,
        origin: Any = None,
    ) -> None:
        given = {"model": model, "sigma": sigma, "mean": mean}
        given |= {"diffusion": diffusion, "origin": origin}
        self._build(Construction("FreeSpaceField", Output(V, name="V"), given))

    def _build(self, construction: Construction) -> None:
        argument, step, output = construction.argument, construction.step, construction.output
        V, space, mesh, comm = output.V, output.space, output.V.mesh, output.V.mesh.comm
        model = argument("model", partial(_checked_model, comm))
        zero = argument("origin", partial(_origin, mesh))
        centre = argument("mean", lambda mean: as_profile(space, "mean", mean, V))
        deviation = argument("sigma", lambda sigma: Profile(space, "sigma", sigma, V, above=0))
        D = argument("diffusion", partial(_constant_diffusion, space))
        gdim, pinned = mesh.geometry.dim, construction.fact("pinned", isinstance(model, Brownian))
        frame, stretch = _frame(D)

        def locate() -> Points:
            return locate_points(comm, output.sites.x[:, :gdim], zero, frame, pinned)

        def design() -> OctaveMap:
            scales = mixture(model, stretch)
            if warning := _out_of_bounds(mesh, model, scales, points):
                warn(comm, warning)
            filters = design_filters(scales, normalize=not pinned)
            depths = choose_depths(filters, points.spacings, gdim)
            return OctaveMap(comm, filters, points, depths, pinned)

        with logged("Assemble"):
            points = step("points", ("origin", "diffusion", "pinned"), locate)
            source = step("source", ("points", "model"), design)
        law = ClosedForm(space, model, D, zero)
        function = Affine(Stated(Nodal(source, space, output.count), law), deviation, centre)
        super().__init__(function, output, construction.finish(), construction)


def _checked_model(comm: MPI.Comm, model: CovarianceModel) -> CovarianceModel:
    with collective(comm):
        _check_model(model)
    require_same(comm, model=model)
    return model


def _check_model(model: Any) -> None:
    refuse_in_space(model)
    if not isinstance(model, CovarianceModel):
        given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        several = " For a sum of models, combine a field of each." * isinstance(model, list | tuple)
        raise TypeError(
            "model must be one of dr.models with its parameters, such as "
            f"dr.models.Matern(nu=1.5, correlation_range=0.2), not {given}.{several}"
        )
    model.require_complete()


def _origin(mesh: Mesh, origin: Any) -> np.ndarray:
    """A user's origin, with the mesh's own number of coordinates. Collective."""
    require_same(mesh.comm, origin="None" if origin is None else "given")
    gdim = mesh.geometry.dim
    point = np.zeros(3) if origin is None else as_point(mesh, origin, "origin")[0]
    if point[gdim:].any():
        raise ValueError(f"origin lies outside the mesh's space. Give it {gdim} coordinates.")
    return point[:gdim].copy()


def _constant_diffusion(space: fem.FunctionSpace, diffusion: Any) -> np.ndarray:
    """A user's diffusion, as a matrix. Collective."""
    D = constant_tensor(space.mesh, as_diffusion(space, diffusion))
    if D is None:
        raise ValueError(
            "A FreeSpaceField is stationary, so diffusion must be the same everywhere. For a grain "
            "that varies use MaternField, or join fields with piecewise."
        )
    return D


def _frame(D: np.ndarray) -> tuple[np.ndarray | None, float]:
    """D^(-1/2) = frame / stretch, where det(frame) = 1; None is the identity."""
    if np.array_equal(D, D[0, 0] * np.eye(len(D))):
        return None, math.sqrt(D[0, 0])
    values, vectors = np.linalg.eigh(D)
    stretch = math.exp(np.log(values).mean() / 2)
    return vectors * (stretch / np.sqrt(values)) @ vectors.T, stretch


def _out_of_bounds(
    mesh: Mesh, model: CovarianceModel, scales: Mixture, points: Points
) -> str | None:
    """A warning, if the model's lengths are out of all proportion to the mesh. Collective."""
    comm, d = mesh.comm, mesh.topology.dim
    lowest, highest = extremes(comm, points.y)
    shortest = extremes(comm, points.spacings)[0] / scales.length
    longest = np.linalg.norm(highest - lowest) / scales.length
    if shortest < _SHORTEST_LAG or longest > _LONGEST_LAG:
        return (
            f"The points lie from {shortest:.2g} to {longest:.2g} times the length of {model} "
            f"apart, but its variogram is right only from {_SHORTEST_LAG:g} to {_LONGEST_LAG:g} "
            "times. Check the units of the mesh and of the model."
        )
    # An average over many points has the variance of the integral of the correlation, or at least
    # that of the volume that one point stands for.
    integral = scales.weights @ (math.sqrt(math.pi) * 2.0**scales.log_lengths) ** d
    if _volume_of_a_point(mesh, len(points.y)) > _UNRESOLVED * integral:
        return (
            f"The points of V are too far apart for {model}, so the field is nearly white on this "
            f"mesh. Its values have the right law, but their averages have over {_UNRESOLVED} "
            "times the model's variance. Refine the mesh, and check the units."
        )
    return None


def _volume_of_a_point(mesh: Mesh, count: int) -> float:
    """Its mean over the domain, if this rank has `count` points. Collective."""
    cell = coordinate_element(mesh).cell_type
    centre = basix.geometry(cell).mean(axis=0, keepdims=True)
    volumes = basix.cell.volume(cell) * volume_factors(mesh, cell_nodes(mesh), centre)[:, 0]
    whole, squares, cells, points = total(
        mesh.comm, [volumes.sum(), volumes @ volumes, len(volumes), count]
    )
    return float(squares / whole * cells / points) if points > 1 else 0.0
