"""Expansions against dense eigenpairs and a closed form, and across meshes and rank counts."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from helpers import (
    COMM,
    by_position,
    coordinates,
    dense,
    gather,
    grid_triangles,
    integral,
    lagrange,
    mesh_from,
    partitioner,
    space_of,
    square,
)
from reference import close
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.spatial import Delaunay

import dolfinx_riesz as dr
from dolfinx_riesz.discretization.sparse_map import SparseMap
from dolfinx_riesz.fields.field import sampler_of
from dolfinx_riesz.fields.karhunen_loeve.coefficients import Coefficients
from dolfinx_riesz.fields.karhunen_loeve.orientation import CLUSTER_SHARE, oriented
from dolfinx_riesz.fields.view import Batch
from dolfinx_riesz.solvers.eigen.lanczos import BlockLanczos

WELLS = np.random.default_rng(3).uniform(0.05, 0.95, (12, 2))


def dense_covariance(field):
    """Of the unknowns in global order."""
    view = sampler_of(field).view
    sizes = COMM.allgather(view.map.rows)
    unit = np.eye(sum(sizes))[sum(sizes[: COMM.rank]) :][: view.map.rows]
    blocks = [view.map.covariance(unit[:, k : k + 16].copy()) for k in range(0, sum(sizes), 16)]
    C = np.kron(np.eye(view.function.copies), np.vstack(COMM.allgather(np.hstack(blocks))))
    rows = sum(sizes[: COMM.rank]) + np.arange(view.map.rows)
    numbers = sum(sizes) * np.arange(view.function.copies)[:, None] + rows
    order = gather(view.output.new(1.0 * numbers.reshape(view.reading.mean.shape), "n")).astype(int)
    return C[np.ix_(order, order)]


def dense_mass(V):
    element = V.ufl_element()
    dx = ufl.dx(degree=element.degree) if element.is_quadrature else ufl.dx
    return dense(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)


def riesz(V, **options):
    return dr.RieszField(V, hurst=0.5, **options)


def free(V, length=0.5, **options):
    return dr.FreeSpaceField(V, dr.models.Matern(1, length), **options)


def layered_with_wells(domain):
    W, index_map = space_of(domain, "DG0"), domain.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    upper = mesh.compute_midpoints(domain, 2, cells)[:, 1] > 0.5
    tags = mesh.meshtags(domain, 2, cells, upper.astype(np.int32))
    layers = {0: riesz(lagrange(domain)), 1: riesz(lagrange(domain), scale=2.0, mean=1.0)}
    return dr.piecewise(W, tags, layers).condition(WELLS, np.sin(5 * WELLS[:, 0]))


def symmetric_tensors(domain):
    element = basix.ufl.element("P", domain.basix_cell(), 1, shape=(2, 2), symmetry=True)
    return fem.functionspace(domain, element)


FIELDS = {
    "riesz": lambda d: riesz(lagrange(d, 2), bcs=[dr.Dirichlet()]),
    "matern": lambda d: dr.MaternField(lagrange(d), nu=1, correlation_range=0.9, mean=3.0),
    "multigrid": lambda d: riesz(lagrange(d), method=dr.CIM(solver="iterative", tol=1e-6)),
    "quadrature": lambda d: free(space_of(d, "Q2")),
    "normalized": lambda d: riesz(lagrange(d)).on(space_of(d, "DG0")).normalized(pointwise=True),
    "vector": lambda d: riesz(lagrange(d, shape=(2,))),
    "correlated": lambda d: dr.combine([riesz(lagrange(d)), free(lagrange(d))], [(1, 0), (1, 2)]),
    "symmetric": lambda d: free(symmetric_tensors(d)),
    "wells": layered_with_wells,
    "kernel": lambda d: dr.KernelField(lagrange(d), hurst=0.25),
    "gradient": lambda d: dr.RieszField(lagrange(d), hurst=1.5).apply(
        ufl.grad, space_of(d, "DG0", (2,))
    ),
}


IN_PARALLEL = "correlated", "symmetric", "quadrature"


@pytest.mark.parametrize(
    "name", [n if n in IN_PARALLEL else pytest.param(n, marks=pytest.mark.serial) for n in FIELDS]
)
def test_it_has_the_dense_eigenpairs_and_their_truncated_law(name):
    field = FIELDS[name](square(8))
    C, M = dense_covariance(field), dense_mass(field.function_space)
    values, vectors = (a[..., ::-1] for a in eigh(M @ C @ M, M))
    # A count at a gap, where the truncated law is unique.
    count = 8 + int(np.argmax(values[8:] < CLUSTER_SHARE * values[7:-1]))
    expansion = field.karhunen_loeve(count)
    np.testing.assert_allclose(expansion.eigenvalues, values[:count], rtol=1e-5)
    modes = np.array([gather(mode) for mode in expansion.modes]).T
    terms, exact = modes * expansion.eigenvalues**0.5, vectors[:, :count] * values[:count] ** 0.5
    close(terms @ terms.T, exact @ exact.T, 1e-5)
    close(modes.T @ M @ modes, np.eye(count), 0.05)
    assert expansion.retained_variance == pytest.approx(values[:count].sum() / values.sum(), 5e-3)

    z = np.random.default_rng(0).normal(size=count)
    close(gather(expansion.from_coefficients(z)), gather(field.mean) + terms @ z, 1e-12)
    X, sample = expansion.from_coefficients(z, remainder=(4, 2)), field.sample(4, 2)
    close(expansion.coefficients(X), z, 1e-11)
    close(gather(X), gather(sample) + terms @ (z - expansion.coefficients(sample)), 1e-9)


def derivative(domain, family):
    stream = dr.RieszField(lagrange(domain), hurst=1.5)
    return stream.apply(ufl.curl if family == "RT" else ufl.grad, space_of(domain, family + "1"))


@pytest.mark.parametrize("family", ["RT", pytest.param("N1curl", marks=pytest.mark.serial)])
def test_a_space_of_moments_has_its_own_mass_matrix(family):
    field = derivative(square(4), family)
    W, operator = field.function_space, field.covariance_operator()
    x, y = operator.createVecs()
    C, M = np.empty((x.size, x.size)), dense_mass(W)
    for column, unit in zip(C, np.eye(x.size), strict=True):
        x.array[:] = unit[slice(*x.owner_range)]
        operator.mult(x, y)
        column[:] = np.concatenate(COMM.allgather(y.array.real))
    expansion, z = field.karhunen_loeve(6), np.arange(6.0)
    close(expansion.eigenvalues, eigh(M @ C @ M, M, eigvals_only=True)[:-7:-1], 1e-6)
    X = expansion.from_coefficients(z, remainder=(0, 1))
    close(expansion.coefficients(X), z, 1e-10)
    vanishing = ufl.div(X) if family == "RT" else ufl.curl(X)
    assert integral(W.mesh, vanishing**2) < 1e-22 * integral(W.mesh, ufl.inner(X, X))


@pytest.mark.serial
def test_the_exponential_kernel_has_its_closed_form():
    # The Matérn field of nu = 1/2 has the correlation exp(-c r), with c = 2 / range.
    V, c = lagrange(mesh.create_unit_interval(COMM, 400)), 4.0
    expansion = dr.MaternField(V, nu=0.5, correlation_range=2 / c).karhunen_loeve(8)
    x = coordinates(V)[:, 0]
    for k, (value, mode) in enumerate(zip(expansion.eigenvalues, expansion.modes, strict=True)):
        w = brentq(lambda w, k=k: w - k * np.pi - 2 * np.arctan2(c, w), k * np.pi, (k + 1) * np.pi)
        assert value == pytest.approx(2 * c / (w**2 + c**2), rel=0.01)
        exact = (w * np.cos(w * x) + c * np.sin(w * x)) / np.sqrt((w**2 + c**2) / 2 + c)
        close(gather(mode) * np.sign(gather(mode) @ exact), exact, 0.01)
    assert expansion.retained_variance == pytest.approx(expansion.eigenvalues.sum(), abs=0.01)


@pytest.mark.serial
def test_a_share_takes_the_fewest_modes_and_more_modes_leave_the_first_alone():
    field = free(lagrange(square(12)))
    expansion, few = field.karhunen_loeve(0.95), field.karhunen_loeve(2)  # which cuts a pair
    count = len(expansion.eigenvalues)
    assert count > 16
    assert field.karhunen_loeve(count - 1).retained_variance < 0.95 <= expansion.retained_variance
    close(gather(few.modes[1]), gather(expansion.modes[1]), 1e-4)


def test_the_law_is_exact_with_bad_functionals():
    field = riesz(lagrange(square(5)), mean=2.0)
    view, C, x = sampler_of(field).view, dense_covariance(field), coordinates(field.function_space)
    bad = np.array([x[:, 0] > 0.3, np.sin(9 * x[:, 1]), x[:, 0] > 0.3, x[:, 0] * x[:, 1]], float)
    first = sum(COMM.allgather(view.map.rows)[: COMM.rank])
    own = slice(first, first + view.map.rows)
    coefficients = Coefficients(view, bad[:, own])
    assert list(coefficients.variances > 0) == [True, True, False, True]

    def fluctuation(z, remainder):
        return np.concatenate(COMM.allgather(coefficients.blocks(z, remainder)[0][:, 0]))

    # The result is linear in z and in the sample, so its covariance follows from a root of C.
    values, vectors = np.linalg.eigh(C)
    batch = Batch(view.function, np.zeros((1, 2), np.uint64))
    batch.blocks = [(vectors * np.sqrt(np.abs(values)))[own]]
    columns = [fluctuation(np.zeros(4), rest) for rest in coefficients.remainders(batch)]
    columns = np.array(columns + [fluctuation(z, None) for z in np.eye(4)])
    close(columns.T @ columns, C, 1e-7)


@pytest.mark.serial
def test_a_loop_over_indices_is_solved_in_blocks_and_fills_other_spaces(monkeypatch):
    domain = square(8)
    field = layered_with_wells(domain)
    expansion, source = field.karhunen_loeve(5), sampler_of(field).view.function.source
    widths, draw = [], source.draw
    monkeypatch.setattr(source, "draw", lambda d, *rest: widths.append(len(d)) or draw(d, *rest))
    for index in range(source.block_width):
        expansion.from_coefficients(np.ones(5), remainder=(1, index))
    assert widths == [source.block_width]
    z, out = expansion.coefficients(field.sample(1, 3)), fem.Function(space_of(domain, "DG1"))
    expected = gather(field.sample(1, 3, out=out))
    close(gather(expansion.from_coefficients(z, remainder=(1, 3), out=out)), expected, 1e-9)


def jittered_square(n):
    points = grid_triangles(n)[0]
    inside = (points > 0) & (points < 1)
    points = points + inside * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / n
    return mesh_from(points, Delaunay(points).simplices)


def disc(rings, twist):
    radii = np.repeat(np.arange(rings + 1), [1, *(6 * np.arange(1, rings + 1))])
    angles = twist * radii + np.arange(len(radii)) * np.pi / 3 / np.maximum(radii, 1)
    points = 0.5 + 0.5 * radii[:, None] / rings * np.c_[np.cos(angles), np.sin(angles)]
    return mesh_from(points, Delaunay(points).simplices)


def cube(n, cell):
    return mesh.create_unit_cube(COMM, n, n, n, cell)


@pytest.mark.parametrize(
    ("meshes", "count", "limit"),
    [
        (lambda: [square(32), square(32, diagonal=mesh.DiagonalType.left)], 13, 0.05),
        (lambda: [square(32), jittered_square(27)], 13, 0.05),
        (lambda: [disc(16, 0), disc(13, 0.3)], 12, 0.05),
        pytest.param(
            lambda: [cube(14, mesh.CellType.tetrahedron), cube(12, mesh.CellType.hexahedron)],
            5,
            0.1,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["diagonals", "unstructured", "disc", "cube"],
)
@pytest.mark.serial
def test_the_same_numbers_give_the_same_field_on_other_meshes(meshes, count, limit):
    found = []
    for domain in meshes():
        V, dim = lagrange(domain), domain.geometry.dim
        expansion = riesz(V).karhunen_loeve(count + 1)
        assert expansion.eigenvalues[-1] > 0.97 * expansion.eigenvalues[-2]  # so `count` cuts it
        points = np.c_[np.random.default_rng(0).uniform(0.16, 0.84, (200, dim)), np.zeros(200)]
        tree = geometry.bb_tree(domain, dim)
        near = geometry.compute_collisions_points(tree, points[:, :3].copy())
        cells = geometry.compute_colliding_cells(domain, near, points[:, :3].copy())
        cells = cells.array[cells.offsets[:-1]]
        found.append([mode.eval(points[:, :3], cells)[:, 0] for mode in expansion.modes[:count]])
    a, b = np.array(found)
    assert np.all(np.linalg.norm(a - b, axis=1) < limit * np.linalg.norm(a, axis=1))


def test_neither_the_ranks_nor_the_units_change_the_field():
    z, found = np.random.default_rng(1).normal(size=9), []
    for comm, unit, offset in (COMM, 1.0, 0.0), (MPI.COMM_SELF, 1.0, 0.0), (COMM, 1e-5, 3.0):
        domain = square(8, comm, cell_type=mesh.CellType.quadrilateral)  # with exact clusters
        domain.geometry.x[:, :2] = unit * (domain.geometry.x[:, :2] + 1e4 * offset)
        field = riesz(lagrange(domain, shape=(2,)), scale=unit**-0.5)
        found.append(by_position(field.karhunen_loeve(9).from_coefficients(z)))
    close(found[1], found[0], 1e-5)
    close(found[2], found[0], 1e-3)


@pytest.mark.parametrize("scale", [1e-80, 1e-100, 1e100])
def test_the_size_of_the_values_does_not_matter(scale):
    V, z = lagrange(square(6)), np.cos(np.arange(5))
    usual, extreme = (riesz(V, scale=each).karhunen_loeve(5) for each in (1, scale))
    close(extreme.eigenvalues / scale**2, usual.eigenvalues, 1e-6)
    close(gather(extreme.from_coefficients(z)) / scale, gather(usual.from_coefficients(z)), 1e-4)


@pytest.mark.serial
def test_the_templates_are_frozen():
    X = riesz(lagrange(square(6))).karhunen_loeve(12).from_coefficients(np.cos(np.arange(12)))
    close(by_position(X)[::12, 0], [0.2091, 0.3472, -0.0495, -0.2504, -0.4719], 5e-3)


def test_ranks_without_cells_take_part():
    V = lagrange(mesh.create_interval(COMM, 1, (0, 1), partitioner=partitioner()))
    expansion = free(V).karhunen_loeve(2)
    assert expansion.retained_variance == pytest.approx(1)
    X = expansion.from_coefficients([1, -2], remainder=(0, 0))
    close(gather(X), gather(expansion.from_coefficients([1, -2])), 1e-12)


@pytest.mark.serial
def test_the_basis_varies_continuously_as_a_cluster_splits():
    products = np.array([[1.0, -0.4, 0.1], [0.8, 1.0, 0.2], [0.3, 0.5, 1.0]])
    gaps = np.linspace(0, 0.08, 161)
    path = np.array([oriented(np.array([1, 1 - gap, 0.5]), products) for gap in gaps])
    assert np.abs(np.diff(path, axis=0)).max() < 0.02
    close(path[0][:2, 0], products[:2, 0] / np.hypot(1, 0.8), 1e-12)
    close(path[-1], np.eye(3), 1e-12)


def lanczos_on(values):
    own = np.array_split(values, COMM.size)[COMM.rank][:, None]
    generator = np.random.default_rng(COMM.rank)
    return BlockLanczos(
        lambda block: own * block,
        SparseMap.identity(COMM, len(own)),
        lambda: np.sqrt(own) * generator.normal(size=(len(own), 16)),
    )


@pytest.mark.parametrize(
    "values",
    [np.r_[np.ones(20), 0.5 / np.arange(1, 900) ** 2], 1 - np.linspace(0, 1, 600) ** 0.6],
    ids=["more copies than a block has columns", "restarted"],
)
@pytest.mark.serial
def test_no_eigenvalue_is_missed(values):
    close(lanczos_on(values).leading(3, 0.95).values, values[values > 0.95 * values[2]], 1e-9)


@pytest.mark.serial
@pytest.mark.slow
def test_a_flat_spectrum_is_refused():
    with pytest.raises(dr.ConvergenceError, match="fall too slowly"):
        lanczos_on(np.linspace(1, 0.99, 2000)).leading(3, 0.95)


@pytest.mark.parametrize(
    "law",
    [pytest.param(riesz, marks=pytest.mark.serial), lambda V: free(space_of(V.mesh, "DG0"))],
    ids=["nested", "free space"],
)
def test_coupled_levels_keep_their_laws_and_stay_close(law):
    fields = [law(lagrange(square(n))) for n in (8, 16)]
    levels = dr.CoupledLevels(fields)
    expansion = levels.karhunen_loeve(11)
    numbers = np.random.default_rng(0).normal(size=(32, 11))
    given = [expansion.from_coefficients(z, remainder=(2, i)) for i, z in enumerate(numbers)]
    close(expansion.finest.coefficients(given[5][1]), numbers[5], 1e-10)

    def distance(pairs):
        means = [
            [gather(X) @ weight for X, weight in zip(pair, weights, strict=True)] for pair in pairs
        ]
        return np.sqrt(np.mean(np.diff(means) ** 2))

    spaces = [field.function_space for field in fields]
    weights = [dense_mass(V) @ np.sin(5 * coordinates(V)[:, 0] + 1) for V in spaces]
    assert distance(given) < 1.6 * distance(levels.samples(32, 2))

    # The coarse level is P z plus a rest. It has its law if the rest has the covariance C - P Pᵀ,
    # which holds if the rest is a sample less its projection on P along C.
    P = np.array([gather(expansion.from_coefficients(z)[0]) for z in np.eye(11)]).T
    W = np.linalg.pinv(dense_covariance(fields[0]), 1e-10, hermitian=True) @ P
    close(W.T @ P, np.eye(11), 1e-5)
    sample = gather(levels.sample(2, 5)[0])
    close(gather(given[5][0]), sample + P @ (numbers[5] - W.T @ sample), 1e-5)


@pytest.mark.serial
def test_a_level_with_fewer_unknowns_than_modes_has_its_whole_law_from_them():
    fields = [free(lagrange(square(n))) for n in (2, 8)]
    expansion = dr.CoupledLevels(fields).karhunen_loeve(20)
    P = np.array([gather(expansion.from_coefficients(z)[0]) for z in np.eye(20)])
    close(P.T @ P, dense_covariance(fields[0]), 1e-9)


def test_bad_input_is_refused():
    V = lagrange(square(4))
    field = riesz(V)
    for modes, message in (0, "at least 1"), (1.0, "strictly between"), (25, "at most 24 modes"):
        with pytest.raises(ValueError, match=message):
            field.karhunen_loeve(modes)
    with pytest.raises(TypeError, match="modes"):
        field.karhunen_loeve("all")
    with pytest.raises(ValueError, match="at most 5 modes"):
        riesz(V, method=dr.Spectral(5)).karhunen_loeve(8)
    with pytest.raises(ValueError, match="does not vary"):
        dr.combine([field], [0.0]).karhunen_loeve(0.5)
    expansion = field.karhunen_loeve(2)
    for z, message in ([1.0], r"needs \(2,\)"), ([1, np.inf], "finite"):
        with pytest.raises(ValueError, match=message):
            expansion.from_coefficients(z)
    with pytest.raises(TypeError, match="pair"):
        expansion.from_coefficients([1, 2], remainder=3)
    with pytest.raises(ValueError, match="element of the field"):
        expansion.coefficients(fem.Function(lagrange(V.mesh, 2)))
    if COMM.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            expansion.from_coefficients([1, COMM.rank])
    field.destroy()
    with pytest.raises(RuntimeError, match="destroyed"):
        expansion.from_coefficients([1, 2])
