"""Small cases that between them reach every kernel, with every signature, and the common forms.

To cover a new path, add a function to `PATHS` or a line to one of them. Each runs on any number of
ranks, which lets a test check that one rank compiles all that several need.
"""

from collections.abc import Callable, Iterator
from importlib.util import find_spec

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_riesz import models
from dolfinx_riesz.discretization.boundary import Dirichlet, Periodic, Robin
from dolfinx_riesz.discretization.diffusion import anisotropy
from dolfinx_riesz.discretization.matrices import assemble_rows, mass_form
from dolfinx_riesz.ensembles.statistics import Statistics
from dolfinx_riesz.fields.derived.levels import CoupledLevels
from dolfinx_riesz.fields.derived.sums import combine
from dolfinx_riesz.fields.field import Field
from dolfinx_riesz.fields.white_noise import WhiteNoise
from dolfinx_riesz.inference.fitting import fit
from dolfinx_riesz.laws.free_space import FreeSpaceField
from dolfinx_riesz.laws.kernel import KernelField
from dolfinx_riesz.laws.matern.field import MaternField
from dolfinx_riesz.laws.riesz import RieszField
from dolfinx_riesz.methods.cim import CIM
from dolfinx_riesz.methods.kernel.geodesics import geodesic_distance, shortest_path
from dolfinx_riesz.methods.spectral import Spectral
from dolfinx_riesz.solvers.multigrid.cycle import Cycle
from dolfinx_riesz.solvers.multigrid.hierarchy import coarsen
from dolfinx_riesz.solvers.multigrid.solver import WIDTHS
from dolfinx_riesz.transforms.lognormal import lognormal
from dolfinx_riesz.transforms.marginal import marginal
from dolfinx_riesz.transforms.phases import phases


def _space(comm: MPI.Comm, dimension: int, cells: int, degree: int = 1) -> fem.FunctionSpace:
    create = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    domain = create[dimension - 1](comm, *[cells] * dimension)
    return fem.functionspace(domain, ("Lagrange", degree))


def _spaces(comm: MPI.Comm) -> Iterator[fem.FunctionSpace]:
    """A line, a square and a cube."""
    return (_space(comm, dimension, cells) for dimension, cells in ((1, 20), (2, 12), (3, 5)))


def _data(V: fem.FunctionSpace, count: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    points = generator.uniform(0.05, 0.95, (count, V.mesh.geometry.dim))
    return points, np.sin(6 * points).sum(axis=1) + 0.3 * generator.standard_normal(count)


def _draw(field: Field) -> None:
    """One sample, a few, and more than a block."""
    field.sample(seed=0)
    for count in (3, 20):
        list(field.samples(count, seed=0))


def _use(field: Field) -> None:
    """What every field can do. It is destroyed afterwards."""
    V = field.function_space
    points, values = _data(V, 6)
    with field:
        _draw(field)
        for element in (("DG", 0), ("DG", 1)):
            field.sample(seed=0, out=fem.Function(fem.functionspace(V.mesh, element)))
        field.covariance(points[0])
        field.variance()
        field.variance(samples=20)
        with field.normalized(pointwise=True) as normalized:
            normalized.sample(seed=0)
        with field.condition(points, values, noise=0.1) as posterior:
            _draw(posterior)
            posterior.variance()
            posterior.predict(points)
        field.log_likelihood(points, values, noise=0.1)
        _multiply(field)


def _multiply(field: Field) -> None:
    A, noise = field.noise_map(), field.noise(seed=0)
    image = A.createVecLeft()
    A.mult(noise, image)
    A.multTranspose(image, noise)
    for item in (A, noise, image):
        item.destroy()


def _riesz(comm: MPI.Comm) -> None:
    for V in _spaces(comm):
        _use(RieszField(V, 0.25))
        WhiteNoise(V).load(seed=0).destroy()
    V = _space(comm, 2, 12)
    for field in (
        RieszField(V, 1.5, bcs=[Dirichlet()]),
        RieszField(V, lambda x: 0.2 + 0.5 * x[0], bcs=[Robin(1.0)]),
        RieszField(V, 0.25, bcs=[Periodic((1, 0))], diffusion=anisotropy((2, 1))),
        RieszField(_space(comm, 2, 6, degree=2), 0.25, origin=(0.5, 0.5)),
        RieszField(fem.functionspace(V.mesh, ("Lagrange", 1, (2,))), 0.25),
    ):
        with field:
            _draw(field)
            field.variance()


def _large(comm: MPI.Comm) -> None:
    """Large meshes have another ordering, factors in single precision and solves for one load."""
    V = _space(comm, 2, 175)
    with RieszField(V, 0.25) as field:
        _draw(field)
        _multiply(field)
        field.variance()
        with field.condition(*_data(V, 300), noise=0.1) as posterior:
            posterior.sample(seed=0)
        with field.replace(hurst=0.9) as smoother:
            _draw(smoother)
            _multiply(smoother)


def _matern(comm: MPI.Comm) -> None:
    for V in _spaces(comm):
        _use(MaternField(V, 0.5, 0.4))
        for walls in ("robin", "reflecting", "open"):
            with MaternField(V, 1, 1.2, walls=walls) as field:
                field.sample(seed=0)
                with field.condition(*_data(V, 6), missed_variance=True) as posterior:
                    posterior.sample(seed=0)
                    posterior.variance()


def _solvers(comm: MPI.Comm) -> None:
    V = _space(comm, 2, 12)
    for method in (CIM(solver="direct"), CIM(quadrature="conformal"), CIM(1e-9)):
        _use(RieszField(V, 0.25, method=method))
    if find_spec("slepc4py"):
        _use(RieszField(V, 0.25, method=Spectral(8)))
        with RieszField(V, 0.25) as field:
            field.karhunen_loeve(9).from_coefficients(np.ones(9), remainder=(0, 0))


def _multigrid(comm: MPI.Comm) -> None:
    V = _space(comm, 2, 70)  # which has a grid between the finest and the coarsest
    with RieszField(V, 0.25, method=CIM(solver="iterative", shift_groups=1)) as field:
        _draw(field)
        field.covariance((0.5, 0.5))
    # Only a badly graded mesh makes a field take the cycle in double precision.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L, M = assemble_rows([ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx], [mass_form(V)])
    cycle = Cycle(comm, coarsen(comm, L, M, 2), np.float64)
    for width in WIDTHS:
        shifts, loads = np.ones(width), np.ones((L.shape[0], width))
        cycle.apply(shifts, cycle.depths(shifts), loads, np.empty_like(loads))
    cycle.destroy()


def _free_space(comm: MPI.Comm) -> None:
    for V in _spaces(comm):
        for model in (models.Matern(0.5, 0.4), models.Brownian(0.3)):
            _use(FreeSpaceField(V, model))


def _kernel(comm: MPI.Comm) -> None:
    V = _space(comm, 2, 12)
    for metric in ("geodesic", "euclidean"):
        _use(KernelField(V, 0.25, metric=metric))
    for W in (_space(comm, 1, 20), _space(comm, 3, 3)):
        _use(KernelField(W, 0.25, metric="euclidean"))
    # Only a larger mesh has clusters, and only one with a corner has paths that bend.
    square = _space(comm, 2, 30).mesh
    cells = mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 0.51)
    V = fem.functionspace(mesh.create_submesh(square, 2, cells)[0], ("Lagrange", 1))
    KernelField(V, 0.25).destroy()
    geodesic_distance(V, (0.2, 0.9))
    shortest_path(V, (0.2, 0.9), (0.9, 0.4))


def _derived(comm: MPI.Comm) -> None:
    from scipy import stats

    coarse, fine = _space(comm, 2, 6), _space(comm, 2, 12)
    with RieszField(coarse, 0.25) as rough, RieszField(fine, 0.25) as field:
        CoupledLevels([rough, field]).sample(seed=0)
        with field.on(coarse) as moved, combine([rough, moved]) as both:
            _draw(both)
        X = field.sample(seed=0)
    Statistics(fine, thresholds=(0,)).add(X)
    lognormal(X, 1.0, 0.5)
    for element in (("Lagrange", 1), ("Lagrange", 2), ("DG", 0)):
        out = fem.Function(fem.functionspace(fine.mesh, element))
        marginal(X, stats.gamma(2), out=out)
        phases(X, [0.5, 0.5], [0, 1], out=out)


def _time(comm: MPI.Comm) -> None:
    with RieszField(_space(comm, 2, 12), 0.25) as field:
        exponential, smooth = models.Matern(0.5, 1), models.Gaussian(1)
        for model in (models.Brownian(), exponential, smooth, models.Relaxation(1)):
            with field.in_time(model, step=0.1) as process:
                process.path(seed=0)(0.3)
                process.path(seed=0).increment(0.3, 0.4)


def _fit(comm: MPI.Comm) -> None:
    V = _space(comm, 2, 12)
    points, values = _data(V, 40)
    fit(RieszField, V, points, values, progress=False)
    fit(MaternField, V, points, values, nu=1, progress=False)
    estimated = models.Matern(None, None)  # type: ignore[arg-type]
    fit(FreeSpaceField, V, points, values, model=estimated, progress=False)


#: By what a user is told of each. The command runs them in this order.
PATHS: dict[str, Callable[[MPI.Comm], None]] = {
    "Riesz fields": _riesz,
    "Matérn fields": _matern,
    "large meshes": _large,
    "other solvers and methods": _solvers,
    "multigrid": _multigrid,
    "free-space fields": _free_space,
    "kernel fields and geodesics": _kernel,
    "derived fields and transforms": _derived,
    "fields in time": _time,
    "fits": _fit,
}
