"""Averages and gradients as data and as targets, against dense algebra."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from helpers import COMM, coordinates, dense, gather, lagrange, space_of, square
from reference import Reference, close, evaluate, kriged, log_density, matern, on_boundary
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr
from dolfinx_riesz.fields.observing import closed_form

TIGHT, PLANE = dr.CIM(1e-9), [1, lambda x: x[0], lambda x: x[1]]


def plane(x):
    return np.c_[np.ones(len(x)), x[:, :2]]


def blocks(count, side, seed=0, each=3):
    """The points and the weights of averages over random squares."""
    offsets = side * (np.indices((each, each)).reshape(2, -1).T + 0.5) / each
    corners = np.random.default_rng(seed).uniform(0, 1 - side, (count, 1, 2))
    return (corners + offsets).reshape(-1, 2), sparse.kron(
        sparse.eye(count), [[each**-2] * each**2]
    )


def slopes(count, seed=0, step=1e-4):
    x = np.random.default_rng(seed).uniform(0.15, 0.85, (count, 1, 2))
    return (x + step * np.eye(2, k=-1)).reshape(-1, 2), sparse.kron(
        sparse.eye(count), [[-1, 1]]
    ) / step


def both(*parts):
    return np.vstack([x for x, _ in parts]), sparse.block_diag([W for _, W in parts]).toarray()


@pytest.fixture(scope="module")
def V():
    return lagrange(square(8))


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("floats", [False, True])
def test_averages_and_gradients(V, floats, noise):
    reference = Reference(V, constants=1) if floats else Reference(V, on_boundary)
    field = dr.RieszField(V, 0.6, bcs=[dr.Dirichlet()] * (not floats), mean=2, method=TIGHT)
    (x, W), (t, T) = both(blocks(9, 0.3), slopes(4)), both(blocks(3, 0.5, 1), slopes(2, 1))
    W[0] *= 7  # an integral
    C, P, R = reference.covariance(0.6), W @ evaluate(V, x), T @ evaluate(V, t)
    y, data = W @ (2 + np.sin(3 * x[:, 0]) / 3), dr.Functionals.from_points(x, W)
    B, nodes = W @ plane(x), plane(coordinates(V))
    mean, covariance = kriged(C, P, y, noise, (B, nodes))
    posterior = field.condition(data, y, noise=noise, trend=PLANE)
    close(gather(posterior.mean), mean, 1e-7)
    close(gather(posterior.variance()), covariance.diagonal(), 1e-6)
    found = posterior.predict(dr.Functionals.from_points(t, sparse.csr_matrix(T)))
    close(found.mean, R @ mean, 1e-7)
    np.testing.assert_allclose(found.std**2, np.diag(R @ covariance @ R.T), 1e-5, 1e-12)
    if not noise:
        close(P @ gather(posterior.sample(1)), y, 1e-9)
    K = P @ C @ P.T + noise**2 * np.eye(len(y))
    expected = log_density(K, y, B[:, 1:], B[:, :1]) if floats else log_density(K, y, B)
    assert field.log_likelihood(data, y, noise=noise, trend=PLANE) == pytest.approx(
        expected, abs=1e-4
    )


def test_gradients_alone_leave_the_mean_open(V):
    (x, W), field = slopes(6), dr.RieszField(V, 0.8, method=TIGHT)
    data, y = dr.Functionals.from_points(x, W), np.linspace(-0.3, 0.3, 6)
    mean = kriged(Reference(V, constants=1).covariance(0.8), W @ evaluate(V, x), y, 0.1)[0]
    close(gather(field.condition(data, y, noise=0.1).mean), mean, 1e-7)
    with pytest.raises(ValueError, match="gradients alone"):
        field.condition(data, y, unknown_mean=True)
    with pytest.raises(ValueError, match=r"factor of trend\[0\]"):
        dr.MaternField(V, 1, 1).condition(data, y, noise=0.1, trend=[1])
    thirds = dr.Functionals.from_points(x[:5:2], [[0.1, 0.2, -0.3]])
    close(*(gather(field.condition(thirds, [0.1], trend=t).mean) for t in ([1], [])), 1e-12)


@pytest.mark.parametrize("count", [5_000, 5_200])
def test_thousands_of_blocks(count):
    """With more data than nodes, the posterior has a small precision matrix."""
    V, (x, W) = lagrange(square(12)), blocks(count, 0.1, each=2)
    C, P = Reference(V, on_boundary).covariance(0.5), W @ sparse.csr_array(evaluate(V, x))
    y = W @ (np.sin(np.pi * x).prod(axis=1) / 4) + np.random.default_rng(0).normal(0, 0.1, count)
    covariance = np.linalg.solve(np.eye(len(C)) + C @ (P.T @ P).toarray() / 0.1**2, C)
    field = dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()], method=TIGHT)
    posterior = field.condition(dr.Functionals.from_points(x, W), y, noise=0.1)
    close(gather(posterior.mean), covariance @ (P.T @ y) / 0.1**2, 1e-6)
    close(
        gather(posterior.covariance((0.5, 0.5))),
        evaluate(V, np.array([(0.5, 0.5)]))[0] @ covariance,
        1e-5,
    )


@pytest.mark.parametrize(("limit", "tol"), [(20_000, 1e-4), (0, 0.15)])
def test_what_the_mesh_misses_within_small_blocks(limit, tol, monkeypatch):
    """By the closed form, and by the way that very many points take."""
    monkeypatch.setattr(closed_form, "_MOST_POINTS", limit)
    (x, W), (t, T) = (
        both(blocks(40, 0.04), slopes(5, step=1e-3)),
        both(blocks(15, 0.03, 1), slopes(3, 1, 1e-3)),
    )
    C = matern(cdist(*[np.vstack([x, t])] * 2), 1.5, 0.5)
    P, R = np.split(block_diag(W, T), [len(W)])
    y = np.linalg.cholesky(P @ C @ P.T) @ np.random.default_rng(0).standard_normal(len(P))
    mean, covariance = kriged(C, P, y, 0.01, reading=R)
    field = dr.FreeSpaceField(lagrange(square(16)), dr.models.Matern(1.5, 0.5))
    posterior = field.condition(
        dr.Functionals.from_points(x, W), y, noise=0.01, missed_variance=True
    )
    found = posterior.predict(dr.Functionals.from_points(t, T))
    np.testing.assert_allclose(found.std, covariance.diagonal() ** 0.5, rtol=tol)
    assert np.all(np.abs(found.mean - mean) < 2 * tol * found.std)


def load(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    V = form.arguments()[0].ufl_function_space()
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(COMM.allgather(vector.array[:owned].real))


def strips(domain, count):
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    numbers = (count * mesh.compute_midpoints(domain, 2, cells)[:, 0]).astype(np.int32)
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, numbers))


def test_forms_beside_points(V):
    v, dx, weight = ufl.TestFunction(V), strips(V.mesh, 4), fem.Function(V)
    weight.interpolate(lambda x: 1 + x[1])
    forms = [ufl.conj(v) / (0.2 + k / 10) * dx(k) for k in range(3)]
    forms += [weight * ufl.conj(v) * ufl.ds + ufl.conj(v).dx(0) * dx((1, 3))]
    data, F = dr.Functionals.from_forms(forms), np.array([load(form) for form in forms])
    weight.x.array[:] = 0
    x, y = np.array([(0.3, 0.7), (0.9, 0.2)]), np.array([0.1, 0.3, -0.2, 0.5, 0.2, 0])
    P, ones = np.vstack([F, evaluate(V, x)]), np.ones((81, 1))
    mean, covariance = kriged(Reference(V, constants=1).covariance(0.4), P, y, 0, (P @ ones, ones))
    field = dr.RieszField(V, 0.4, method=TIGHT)
    first = field.condition(data, y[:4])
    close(gather(first.condition(x, y[4:]).mean), mean, 1e-7)
    close(F @ gather(first.sample(3)), y[:4], 1e-10)
    close(
        gather(field.condition(x, y[4:]).condition(data, y[:4]).variance()),
        covariance.diagonal(),
        1e-6,
    )
    total = dr.Functionals.from_forms([ufl.conj(v) * ufl.dx])
    volumes = dense(ufl.inner(ufl.TrialFunction(V), v) * ufl.dx).sum(axis=0)
    found = first.condition(x, y[4:]).predict(total)
    close(np.ravel(found), [volumes @ mean, np.sqrt(volumes @ covariance @ volumes)], 1e-6)
    assert (len(data), repr(data)) == (4, "<4 functionals from forms>")


def test_cell_averages_share_a_kernel_and_may_lie_in_another_space():
    domain, count = square(64), 64
    v, dx = ufl.TestFunction(space_of(domain, "DG0")), strips(domain, count)
    data = dr.Functionals.from_forms(
        ufl.conj(v) * (count + 1e-9 * k + 1e-9) * dx(k) for k in range(count)
    )
    field = dr.FreeSpaceField(lagrange(domain), dr.models.Matern(1, 0.5), mean=lambda x: x[0])
    close(field.predict(data).mean, (np.arange(count) + 0.5) / count, 1e-8)


def test_a_form_mixes_the_components_and_points_do_not():
    V = lagrange(square(5), 1, (2,))
    field, v = dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()], method=TIGHT), ufl.TestFunction(V)
    forms = [ufl.conj(v[0] + 2 * v[1]) * ufl.dx, ufl.conj(ufl.div(v)) * strips(V.mesh, 5)(1)]
    data, F = dr.Functionals.from_forms(forms), np.array([load(form) for form in forms])
    scalar = lagrange(V.mesh)
    C, y = np.kron(Reference(scalar, on_boundary).covariance(0.5), np.eye(2)), np.array([0.1, 0.02])
    close(field.predict(data).std ** 2, np.diag(F @ C @ F.T), 1e-7)
    close(gather(field.condition(data, y, noise=0.01).mean), kriged(C, F, y, 0.01)[0], 1e-7)
    x, W = blocks(3, 0.4)
    averages, values = dr.Functionals.from_points(x, W), np.arange(6).reshape(3, 2) / 30
    posterior = field.condition(averages, values)
    close(W @ evaluate(scalar, x) @ gather(posterior.sample(1)).reshape(-1, 2), values, 1e-9)
    close(posterior.predict(data).mean, F @ gather(posterior.mean), 1e-9)


def test_a_functional_that_leaves_the_mesh(V):
    field = dr.MaternField(V, 1, 0.9, mean=3)
    data = dr.Functionals.from_points([(0.2, 0.2), (0.4, 0.4), (2, 2)], [[1, 1, 0], [0, 1, 1]])
    with pytest.raises(ValueError, match=r"row 2 .*outside the mesh"):
        field.predict(data)
    np.testing.assert_allclose(field.predict(data, outside="nan").mean, [6, np.nan])
    posterior = field.condition(data, np.ma.masked_array([7, 0], [0, 1]))
    assert posterior.predict(data, outside="nan").mean[0] == pytest.approx(7)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda V: dr.Functionals.from_points(np.zeros((3, 2)), np.ones((2, 2))),
            ValueError,
            "column for each",
        ),
        (
            lambda V: dr.Functionals.from_points(np.zeros((2, 2)), [[1, 1], [0, 0]]),
            ValueError,
            "row 1",
        ),
        (lambda V: dr.Functionals.from_points(np.zeros((1, 2)), [[np.nan]]), ValueError, "NaN"),
        (lambda V: dr.Functionals.from_forms([]), ValueError, "empty"),
        (
            lambda V: dr.Functionals.from_forms([fem.Function(V) * ufl.dx]),
            TypeError,
            "linear UFL form",
        ),
        (
            lambda V: dr.Functionals.from_forms(
                [ufl.conj(ufl.TestFunction(V)) * strips(V.mesh, 2)(7)]
            ),
            ValueError,
            r"forms\[0\] is 0",
        ),
        (
            lambda V: dr.Functionals.from_forms(
                [ufl.conj(ufl.TestFunction(lagrange(V.mesh, 1, (2,)))[0]) * ufl.dx]
            ),
            ValueError,
            "value shape",
        ),
    ],
)
def test_bad_functionals(V, make, error, message):
    with pytest.raises(error, match=message):
        dr.MaternField(V, 1, 0.9).predict(make(V))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_step_that_roundoff_blurs_draws_a_warning():
    field = dr.FreeSpaceField(lagrange(square(16)), dr.models.Matern(2.5, 0.5))
    fine, blurred = (dr.Functionals.from_points(*slopes(1, step=step)) for step in (5e-4, 1e-6))
    posterior = field.condition(fine, [1], missed_variance=True)
    assert posterior.predict(fine).mean == pytest.approx(1, abs=1e-4)
    with pytest.warns(UserWarning, match="roundoff blurs"):
        posterior.predict(blurred)
    with pytest.warns(UserWarning, match="roundoff blurs"):
        field.condition(blurred, [1], missed_variance=True)


def test_a_plain_prediction_of_forms_warns_of_what_the_data_had():
    V, x = lagrange(square(16)), np.random.default_rng(0).uniform(0, 1, (200, 2))
    posterior = dr.FreeSpaceField(V, dr.models.Matern(0.5, 0.5)).condition(
        x, 0 * x[:, 0], noise=0.01
    )
    v, dx = ufl.TestFunction(V), strips(V.mesh, 16)
    with pytest.warns(UserWarning, match="missed_variance=True"):
        posterior.predict(dr.Functionals.from_forms(ufl.conj(v) * 16.0 * dx(k) for k in range(16)))
