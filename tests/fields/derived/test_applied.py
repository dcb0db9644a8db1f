"""Linear operators of fields, against DOLFINx's own interpolation, dense algebra and formulas."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import (
    COMM,
    by_position,
    dense,
    gather,
    grid_triangles,
    integral,
    lagrange,
    mesh_from,
    space_of,
    sphere,
    square,
)
from reference import Reference, close, on_boundary

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat

pytestmark = pytest.mark.filterwarnings("error:The (field is too rough|operator takes|cells of)")
POINTS, TIGHT = np.array([(0.21, 0.33), (0.72, 0.61), (0.43, 0.92)]), dr.CIM(1e-9)
slow = pytest.mark.slow


def shuffled(n=3, comm=COMM):
    """Uneven triangles, whose vertices are numbered and listed in no order."""
    (x, cells), rng = grid_triangles(n), np.random.default_rng(0)
    x = x + 0.25 / n * rng.uniform(-1, 1, x.shape) * (x * (1 - x) > 0)
    order = rng.permutation(len(x))
    return mesh_from(x[order], rng.permuted(np.argsort(order)[cells], axis=1), comm=comm)


def solid(kind=mesh.CellType.tetrahedron):
    """A cube of uneven cells. Tetrahedra list their vertices in no order."""
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, kind)
    x, cells = cube.geometry.x, compat.geometry_dofmap(cube)
    rng = np.random.default_rng(1)
    x, order = x + 0.1 * rng.uniform(-1, 1, x.shape) * (x * (1 - x) > 0), rng.permutation(len(x))
    cells = rng.permuted(cells, axis=1) if kind.name == "tetrahedron" else cells
    return mesh_from(x[order], np.argsort(order)[cells], kind.name)


def smooth(V, **options):
    return dr.FreeSpaceField(V, dr.models.Gaussian(0.7), **options)


def interpolated(expression, W):
    result = fem.Function(W)
    result.interpolate(fem.Expression(expression, compat.interpolation_points(W)))
    result.x.scatter_forward()
    return result


def norm(domain, expression):
    return integral(domain, ufl.inner(expression, expression)) ** 0.5


def matrix_of(A):
    x, y = A.createVecs()
    columns = []
    for unit in np.eye(A.size[1]):
        x.array[:] = unit[slice(*x.getOwnershipRange())]
        A.mult(x, y)
        columns.append(np.concatenate(COMM.allgather(y.array.real.copy())))
    return np.array(columns).T


def dense_operator(operator, V, W):
    """Column by column, through DOLFINx."""
    u, result, columns = fem.Function(V), fem.Function(W), []
    expression = fem.Expression(operator(u), compat.interpolation_points(W))
    first, last = V.dofmap.index_map.local_range
    for unit in np.eye(V.dofmap.index_map.size_global):
        u.x.array[: last - first] = unit[first:last]
        u.x.scatter_forward()
        result.interpolate(expression)
        columns.append(gather(result))
    return np.array(columns).T


@pytest.fixture(scope="module")
def stream():
    V = lagrange(shuffled())
    options = {"mean": lambda x: x[0] * x[1], "bcs": [dr.Dirichlet()], "method": TIGHT}
    with dr.RieszField(V, 1.5, **options) as field:
        yield field


@pytest.fixture(scope="module")
def flow(stream):
    with stream.apply(ufl.curl, space_of(stream.function_space.mesh, "RT1")) as field:
        yield field


def test_the_law_in_moments_is_that_of_dense_algebra(stream, flow):
    V, W = stream.function_space, flow.function_space
    D, modes = dense_operator(ufl.curl, V, W), Reference(V, on_boundary).amplitudes(1.5)
    close(matrix_of(flow.covariance_operator()), D @ modes @ modes.T @ D.T, 1e-7)
    close(gather(flow.mean), D @ gather(stream.mean), 1e-12)
    close(gather(flow.sample(3, 5)), D @ gather(stream.sample(3, 5)), 1e-10)
    assert repr(flow).endswith(".apply(<curl>, <RT1, 33 unknowns>)")

    variance = flow.variance()
    at_points = dense_operator(ufl.curl, V, variance.function_space) @ modes
    close(gather(variance), np.sum(at_points**2, axis=1), 1e-7)
    cellwise = stream.apply(ufl.curl, variance.function_space)
    for component in (None, 1):
        mine, theirs = (f.covariance(POINTS[1], component=component) for f in (flow, cellwise))
        close(gather(mine), gather(theirs), 1e-8)
    out = fem.Function(variance.function_space)
    close(gather(flow.sample(3, out=out)), gather(cellwise.sample(3)), 1e-10)
    close(gather(flow.on(out.function_space).sample(3)), gather(out), 1e-10)


def test_conditioning_on_fluxes_is_that_of_dense_algebra(flow):
    W, C = flow.function_space, matrix_of(flow.covariance_operator())
    v, x = ufl.TestFunction(W), ufl.SpatialCoordinate(W.mesh)
    form = ufl.inner(x[0] ** 2, v[1]) * ufl.dx
    load = fem.assemble_vector(fem.form(form))
    load.scatter_reverse(fem.function.la.InsertMode.add)
    p, mean = gather(fem.Function(W, load)), gather(flow.mean)
    posterior = flow.condition(dr.Functionals.from_forms([form]), [-0.3], noise=0.01)
    gain = C @ p / (p @ C @ p + 1e-4)
    close(gather(posterior.mean), mean + gain * (-0.3 - p @ mean), 1e-7)
    close(matrix_of(posterior.covariance_operator()), C - np.outer(gain, p @ C), 1e-7)


def test_a_curl_stays_free_of_divergence(stream, flow):
    domain, values = flow.function_space.mesh, [(0.1, 0.0), (0.3, -0.5), (0.2, -0.4)]
    posterior = flow.normalized(2).condition(POINTS[:2], values[:2], unknown_mean=True)
    close(posterior.predict(POINTS[:2]).mean, np.array(values[:2]), 1e-7)
    samples = [f.sample(1) for f in (flow, posterior, dr.combine([flow, posterior], [2, 3]))]
    for model in (dr.models.Matern(0.5, 1), dr.models.Relaxation(1)):
        samples.append(flow.in_time(model, step=0.25).path(1)(0.5))
    for u in samples:
        assert norm(domain, ufl.div(u)) < 1e-12 * norm(domain, u)
    close(
        gather(samples[-1]),
        gather(
            interpolated(
                ufl.curl(stream.in_time(model, step=0.25).path(1)(0.5)), flow.function_space
            )
        ),
        1e-9,
    )
    divergence = dr.combine([flow, flow], [1, 1]).normalized()
    with pytest.warns(UserWarning, match="too rough"):
        divergence = divergence.apply(ufl.div, space_of(domain, "DG0"))
    assert np.abs(gather(divergence.sample(1))).max() < 1e-11
    with pytest.raises(ValueError, match="no variance"):
        divergence.normalized()


@pytest.mark.serial
def test_one_sigma_gives_the_components_one_factor():
    V = lagrange(shuffled())
    stretched = smooth(V, diffusion=np.diag([1.0, 9.0]))
    for W in (space_of(V.mesh, "DG0", (2,)), space_of(V.mesh, "RT1")):
        field = stretched.apply(ufl.curl, W).condition(POINTS[:1], [(0, 0)], noise=1)
        scaled = field.normalized(3)
        variance, before, after = scaled.variance(), field.sample(1), gather(scaled.sample(1))
        assert integral(V.mesh, variance[0] + variance[1]) == pytest.approx(2 * 9)
        close(after, np.linalg.norm(after) / np.linalg.norm(gather(before)) * gather(before), 1e-9)


def test_an_expansion_in_moments_has_the_true_mass_matrix(flow):
    W, C = flow.function_space, matrix_of(flow.covariance_operator())
    M = dense(ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx)
    expansion, z = flow.karhunen_loeve(3), np.array([1.0, -2.0, 0.5])
    values = np.sort(np.linalg.eigvals(C @ M).real)[::-1]
    close(expansion.eigenvalues, values[:3], 1e-6)
    assert expansion.retained_variance == pytest.approx(values[:3].sum() / values.sum(), rel=1e-5)
    u = expansion.from_coefficients(z, remainder=(1, 0))
    close(expansion.coefficients(u), z, 1e-6)
    assert norm(W.mesh, ufl.div(u)) < 1e-12 * norm(W.mesh, u)


@pytest.mark.serial
def test_a_sum_in_moments_has_the_variance_of_its_samples(flow):
    """A weight that varies takes the sum out of the space, into which it is interpolated."""
    total = dr.combine([flow], [lambda x: 1 + 3 * x[0]])
    W, variance = flow.function_space, total.variance()
    E = dense_operator(lambda u: u, W, variance.function_space)
    close(gather(variance), np.diag(E @ matrix_of(total.covariance_operator()) @ E.T), 1e-7)


SPACES = {
    "BDM": (shuffled, (), ufl.curl, "BDM1"),
    "RT in a solid": (solid, (3,), ufl.curl, "RT2"),
    "Nédélec in a solid": pytest.param(solid, (), ufl.grad, "N1curl2", marks=slow),
    "second kind": pytest.param(solid, (), ufl.grad, "N2curl2", marks=slow),
    "RT on hexahedra": pytest.param(
        lambda: solid(mesh.CellType.hexahedron), (), ufl.grad, "NCF2", marks=slow
    ),
    "Nédélec on hexahedra": pytest.param(
        lambda: solid(mesh.CellType.hexahedron), (), ufl.grad, "NCE2", marks=slow
    ),
}


@pytest.mark.parametrize(("make", "shape", "operator", "name"), SPACES.values(), ids=SPACES)
def test_moments_on_unordered_meshes(make, shape, operator, name):
    domain = make()
    field, W = smooth(lagrange(domain, 2, shape), mean=1.0), space_of(domain, name)
    result, exact = field.apply(operator, W), operator(field.sample(2))
    u = result.sample(2)
    if name != "NCF2":  # whose moments of a gradient jump
        close(gather(u), gather(interpolated(exact, W)), 1e-11)
    if operator is ufl.curl:
        assert norm(domain, ufl.div(u)) < 1e-12 * norm(domain, u)
    # As the input of another operator, and between its points.
    D = space_of(domain, "Q2", u.ufl_shape)
    for again in (result.apply(lambda X: X, D), result.normalized().on(D)):
        found, expected = gather(again.sample(2)), gather(interpolated(u, D))
        close(found / np.linalg.norm(found), expected / np.linalg.norm(expected), 1e-10)


def test_a_strain_with_frozen_coefficients():
    domain = shuffled()
    field = smooth(lagrange(domain, 1, (2,)), mean=lambda x: x[:2] ** 2)
    W = fem.functionspace(
        domain, basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    )
    f, c = fem.Function(lagrange(domain)), fem.Constant(domain, default_scalar_type(2))
    f.interpolate(lambda x: 1 + x[0])
    x = ufl.SpatialCoordinate(domain)

    def stress(u):
        return f * ufl.sym(ufl.grad(u)) + c * x[1] * u[0] * ufl.Identity(2)

    result, full = field.apply(stress, W), space_of(domain, "DG1", (2, 2))
    expected = [gather(interpolated(stress(u), full)) for u in (field.sample(1), field.mean)]
    f.x.array[:], c.value = 0, 0
    whole = result.apply(lambda S: S, full)
    close(gather(interpolated(result.sample(1), full)), expected[0], 1e-12)
    close(gather(whole.sample(1)), expected[0], 1e-12)
    close(gather(whole.mean), expected[1], 1e-12)
    with pytest.raises(ValueError, match="not symmetric"):
        field.apply(ufl.grad, W)


def test_a_continuous_space_takes_the_mean_of_the_cells_on_any_partition():
    def both(comm):
        V = lagrange(shuffled(4, comm))
        field = smooth(V)
        return field, field.apply(ufl.grad, lagrange(V.mesh, 1, (2,)))

    field, alone = both(MPI.COMM_SELF)
    V, found = field.function_space, alone.sample(1).x.array.real.reshape(-1, 2)
    slopes = interpolated(ufl.grad(field.sample(1)), space_of(V.mesh, "DG0", (2,)))
    slopes = slopes.x.array.real.reshape(-1, 2)[slopes.function_space.dofmap.list[:, 0]]
    cells = alone.function_space.dofmap.list
    close(
        found, np.array([slopes[(cells == n).any(axis=1)].mean(axis=0) for n in range(25)]), 1e-12
    )
    close(by_position(both(COMM)[1].sample(1)), by_position(alone.sample(1)), 1e-6)


@pytest.mark.parametrize(
    ("build", "variance", "tolerance"),
    [
        (smooth, 2 / 0.7**2, 0.03),
        (lambda V: dr.MaternField(V, 3, 0.3), 8 * 3 / 0.3**2 / (2 * (3 - 1)), 0.06),
    ],
)
def test_the_variance_of_a_gradient_is_the_curvature_of_the_covariance(build, variance, tolerance):
    V = lagrange(square(48))
    slope = build(V).apply(ufl.grad, space_of(V.mesh, "DG0", (2,)))
    assert slope.predict([(0.51, 0.493)]).std[0] ** 2 == pytest.approx(
        [variance] * 2, rel=tolerance
    )


@pytest.mark.serial
def test_what_a_boundary_condition_pins_stays_pinned(stream):
    W = space_of(stream.function_space.mesh, "DG0", (2,))
    variance = gather(stream.apply(ufl.grad, W).normalized(pointwise=True).variance())
    D = dense_operator(ufl.grad, stream.function_space, W)
    modes = Reference(stream.function_space, on_boundary).amplitudes(1.5)
    varies = np.abs(D @ modes).max(axis=1) > 1e-10
    assert 0 < varies.sum() < len(varies)
    close(variance, 1.0 * varies, 1e-6)


def facets_where(domain, marker):
    dim = domain.topology.dim - 1
    return mesh.create_submesh(domain, dim, mesh.locate_entities(domain, dim, marker))[0]


@pytest.mark.parametrize("make", [shuffled, pytest.param(solid, marks=slow)])
def test_a_normal_derivative_on_the_boundary(make):
    domain = make()
    dim, n = domain.topology.dim - 1, ufl.FacetNormal(domain)
    skin = mesh.locate_entities_boundary(domain, dim, lambda x: x[0] > -1)
    skin = mesh.create_submesh(domain, dim, skin)[0]
    field, W = smooth(lagrange(domain, 2)), space_of(skin, "DG1")
    flux = field.apply(lambda X: ufl.dot(ufl.grad(X), n), W).sample(1)
    x, y = ufl.SpatialCoordinate(domain), ufl.SpatialCoordinate(skin)
    form = ufl.dot(ufl.grad(field.sample(1)), n) * (x[0] + 3 * x[1] ** 2) * ufl.ds
    expected = COMM.allreduce(fem.assemble_scalar(fem.form(form))).real
    assert integral(skin, flux * (y[0] + 3 * y[1] ** 2)) == pytest.approx(expected, rel=1e-10)


def test_inner_facets_have_values_but_no_normal():
    domain = square(2)
    field, n = smooth(lagrange(domain, 2)), ufl.FacetNormal(domain)
    W = lagrange(facets_where(domain, lambda x: np.isclose(x[0], 0.5)), 2)
    close(gather(field.apply(lambda X: X, W).sample(1)), gather(field.on(W).sample(1)), 1e-12)
    with pytest.raises(ValueError, match="boundary facets"):
        field.apply(lambda X: X * n[0], W)


def test_a_normal_displacement_of_a_shell_needs_an_orientation():
    unoriented = sphere(0, MPI.COMM_SELF)
    x, cells = unoriented.geometry.x, compat.geometry_dofmap(unoriented).copy()
    inward = np.linalg.det(x[cells]) < 0
    flipped = mesh_from(x, cells)
    cells[inward] = cells[inward, ::-1]
    shell = mesh_from(x, cells)

    def displaced(domain):
        field, n = smooth(lagrange(domain)), ufl.CellNormal(domain)
        return field, field.apply(lambda X: X * n, lagrange(domain, 1, (3,)))

    field, result = displaced(shell)
    u, W = result.sample(1), result.function_space
    radial = W.tabulate_dof_coordinates()[: W.dofmap.index_map.size_local]
    normals = np.vstack(COMM.allgather(radial)) * np.sqrt((5 + 2 * 5**0.5) / 15)
    heights = field.apply(lambda X: ufl.as_vector([X, X, X]), W).sample(1)
    close(gather(u), gather(heights) * normals.ravel(), 1e-12)
    with pytest.warns(UserWarning, match="face the same way"):
        displaced(flipped)
    with pytest.raises(ValueError, match="face the same way"):
        smooth(lagrange(flipped)).apply(ufl.grad, space_of(flipped, "RT1"))
    u = field.apply(ufl.grad, space_of(shell, "N1curl1")).sample(1)
    assert norm(shell, u - ufl.grad(field.sample(1))) < 1e-12 * norm(shell, u)
    n = ufl.CellNormal(shell)
    u = field.apply(lambda X: ufl.cross(n, ufl.grad(X)), space_of(shell, "RT1")).sample(1)
    assert norm(shell, u - ufl.cross(n, ufl.grad(field.sample(1)))) < 1e-12 * norm(shell, u)


def test_a_mesh_of_fewer_cells_than_ranks():
    V = lagrange(square(1))
    field, W = smooth(V), space_of(V.mesh, "RT1")
    flow = field.apply(ufl.curl, W).normalized()
    u, expected = gather(flow.sample(1)), gather(interpolated(ufl.curl(field.sample(1)), W))
    close(u / np.linalg.norm(u), expected / np.linalg.norm(expected), 1e-10)
    edge = lagrange(facets_where(V.mesh, lambda x: x[0] < 0.1))
    close(gather(field.apply(lambda X: X, edge).sample(1)), gather(field.on(edge).sample(1)), 1e-12)


def free(model):
    return lambda V: dr.FreeSpaceField(V, model)


SMOOTHNESS = {
    "riesz": (lambda V: dr.RieszField(V, 1.0), 1),
    "varying": (lambda V: dr.RieszField(V, lambda x: 0.75 + x[0]), 0.75),
    "smooth riesz": (lambda V: dr.RieszField(V, 1.1), None),
    "matern": (lambda V: dr.MaternField(V, 1, 1, walls="reflecting"), 1),
    "open": (lambda V: dr.MaternField(V, 0.5, 1, walls="open"), 0.5),
    "kernel": (lambda V: dr.KernelField(V, 0.4), 0.4),
    "model": (free(dr.models.Matern(0.8, 1)), 0.8),
    "smooth model": (free(dr.models.Matern(1.5, 1)), None),
    "stable": (free(dr.models.Stable(1.9, 1)), 0.95),
    "stable 2": (free(dr.models.Stable(2, 1)), None),
    "cauchy": (free(dr.models.Cauchy(0.5, 1)), None),
    "power law": (free(dr.models.PowerLaw(0.3, 1)), 0.3),
    "cut off": (free(dr.models.PowerLaw(0.3, 1, 0.5)), None),
    "brownian": (free(dr.models.Brownian()), 0.5),
    "derived": (
        lambda V: (
            dr.combine([smooth(V), dr.RieszField(V, 0.6)]).condition(POINTS, [0, 0, 0]).normalized()
        ),
        0.6,
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", SMOOTHNESS)
def test_a_derivative_of_a_rough_field_warns(name):
    (build, smoothness), V = SMOOTHNESS[name], lagrange(shuffled())
    field = build(V)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field.apply(ufl.grad, space_of(V.mesh, "DG0", (2,)))
    texts = [str(w.message) for w in caught if "too rough" in str(w.message)]
    assert [f"is {smoothness}." in text for text in texts] == [True] * (smoothness is not None)


@pytest.mark.serial
def test_a_derivative_that_the_element_lacks_warns():
    domain = shuffled()
    with pytest.warns(UserWarning, match="order 2 .* degree 1"):
        smooth(lagrange(domain)).apply(lambda X: ufl.div(ufl.grad(X)), space_of(domain, "DG0"))
    with pytest.warns(UserWarning, match="order 1 .* degree 0"):
        flat = smooth(space_of(domain, "DG0")).apply(ufl.grad, space_of(domain, "DG0", (2,)))
    assert not gather(flat.sample(1)).any()
    refined = smooth(lagrange(domain)).on(lagrange(domain, 2))
    with pytest.warns(UserWarning, match="same in every sample"):
        refined.apply(lambda X: ufl.div(ufl.grad(X)), space_of(domain, "DG0"))


@pytest.mark.serial
def test_a_field_in_a_quadrature_space_has_only_its_values():
    Q = space_of(shuffled(), "Q2")
    field = smooth(Q)
    close(gather(field.apply(lambda X: 2 * X, Q).sample(1)), 2 * gather(field.sample(1)), 1e-14)
    with pytest.raises(ValueError, match="no derivative"):
        field.apply(lambda X: X.dx(0), Q)
    with pytest.raises(ValueError, match="same quadrature rule"):
        field.apply(lambda X: X, lagrange(Q.mesh))


def test_what_has_no_meaning_is_refused(stream, flow):
    V, other = stream.function_space, square(2)
    x = ufl.SpatialCoordinate(V.mesh)
    for operator in (
        lambda X: X * X,
        lambda X: X + 1,
        lambda X: abs(X),
        lambda X: ufl.exp(X).dx(0),
        lambda X: 1 / X,
        lambda X: ufl.conditional(ufl.gt(X, 0), X, 0),
        lambda X: ufl.conditional(ufl.gt(x[0], 0), X, 1),
        lambda X: ufl.as_vector([X, 1]),
    ):
        with pytest.raises(ValueError, match="linear in X"):
            stream.apply(operator, V)
    for operator, W, error, text in (
        (ufl.grad, V, ValueError, "value shape"),
        (lambda X: X, lagrange(other), ValueError, "field's mesh"),
        (lambda X: X * fem.Function(lagrange(other)), V, ValueError, "another mesh"),
        (lambda X: x[0], V, ValueError, "depend on X"),
        (lambda X: X * ufl.TestFunction(V), V, ValueError, "no other test"),
        (lambda X: X * ufl.dx, V, TypeError, "from_forms"),
        (x[0], V, TypeError, "function from X"),
        (lambda X: X, None, TypeError, "FunctionSpace"),
        (lambda X: X * ufl.FacetNormal(V.mesh)[0], V, ValueError, "submesh of facets"),
        (ufl.jump, V, ValueError, "within each cell"),
        (lambda X: X / x[0], V, ValueError, "finite"),
    ):
        with pytest.raises(error, match=text):
            stream.apply(operator, W)
    for options in ({"pointwise": True}, {"sigma": (1, 2)}):
        with pytest.raises(ValueError, match="scaled apart"):
            flow.normalized(**options)
    with pytest.raises(ValueError, match="Condition first"):
        flow.condition(POINTS[:1], [(0, 0)], missed_variance=True)


def curvature(cells):
    """The second derivative of a field with the covariance exp(-r²), whose variance is 12."""
    domain = mesh.create_unit_interval(COMM, cells)
    field = dr.FreeSpaceField(lagrange(domain, 2), dr.models.Gaussian(1))
    return field.apply(lambda X: X.dx(0).dx(0), space_of(domain, "DG0"))


@pytest.mark.filterwarnings("error:At .* of its points")
@pytest.mark.parametrize("cells", [50, 1000])
def test_a_second_derivative_keeps_its_variance_on_small_cells(cells):
    np.testing.assert_allclose(gather(curvature(cells).variance()), 12, rtol=0.05)


def test_a_derivative_that_is_too_faint_for_a_variance_warns():
    with pytest.warns(UserWarning, match="observations of it may be ignored"):
        curvature(4000)


def test_a_second_derivative_at_open_walls_warns():
    V = lagrange(mesh.create_unit_interval(COMM, 20), 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A field with walls")
        slope = dr.MaternField(V, 3, 0.5, walls="open").apply(lambda X: X.dx(0), V).normalized()
    with pytest.warns(UserWarning, match="order 2 has the wrong variance"):
        slope.apply(lambda X: X.dx(0), V)


def test_the_roundoff_in_the_divergence_of_a_curl_is_no_field():
    domain = square(4)
    stream = dr.FreeSpaceField(lagrange(domain), dr.models.Gaussian(0.5))
    flow = stream.apply(ufl.curl, fem.functionspace(domain, ("RT", 1)))
    divergence = flow.apply(ufl.div, space_of(domain, "DG0"))
    with pytest.raises(ValueError, match="no variance anywhere"):
        divergence.normalized()
    with pytest.raises(ValueError, match="does not vary anywhere"):
        divergence.karhunen_loeve(2)


def test_an_average_is_refused(stream):
    with pytest.raises(ValueError, match="cannot hold cell_avg"):
        stream.apply(ufl.cell_avg, space_of(stream.function_space.mesh, "DG0"))
