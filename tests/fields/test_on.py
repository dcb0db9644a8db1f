"""A field read in other spaces and on other meshes, against DOLFINx's own evaluation."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, by_position, coordinates, gather, lagrange, space_of, sphere, square
from reference import close, covariance_matrix, evaluate
from shapes import box, curved_triangles, helix, slit_square

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat

SPACES = ["DG0", "DG1", "P1", "P2", "P3", "Q2"]
LAWS = {
    "riesz": lambda V: dr.RieszField(V, 0.3, bcs=[dr.Dirichlet()]),
    "pinned": lambda V: dr.RieszField(V, lambda x: 0.2 + 0.5 * x[0], origin=(0.25, 0.5)),
    "matern": lambda V: dr.MaternField(V, 0.5, 0.3, sigma=lambda x: 1 + x[0]),
    "iterative": lambda V: dr.MaternField(V, 0.5, 0.3, method=dr.CIM(1e-4, solver="iterative")),
    "spectral": lambda V: dr.RieszField(V, 0.3, method=dr.Spectral(12)),
    "kernel": lambda V: dr.KernelField(V, 0.3),
    "posterior": lambda V: dr.RieszField(V, 0.3).condition([(0.2, 0.3), (0.7, 0.6)], [1, 2]),
    "normalized": lambda V: dr.RieszField(V, 0.3).normalized(pointwise=True),
}


def interpolated(expression, W):
    function = fem.Function(W)
    function.interpolate(fem.Expression(expression, compat.interpolation_points(W)))
    return gather(function)


def refined(domain):
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


def part_of(domain, marker, codimension=0):
    dim = domain.topology.dim - codimension
    return mesh.create_submesh(domain, dim, mesh.locate_entities(domain, dim, marker))[0]


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: square(3), SPACES),
        (lambda: square(1), ["DG0", "P2"]),
        (lambda: box(2, "hexahedron"), ["Q2", "P2"]),
        (lambda: box(2, "tetrahedron"), ["DG1", "P3"]),
        (curved_triangles, ["Q2", "P1"]),
        (helix, ["DG0"]),
    ],
)
def test_other_spaces_get_the_same_function(build, names):
    field = dr.RieszField(lagrange(build(), 2), 0.4, mean=3)
    X = field.sample(5, 2)
    for name in names:
        W = space_of(X.function_space.mesh, name)
        expected = interpolated(X, W)
        close(gather(field.on(W).sample(5, 2)), expected, 1e-12)
        close(gather(field.sample(5, 2, out=fem.Function(W))), expected, 1e-12)
        close(gather(next(field.samples(1, 5, start=2, out=fem.Function(W)))), expected, 1e-12)


def test_blocked_fields_reach_parts_of_mixed_functions_and_other_elements():
    domain = square(3)
    field = dr.RieszField(lagrange(domain, 1, (2,)), 0.4, scale=(1, 3), mean=(1, 2))
    X, parts = field.sample(1), [space_of(domain, name, (2,)) for name in ("DG0", "P3")]
    w = fem.Function(
        fem.functionspace(domain, basix.ufl.mixed_element([W.ufl_element() for W in parts]))
    )
    for i in range(2):
        field.sample(1, out=w.sub(i))
    for i, W in enumerate(parts):
        close(interpolated(ufl.split(w)[i], W), interpolated(X, W), 1e-12)
    for W in (space_of(domain, "Q2", (2,)), fem.functionspace(domain, ("N1curl", 1))):
        close(gather(field.sample(1, out=fem.Function(W))), interpolated(X, W), 1e-12)


def moved(n):
    domain = square(n, cell_type=mesh.CellType.quadrilateral)
    x = domain.geometry.x
    x[:, :2] = 0.1 + 0.6 * x[:, :2] + 0.2 * x[:, 1::-1] ** 2
    return domain


@pytest.mark.parametrize("name", ["P1", "P2", "DG0", "Q2"])
@pytest.mark.parametrize(
    "other",
    [
        refined,
        lambda _: moved(7),
        lambda _: square(1),
        lambda domain: part_of(domain, lambda x: x[0] < 0.45),
        lambda domain: part_of(domain, lambda x: np.isclose(x[1], 0.4), 1),
    ],
)
def test_other_meshes_get_the_same_function(other, name):
    field = dr.RieszField(lagrange(square(5), 2), 0.4, mean=lambda x: x[0] ** 2)
    W = space_of(other(field.function_space.mesh), name)
    alone = dr.RieszField(lagrange(square(5, MPI.COMM_SELF), 2), 0.4, mean=lambda x: x[0] ** 2)
    close(gather(field.on(W).sample(3)), evaluate(alone.sample(3), coordinates(W)), 1e-10)


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (30, 5e6)])
def test_units_and_offsets_do_not_matter(unit, offset):
    domains = square(4), square(7)
    for domain in domains:
        domain.geometry.x[:, :2] = offset + unit * domain.geometry.x[:, :2]
    V, W = (lagrange(domain) for domain in domains)
    line = fem.Function(V)
    line.interpolate(lambda x: (x[0] + 2 * x[1] - 3 * offset) / unit)
    expected = (coordinates(W)[:, :2] - offset) @ [1, 2] / unit
    close(gather(dr.RieszField(V, 0.5, mean=line).on(W).mean), expected, 1e-9)


def test_each_side_of_a_crack_keeps_its_own_values():
    field = dr.RieszField(lagrange(slit_square(4)), 0.4)
    W, same = space_of(slit_square(4), "DG1"), space_of(field.function_space.mesh, "DG1")
    close(*(np.sort(gather(field.on(space).sample(1))) for space in (W, same)), 1e-10)


def test_a_finer_sphere_may_stick_out():
    V, W = lagrange(sphere(2)), lagrange(sphere(3))
    height = ufl.SpatialCoordinate(V.mesh)[2]
    close(gather(dr.RieszField(V, 0.5, mean=height).on(W).mean), coordinates(W)[:, 2], 0.02)


@pytest.mark.parametrize("name", ["P1", "DG0", "DG1"])
def test_the_parent_gets_no_fluctuation_beyond_the_submesh(name):
    domain = square(4)
    inner = part_of(domain, lambda x: x[0] < 0.51)
    field, W = dr.RieszField(lagrange(inner), 0.4, mean=7), space_of(domain, name)
    X = gather(field.on(W).sample(1))
    centres = ufl.SpatialCoordinate(domain)[0]
    if name != "P1":
        centres = fem.Function(space_of(domain, "DG0"))
        centres.interpolate(lambda x: x[0])
    beyond = interpolated(centres, W) > 0.51
    assert np.all(X[beyond] == 7)
    close(np.sort(X[~beyond]), np.sort(gather(field.on(space_of(inner, name)).sample(1))), 1e-12)
    close(gather(field.on(W).normalized(pointwise=True).variance()), 1.0 * ~beyond, 1e-12)


@pytest.mark.parametrize("law", LAWS)
def test_statistics_follow_from_the_nodal_covariance(law):
    V = lagrange(square(4))
    with LAWS[law](V) as field:
        C = covariance_matrix(field)
        for W in (space_of(V.mesh, "Q2"), lagrange(moved(3))):
            R = evaluate(V, coordinates(W))
            if law == "matern":  # sigma is taken at W's points, not interpolated with the sample
                R = (1 + coordinates(W)[:, :1]) * R / (1 + coordinates(V)[:, 0])
            with field.on(W) as read:
                close(gather(read.variance()), np.diag(R @ C @ R.T), 1e-6)
                close(gather(read.covariance(coordinates(W)[5])), R @ C @ R[5], 1e-5)


@pytest.mark.parametrize(
    ("law", "name"),
    [(law, "DG0") for law in LAWS] + [("matern", "Q2"), ("matern", "moved"), ("twice", "moved")],
)
def test_pointwise_normalized_holds_the_variance_at_the_points_of_w(law, name):
    """Past the size at which the covariance is computed column by column."""
    V = lagrange(square(72))
    W = lagrange(moved(72)) if name == "moved" else space_of(V.mesh, name)
    # Read twice, a value mixes nodes that are no neighbours in the field's own mesh.
    prior = (
        LAWS["riesz"](V).on(lagrange(square(71))).normalized(pointwise=True)
        if law == "twice"
        else LAWS[law](V)
    )
    with prior, prior.on(W) as read, read.normalized(2, pointwise=True) as field:
        x = coordinates(W)
        for target in [(0.5, 0.5), (0, 0), (0.26, 0.5), (0.2, 0.3)]:
            i = np.linalg.norm(x[:, :2] - target, axis=1).argmin()
            assert gather(field.covariance(x[i]))[i] == pytest.approx(4, rel=0.01)


def test_normalized_cell_values_have_unit_variance_in_samples():
    V, count = lagrange(square(10)), 3200
    W = space_of(V.mesh, "DG0")
    field = dr.MaternField(V, 0.5, 0.5).on(W).normalized(pointwise=True)
    owned = W.dofmap.index_map.size_local
    squares = sum(X.x.array[:owned].real ** 2 for X in field.samples(count, 1)) / count
    close(np.concatenate(COMM.allgather(squares)), np.ones(200), 4.5 * np.sqrt(2 / count))


@pytest.mark.parametrize("name", ["DG0", "Q2"])
def test_conditioning_commutes_with_on_and_meets_normalized_cells(name):
    field, points = dr.RieszField(lagrange(square(4)), 0.4), [(0.3, 0.21), (0.7, 0.6)]
    W = space_of(field.function_space.mesh, name)
    first, second = field.condition(points, [1, 2]).on(W), field.on(W).condition(points, [1, 2])
    close(gather(first.sample(1)), gather(second.sample(1)), 1e-10)
    x = coordinates(W)[[3, 20]]
    X = (
        field.on(W)
        .normalized(pointwise=True)
        .condition(x + np.array([1e-3, 0, 0]), [1, 2])
        .sample(1)
    )
    close(gather(X)[[3, 20]], [1, 2], 1e-10)


def test_coupled_levels_of_cellwise_fields():
    fields = [dr.RieszField(lagrange(square(n)), 0.4) for n in (2, 4)]
    read = [field.on(space_of(field.function_space.mesh, "DG0")) for field in fields]
    for X, Y in zip(*(dr.CoupledLevels(f).sample(1) for f in (fields, read)), strict=True):
        close(gather(Y), interpolated(X, Y.function_space), 1e-12)


def test_the_rank_count_does_not_matter():
    samples = [
        dr.RieszField(lagrange(square(5, comm)), 0.4)
        .on(space_of(square(4, comm), "DG0"))
        .normalized(pointwise=True)
        .on(lagrange(square(4, comm)))
        .sample(1)
        for comm in (COMM, MPI.COMM_SELF)
    ]
    close(*map(by_position, samples), 1e-10)


def test_unfit_spaces():
    field, larger = dr.RieszField(lagrange(square(3)), 0.4), square(3)
    domain = field.function_space.mesh
    larger.geometry.x[:, 0] *= 1.5
    cases = [
        (lagrange(larger), r"point at \(1.5, .*outside the mesh of the field"),
        (lagrange(domain, 1, (2,)), "value shape"),
        (fem.functionspace(domain, ("N1curl", 1)), "Lagrange, DG or quadrature"),
        (lagrange(domain, 1, (2,)).sub(0), "collapse"),
        (domain, "FunctionSpace"),
    ] + [(lagrange(square(2, MPI.COMM_SELF)), "communicator")] * (COMM.size > 1)
    for W, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            field.on(W)


@pytest.mark.parametrize("name", ["P1", "P2"])
def test_a_field_on_facets_does_not_reach_the_thin_cells_beside_them(name):
    domain = mesh.create_unit_square(COMM, 4, 60)
    bottom = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    edge, W = mesh.create_submesh(domain, 1, bottom)[0], space_of(domain, name)
    variance = gather(dr.RieszField(lagrange(edge), 0.5).on(W).variance())
    assert np.array_equal(variance > 0, coordinates(W)[:, 1] < 1e-9)


def test_quadrature_weights_may_be_negative_or_zero():
    domain, points = square(4), np.array([[0.2, 0.2], [0.6, 0.2], [0.2, 0.6]])
    element = basix.ufl.quadrature_element("triangle", points=points, weights=np.r_[0.7, -0.2, 0])
    field = dr.RieszField(lagrange(domain), 0.5).on(fem.functionspace(domain, element))
    exact, estimate = gather(field.variance()), field.variance(samples=96)
    assert np.all(np.abs(gather(estimate) - exact) <= 5 * gather(estimate.error))
    unit = field.normalized(pointwise=True)
    close(gather(unit.sample(1)), gather(field.sample(1)) / np.sqrt(exact), 1e-10)
