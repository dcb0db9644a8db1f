import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, coordinates, gather, lagrange, square, value_at
from reference import Reference, close, matern

import dolfinx_riesz as dr

TENSOR = np.array([[2.0, 0.7], [0.7, 1.0]])


def test_every_way_to_give_a_diffusion():
    V = lagrange(square(5))
    x = ufl.SpatialCoordinate(V.mesh)
    function = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2, 2))))
    function.x.array.reshape(-1, 4)[:] = TENSOR.ravel()
    constant, varying = ufl.as_matrix(TENSOR), ufl.as_matrix([[1 + x[0], 0], [0, 2]])
    for given, meant in [
        (3, 3),
        (TENSOR, constant),
        (TENSOR.tolist(), constant),
        (function, constant),
        (lambda x: 1 + x[0], 1 + x[0]),
        ([[1 + x[0], 0], [0, 2]], varying),
    ]:
        field = dr.RieszField(V, 0.4, diffusion=given, method=dr.CIM(1e-10))
        close(
            gather(field.sample(1)), Reference(V, diffusion=meant, constants=1).sample(0.4, 1), 1e-9
        )


def test_2d_convention_and_unchanged_variance():
    V, angle = lagrange(square(96), 2), np.pi / 6
    D = dr.anisotropy((4, 1), angle=angle)
    x, y = (coordinates(V)[:, :2] - 0.5).T
    along, across = np.cos(angle) * x + np.sin(angle) * y, np.cos(angle) * y - np.sin(angle) * x
    field = dr.MaternField(V, 1, 0.15, diffusion=D)
    close(
        gather(field.covariance((0.5, 0.5))), matern(np.hypot(along / 2, across * 2), 1, 0.15), 0.02
    )
    for wall in ((0, 0.5), (0.5, 0)):
        assert value_at(field.covariance(wall), wall) == pytest.approx(1, abs=0.03)
    stretched = dr.MaternField(lagrange(V.mesh), 1, 0.1, diffusion=4 * D)
    assert value_at(stretched.covariance((0.5, 0.5)), (0.5, 0.5)) == pytest.approx(1, abs=0.03)


def test_3d_convention():
    direction = np.array([2, 2, 1]) / 3
    axes = np.array([direction, np.array([-1, 1, 0]) / 2**0.5, np.array([-1, -1, 4]) / 18**0.5])
    D = dr.anisotropy((4, 2, 1), direction=3 * direction)
    close(axes @ D @ axes.T, np.diag([4, 1, 0.25]), 1e-14)
    close(dr.anisotropy((4, 2, 1), angle=np.pi / 2), np.diag([1, 4, 0.25]), 1e-14)
    close(dr.anisotropy((4, 2, 1), direction=(0, 0, 1)), np.diag([0.25, 1, 4]), 1e-14)
    close(dr.anisotropy((4, 2, 1), direction=[(1, 0, 0), (1, 0, 1)]), np.diag([4, 0.25, 1]), 1e-14)

    V, D = (
        lagrange(mesh.create_unit_cube(COMM, 8, 8, 8), 2),
        dr.anisotropy((2, 1, 1), direction=direction),
    )
    offsets = coordinates(V) - 0.5
    r = np.sqrt(np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(D), offsets))
    found = gather(dr.MaternField(V, 1.5, 0.45, diffusion=D).covariance((0.5, 0.5, 0.5)))
    close(found[r < 0.25], matern(r, 1.5, 0.45)[r < 0.25], 0.06)


@pytest.mark.parametrize("dim", [2, 3])
def test_angle_and_direction_fields_match_numbers(dim):
    domain = square(1) if dim == 2 else mesh.create_unit_cube(COMM, 1, 1, 1)
    one, ratios = fem.Function(lagrange(domain)), (5, 2, 1)[:dim]
    one.x.array[:] = 1
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    for numbers, fields in [
        ({"angle": 0.7}, {"angle": 0.7 * one}),
        ({"direction": (1, 2, 3)[:dim]}, {"direction": one * ufl.as_vector((1, 2, 3)[:dim])}),
    ]:
        difference = dr.anisotropy((5 * one, *ratios[1:]), **fields)
        difference -= ufl.as_matrix(dr.anisotropy(ratios, **numbers))
        values = fem.Expression(difference, np.zeros((1, dim))).eval(domain, cells)
        assert np.abs(values).max(initial=0) < 1e-13
        V = lagrange(domain)
        samples = (
            dr.MaternField(V, 1, 3, diffusion=dr.anisotropy(ratios, **given)).sample(1)
            for given in (fields, numbers)
        )
        close(*map(gather, samples), 1e-9)


def test_a_layered_tensor_keeps_the_variance_in_each_layer():
    V = lagrange(square(100))
    D = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] < 0.5, 1, 3) * ufl.as_matrix(TENSOR)
    field = dr.MaternField(V, 1, 0.1, diffusion=D)
    for point in ((0.5, 0.25), (0.5, 0.75)):
        assert value_at(field.covariance(point), point) == pytest.approx(1, abs=0.04)


def test_unfit_tensors_are_refused():
    V = lagrange(square(4))
    x = ufl.SpatialCoordinate(V.mesh)
    for given, message in [
        (ufl.as_matrix([[1.99 - x[0] - x[1], 0], [0, 1]]), r"at \(1, 1\).*not positive definite"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        (np.nan, "not finite"),
        (0, "not positive definite"),
        ((1, 2), "2 by 2 tensor"),
    ]:
        with pytest.raises(ValueError, match=message):
            dr.RieszField(V, 0.5, diffusion=given)
    for call in [
        lambda: dr.anisotropy(3),
        lambda: dr.anisotropy((1, 0)),
        lambda: dr.anisotropy((2, 1), direction=(0, 0)),
        lambda: dr.anisotropy((2, 1), direction=(1, 0, 0)),
        lambda: dr.anisotropy((2, 1), angle=1, direction=(1, 0)),
    ]:
        with pytest.raises(ValueError, match=r"ratios|direction"):
            call()
