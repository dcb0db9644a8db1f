"""The mean, sigma and scale are evaluated where the output or an observation lives."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from helpers import coordinates, gather, integral, lagrange, space_of, square
from reference import close
from shapes import box, curved_triangles

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import compat
from dolfinx_riesz.discretization.snapshot import Snapshot
from dolfinx_riesz.geometry.cells import owned_cell_count

LAWS = {
    "riesz": lambda V, mean, scale: dr.RieszField(V, 0.4, mean=mean, scale=scale),
    "matern": lambda V, mean, scale: dr.MaternField(V, 1, 0.6, mean=mean, sigma=scale),
    "kernel": lambda V, mean, scale: dr.KernelField(V, 0.4, mean=mean, scale=scale),
}


def in_layer(x):
    return (x[1] > 0.4) & (x[1] < 0.6)


def layered(domain, kind, inside, outside):
    """A layer one cell thick on the mesh of 5 by 5."""
    if kind == "callable":
        return lambda x: np.where(in_layer(x), inside, outside)
    if kind == "UFL":
        y = ufl.real(ufl.SpatialCoordinate(domain)[1])
        return ufl.conditional(ufl.And(y > 0.4, y < 0.6), inside, outside)
    function = fem.Function(space_of(domain, kind))
    function.interpolate(layered(domain, "callable", inside, outside))
    return function


@pytest.mark.parametrize(
    ("law", "kind"),
    [(law, "DG0") for law in LAWS] + [("matern", kind) for kind in ("callable", "UFL", "Q2")],
)
def test_a_thin_layer_keeps_its_mean_and_scale(law, kind):
    V = lagrange(square(5))
    field = LAWS[law](V, layered(V.mesh, kind, -12.0, -5.0), layered(V.mesh, kind, 0.1, 2.0))
    unit = LAWS[law](V, 0, 1)
    for W in (space_of(V.mesh, "DG0"), space_of(V.mesh, "Q2"), space_of(square(10), "DG0")):
        inside = in_layer(coordinates(W).T)
        mean, scale = np.where(inside, -12, -5), np.where(inside, 0.1, 2)
        expected = mean + scale * gather(unit.on(W).sample(1))
        close(gather(field.on(W).sample(1)), expected, 1e-12)
        close(gather(field.on(W).variance()), scale**2 * gather(unit.on(W).variance()), 1e-10)
        close(gather(field.normalized().on(W).mean), mean, 1e-12)
        close(gather(field.normalized(pointwise=True).on(W).mean), mean, 1e-12)
        if W.mesh is V.mesh:
            close(gather(field.sample(1, out=fem.Function(W))), expected, 1e-12)


@pytest.mark.parametrize("kind", ["DG0", "callable", "UFL"])
def test_an_observation_in_the_layer_is_compared_with_the_layers_mean(kind):
    V, well = lagrange(square(5)), (0.33, 0.47)
    W, unit = space_of(V.mesh, "DG0"), dr.MaternField(V, 1, 0.6)
    mean, sigma = layered(V.mesh, kind, -12.0, -5.0), layered(V.mesh, kind, 0.1, 2.0)
    posterior = LAWS["matern"](V, mean, sigma).condition([well], [-11.9], noise=0.05)
    standard = gather(unit.condition([well], [1.0], noise=0.5).on(W).sample(1))
    expected = np.where(in_layer(coordinates(W).T), -12 + 0.1 * standard, -5 + 2 * standard)
    close(gather(posterior.sample(1, out=fem.Function(W))), expected, 1e-10)


def test_a_node_on_a_jump_takes_the_average_in_every_continuous_space():
    domain = square(5)
    field = dr.RieszField(lagrange(domain), 0.4, mean=layered(domain, "DG0", -12.0, -5.0))
    close(gather(field.on(lagrange(domain)).sample(1)), gather(field.sample(1)), 1e-13)
    assert -8.5 in gather(field.mean)


def test_later_changes_to_a_coefficient_or_the_mesh_do_not_reach_the_field():
    domain = square(5)
    V, W = lagrange(domain), space_of(domain, "DG0")
    function, constant = (
        layered(domain, "DG0", 1.0, 2.0),
        fem.Constant(domain, default_scalar_type(3)),
    )
    mean = constant * function + ufl.SpatialCoordinate(domain)[0]
    fields = [dr.RieszField(V, 0.4, mean=mean, scale=lambda x: 1 + x[1] ** 2) for _ in range(2)]
    before = gather(fields[0].on(W).sample(1))
    function.x.array[:], constant.value = 9, 9
    domain.geometry.x[:] *= 2
    close(gather(fields[1].sample(1, out=fem.Function(W))), before, 1e-12)


def test_a_callable_that_cannot_be_called_again_is_interpolated():
    V, slope = lagrange(square(3)), [1.0]
    W, nodal = (
        space_of(V.mesh, "DG0"),
        V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0],
    )
    fields = [dr.RieszField(V, 0.4, mean=m) for m in (lambda x: slope[0] * x[0], lambda _: nodal)]
    slope[0] = 5.0
    for field in fields:
        with pytest.warns(UserWarning, match="mean cannot be evaluated between"):
            close(gather(field.on(W).mean), coordinates(W)[:, 0], 1e-12)


@pytest.mark.parametrize(
    "build", [lambda: square(2), lambda: box(1, "hexahedron"), curved_triangles]
)
def test_snapshots_agree_with_compiled_expressions(build):
    domain = build()
    x, gdim = ufl.SpatialCoordinate(domain), domain.geometry.dim
    parts = [lagrange(domain, 3).ufl_element(), lagrange(domain, 1, (gdim,)).ufl_element()]
    w, f = (
        fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts))),
        fem.Function(lagrange(domain, 3)),
    )
    u = fem.Function(lagrange(domain, 2, (gdim,)))
    for function in (w.sub(0), f, w.sub(1).sub(0), u.sub(0), u.sub(1)):
        function.interpolate(lambda x: 2 + np.sin(3 * x[0] + x[1]))
    A, a, b = (
        fem.Constant(domain, np.eye(gdim, dtype=default_scalar_type) + 1),
        ufl.real(x[0] / 9),
        ufl.real(f),
    )
    unary = [
        "sqrt",
        "exp",
        "ln",
        "erf",
        "cos",
        "sin",
        "tan",
        "cosh",
        "sinh",
        "tanh",
        "acos",
        "asin",
        "atan",
    ]
    pieces = [
        *(getattr(ufl, name)(a + 0.5) for name in unary),
        ufl.dot(A * u, x) / ufl.det(A) + ufl.tr(ufl.outer(u, x)) + ufl.variable(f) ** 1.5,
        abs(w[0] - 2) * w[1] + w.sub(0) + u.sub(1),
        ufl.conditional(ufl.Or(ufl.Not(a < 0.03), ufl.eq(a, 7)), ufl.max_value(a, b), ufl.sign(a)),
        ufl.atan2(a, b) + ufl.min_value(b, 2),
        ufl.as_ufl(2.5),
    ]
    if compat.coordinate_map(domain).degree == 1:
        pieces += [ufl.div(u) + ufl.grad(f * x[0])[0], ufl.CellDiameter(domain)]
    expression = ufl.as_vector(pieces)
    points = np.random.default_rng(0).random((3, gdim)) / gdim
    cells = np.arange(owned_cell_count(domain), dtype=np.int32)
    expected = fem.Expression(expression, points, comm=domain.comm).eval(domain, cells)
    found = Snapshot(domain, expression).in_every_cell(points)
    np.testing.assert_allclose(found, expected.reshape(found.shape), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("kind", ["numbers", "expression", "callable"])
def test_symmetric_tensors_take_a_mean_and_scale_for_each_entry(kind):
    domain, entries = box(1, "tetrahedron"), np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    V, W, full = (
        fem.functionspace(
            domain, basix.ufl.element(family, "tetrahedron", k, shape=(3, 3), symmetry=symmetry)
        )
        for family, k, symmetry in (("P", 1, True), ("DG", 0, True), ("P", 1, None))
    )
    given = {
        "numbers": entries,
        "expression": ufl.as_matrix(entries.tolist()),
        "callable": lambda x: entries.reshape(9, 1) + 0 * x[0],
    }[kind]
    unit = dr.RieszField(lagrange(domain), 0.5).normalized(pointwise=True)
    field = dr.RieszField(V, 0.5, mean=given, scale=given)
    variance, squares = dr.RieszField(lagrange(domain), 0.5).variance(), entries**2
    for found, expected in (
        (field.on(W).mean, ufl.as_matrix(entries.tolist())),
        (field.variance(), variance * ufl.as_matrix(squares.tolist())),
        (
            dr.combine([unit, field]).variance(),
            ufl.as_matrix([[1 + variance * float(s) for s in row] for row in squares]),
        ),
    ):
        assert integral(domain, ufl.inner(found - expected, found - expected)) < 1e-16
    with pytest.raises(ValueError, match="mean is not symmetric"):
        dr.RieszField(V, 0.5, mean=np.triu(entries))
    with pytest.raises(ValueError, match="same symmetry"):
        field.sample(1, out=fem.Function(full))


def test_a_quadrature_function_cannot_be_read_at_the_nodes():
    domain = square(3)
    values = fem.Function(space_of(domain, "Q2"), name="k")
    values.x.array[:] = 0.5
    for options in {"hurst": values}, {"hurst": 0.5, "diffusion": values}:
        with pytest.raises(ValueError, match=r"k lies in a quadrature space.*DG space"):
            dr.RieszField(lagrange(domain), **options)
