"""Bad input raises on every rank. A rank that missed the error would hang the suite."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, gather, lagrange, mesh_from, sphere, square

import dolfinx_riesz as dr

LAST = COMM.rank == COMM.size - 1
parallel = pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can disagree")


@pytest.fixture(scope="module")
def V():
    return lagrange(square(6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hurst": np.nan}, "hurst must be finite"),
        ({"hurst": -1}, "hurst must be greater than -1"),
        ({"hurst": "0.5"}, "hurst must be a real number"),
        ({"hurst": np.nan if LAST else 0.5}, "hurst must be finite"),
        ({"hurst": lambda x: np.where(x[0] + x[1] > 1.99, np.inf, 0.5)}, r"hurst at \(1, 1\)"),
        ({"hurst": lambda x: x[:2]}, "one value"),
        ({"scale": 0}, "scale must be greater than 0"),
        ({"mean": np.inf}, "mean .*must be finite"),
        ({"mean": None}, "mean must be a number"),
        ({"origin": (2, 0.5)}, "outside the mesh"),
        ({"origin": (0.5, 0.5, 1)}, "outside the mesh"),
        ({"origin": (0.5, np.nan)}, "NaN"),
        ({"origin": (0.5, 0.5), "bcs": [dr.Dirichlet()]}, "already holds"),
        ({"bcs": ["dirichlet"]}, "Use Dirichlet"),
        ({"bcs": [dr.Robin(-1)]}, "at least 0"),
        ({"bcs": [dr.Robin(np.nan)]}, "finite"),
        ({"bcs": [dr.Dirichlet([])]}, "no facets on any rank"),
        ({"bcs": [dr.Dirichlet([10**6] if LAST else [])]}, "local indices"),
        ({"bcs": [dr.Dirichlet(lambda x: x[0] < 1)]}, "array of local indices"),
        ({"method": "cim"}, "method must be"),
        ({"method": dr.CIM(shift_groups=COMM.size + 1)}, "shift_groups"),
    ],
)
def test_bad_arguments(V, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dr.RieszField(V, **{"hurst": 0.5} | arguments)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dr.CIM(0),
        lambda: dr.CIM(np.nan),
        lambda: dr.CIM(nodes=0),
        lambda: dr.CIM(solver="lu"),
        lambda: dr.CIM(quadrature="gauss"),
        lambda: dr.CIM(petsc_options="-pc_type lu"),
        lambda: dr.CIM(solver="batched", quadrature="conformal"),
        lambda: dr.Spectral(0),
        lambda: dr.Spectral(2.5),
        lambda: dr.Spectral("some"),
    ],
)
def test_bad_settings(build):
    with pytest.raises((TypeError, ValueError), match=r"must be|takes neither"):
        build()


def test_unsupported_spaces(V):
    mixed = basix.ufl.mixed_element([V.ufl_element()] * 2)
    for element in (("DG", 1), ("DG", 0), ("N1curl", 1), ("CR", 1), mixed):
        with pytest.raises(ValueError, match="continuous Lagrange"):
            dr.RieszField(fem.functionspace(V.mesh, element), 0.5)
    with pytest.raises(ValueError, match="collapse"):
        dr.RieszField(lagrange(V.mesh, 1, (2,)).sub(0), 0.5)
    with pytest.raises(TypeError, match="FunctionSpace"):
        dr.RieszField(V.mesh, 0.5)
    with pytest.raises(ValueError, match="single precision"):
        dr.WhiteNoise(lagrange(square(2, dtype=np.float32)))


def test_unfit_meshes():
    flat = mesh_from([(0, 0), (1, 0), (0, 1), (2, 0)], [(0, 1, 2), (0, 1, 3)])
    with pytest.raises(ValueError, match=r"cell at \(1, 0\) has no volume"):
        dr.RieszField(lagrange(flat), 0.5)
    with pytest.raises(ValueError, match="fix every node"):
        dr.RieszField(lagrange(square(1)), 0.5, bcs=[dr.Dirichlet()])
    with pytest.raises(ValueError, match="no boundary"):
        dr.RieszField(lagrange(sphere(0)), 0.5, bcs=[dr.Dirichlet()])


def test_unfit_conditions(V):
    def corner(x):
        return x[0] + x[1] > 1.99

    bc = fem.dirichletbc(default_scalar_type(1), fem.locate_dofs_geometrical(V, corner), V)
    with pytest.raises(ValueError, match="not homogeneous"):
        dr.RieszField(V, 0.5, bcs=[bc])
    W = lagrange(V.mesh, 2)
    bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_geometrical(W, corner), W)
    with pytest.raises(ValueError, match="another space"):
        dr.RieszField(V, 0.5, bcs=[bc])
    inner = mesh.locate_entities(V.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    with pytest.raises(ValueError, match="interior facets"):
        dr.RieszField(V, 0.5, bcs=[dr.Robin(1, inner)])
    with pytest.raises(ValueError, match="another mesh"):
        dr.RieszField(V, ufl.SpatialCoordinate(square(2))[0])


def test_bad_calls_leave_the_field_usable(V):
    field = dr.RieszField(V, 0.5)
    before = gather(field.sample(1))
    for call, message in [
        (lambda: field.sample(-1), "seed must be at least 0"),
        (lambda: field.sample(1.5), "seed must be an integer"),
        (lambda: field.sample(None), "seed must be an integer"),
        (lambda: field.sample(1, 2**64), "index must be at most"),
        (lambda: field.samples(-1, 1), "count"),
        (lambda: field.sample(1, out=np.zeros(3)), "out must be"),
        (lambda: field.sample(1, out=fem.Function(lagrange(square(2)))), "another mesh"),
        (lambda: field.sample(1, out=fem.Function(lagrange(V.mesh, 1, (2,)))), "value shape"),
        (lambda: field.covariance((1.001, 0.5)), "outside the mesh"),
        (lambda: field.covariance((0.5,)), "2 coordinates"),
        (lambda: field.normalized(-1), "sigma"),
        (lambda: field.variance(samples=3), "samples"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    np.testing.assert_array_equal(gather(field.sample(1)), before)


@parallel
def test_arguments_that_differ_between_ranks(V):
    field = dr.RieszField(V, 0.5)
    for call in (field.sample, dr.WhiteNoise(V).load, lambda seed: field.samples(2, seed)):
        with pytest.raises(ValueError, match=r"seed differs between ranks.*seed \+ rank"):
            call(7 + COMM.rank)
    for call in [
        lambda: field.sample(7, COMM.rank),
        lambda: field.samples(1 + LAST, 7),
        lambda: field.covariance((0.5, 0.1 * COMM.rank)),
        lambda: field.condition([(0.5, 0.5)], [COMM.rank]),
        lambda: dr.RieszField(V, 0.5 + 0.1 * LAST),
        lambda: dr.RieszField(V, fem.Constant(V.mesh, 0.5 + 0.1 * LAST)),
        lambda: dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()] * LAST),
        lambda: dr.RieszField(V, 0.5, method=dr.CIM(1e-3 if LAST else 1e-4)),
    ]:
        with pytest.raises(ValueError, match="differs between ranks"):
            call()


def test_use_after_destroy(V):
    with dr.RieszField(V, 0.5) as field:
        X, stream, derived = field.sample(1), field.samples(3, 1), field.normalized()
        before, _ = gather(X), next(stream)
    field.destroy()
    for call in [
        lambda: field.sample(1),
        lambda: field.samples(1, 1),
        lambda: next(stream),
        lambda: field.covariance((0.5, 0.5)),
        lambda: field.mean,
        field.variance,
        field.normalized,
        field.info,
    ]:
        with pytest.raises(RuntimeError, match="destroyed"):
            call()
    np.testing.assert_array_equal(gather(X), before)
    assert np.corrcoef(gather(derived.sample(1)), before)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("groups", [1, COMM.size])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "did not converge: DIVERGED_"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "stops before it is accurate"),
        ({"pc_type": "no_such_thing"}, "Check petsc_options"),
    ],
)
def test_a_failed_solve_raises(V, options, message, groups):
    with pytest.raises(dr.ConvergenceError, match=message):
        dr.RieszField(V, 0.5, method=dr.CIM(petsc_options=options, shift_groups=groups)).sample(1)


def test_a_nearly_singular_operator_warns(V):
    with pytest.warns(UserWarning, match="nearly singular"):
        dr.RieszField(V, 0.5, bcs=[dr.Robin(1e-13)])


def test_a_misspelt_option_warns(V):
    with pytest.warns(UserWarning, match="kps_type"):
        dr.RieszField(V, 0.5, method=dr.CIM(petsc_options={"kps_type": "cg"})).destroy()


@pytest.mark.serial
def test_without_dolfinx_the_import_names_both_remedies(run_mpi):
    program = """
import sys
sys.modules["dolfinx"] = None
try:
    import dolfinx_riesz
except ImportError as error:
    print(error)
"""
    message = run_mpi(1, "-c", program).stdout
    assert "[binary]" in message and "[fenicsx]" in message
