"""Where X and out may live. The lognormal marginal is exp(X), which is easy to check."""

import gc
import weakref

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, lagrange, square
from scipy import stats

import dolfinx_riesz as dr

EXP = stats.lognorm(1)
ELEMENTS = {
    "P1": basix.ufl.element("Lagrange", "triangle", 1),
    "P3": basix.ufl.element("Lagrange", "triangle", 3),
    "DG0": basix.ufl.element("DG", "triangle", 0),
    "DG1": basix.ufl.element("DG", "triangle", 1),
    "quadrature": basix.ufl.quadrature_element("triangle", degree=2),
}


@pytest.fixture(scope="module", params=[1, 4], ids=["ranks without cells", "ghost cells"])
def domain(request):
    return square(request.param, ghost_mode=mesh.GhostMode.shared_facet)


def ramps(V):
    """A different linear function for each component, ghosts included."""
    x, y, _ = V.tabulate_dof_coordinates().T
    return np.column_stack([(c + 1) * x - 2 * y for c in range(V.dofmap.bs)])


def sample(domain, element):
    """The ramps, with ghosts that are out of date."""
    V = fem.functionspace(domain, element)
    X = fem.Function(V)
    X.x.array[:] = ramps(V).ravel()
    X.x.array[V.dofmap.index_map.size_local * V.dofmap.bs :] = np.nan
    return X


def assert_exp(function, sigma=1.0):
    expected = np.exp(ramps(function.function_space) / sigma).ravel()
    np.testing.assert_allclose(function.x.array, expected, rtol=1e-10)


@pytest.mark.parametrize("name", ELEMENTS)
@pytest.mark.parametrize("sigma", [2.0, np.array([0.5, 3])], ids=["scalar", "vector"])
def test_new_functions_and_in_place(domain, name, sigma):
    element = basix.ufl.blocked_element(ELEMENTS[name], (2,)) if np.ndim(sigma) else ELEMENTS[name]
    X = sample(domain, element)
    Y = dr.marginal(X, EXP, sigma=sigma)
    assert Y.function_space is X.function_space
    assert_exp(Y, sigma)
    assert dr.marginal(X, EXP, sigma=sigma, out=X) is X
    assert_exp(X, sigma)


@pytest.mark.parametrize("source", ["P1", "P3", "DG1"])
@pytest.mark.parametrize("target", ELEMENTS)
def test_x_is_read_before_it_is_transformed(domain, source, target):
    for wrap in (lambda e: e), (lambda e: basix.ufl.blocked_element(e, (2,))):
        out = fem.Function(fem.functionspace(domain, wrap(ELEMENTS[target])))
        assert_exp(dr.marginal(sample(domain, wrap(ELEMENTS[source])), EXP, out=out))


def test_a_jump_at_a_node_is_read_as_its_mean():
    domain = mesh.create_unit_interval(COMM, 6)
    out = dr.marginal(sample(domain, ("DG", 0)), EXP, out=fem.Function(lagrange(domain)))
    x = out.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(out.x.array, np.exp(x.clip(1 / 12, 11 / 12)), rtol=1e-10)


def test_parts_of_a_mixed_function(domain):
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(domain, basix.ufl.mixed_element([ELEMENTS["P1"], vector, vector]))
    w = fem.Function(W)
    w.x.array[:] = COMM.rank + 7
    dr.marginal(sample(domain, vector), stats.norm(), out=w.sub(1))
    dr.marginal(w.sub(1), EXP, out=w.sub(2))
    assert (w.x.array[W.sub(0).dofmap.list] == COMM.rank + 7).all()
    assert_exp(w.sub(2).collapse())
    assert_exp(dr.marginal(w.sub(1), EXP))
    assert_exp(dr.marginal(w.sub(1).sub(0), EXP))
    dr.marginal(w.sub(1).sub(0), EXP, out=w.sub(0))
    assert_exp(w.sub(0).collapse())


def test_cellwise_parts(domain):
    vector = basix.ufl.element("DG", "triangle", 1, shape=(2,))
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([ELEMENTS["DG0"], vector])))
    X = sample(domain, ("Lagrange", 1, (2,)))
    dr.marginal(X, EXP, out=w.sub(1))
    dr.marginal(X.sub(0), EXP, out=w.sub(0))
    assert_exp(w.sub(0).collapse())
    assert_exp(w.sub(1).collapse())


def test_one_component_in_place(domain):
    X = sample(domain, ("Lagrange", 2, (3,)))
    before, part = X.x.array.reshape(-1, 3).copy(), X.sub(1)
    dr.marginal(part, EXP, out=part)
    after = X.x.array.reshape(-1, 3)
    np.testing.assert_array_equal(after[:, ::2], before[:, ::2])
    np.testing.assert_allclose(after[:, 1], np.exp(ramps(X.function_space)[:, 1]), rtol=1e-10)


def test_complex_functions_get_real_values(domain):
    V = lagrange(domain)
    X, out = fem.Function(V, dtype=complex), fem.Function(lagrange(domain, 2), dtype=complex)
    X.x.array[:], out.x.array[:] = ramps(V).ravel(), 1j
    assert_exp(dr.marginal(X, EXP, out=out))
    X.x.array[:] += 1j
    with pytest.raises(ValueError, match="imaginary"):
        dr.marginal(X, EXP)


@pytest.mark.serial
def test_thousands_can_be_kept_and_the_mesh_is_freed():
    X = sample(square(1), ("Lagrange", 1, (2,)))
    kept = [dr.phases(Y, [1], [k]) for k in range(2100) for Y in (X, X.sub(0))]
    assert [Y.x.array[0] for Y in kept[1::2]] == list(range(2100))
    domain = weakref.ref(X.function_space.mesh)
    del X, kept
    gc.collect()
    assert domain() is None


def test_refusals_reach_all_ranks_and_leave_out_alone(domain):
    def function(element, on=domain):
        return fem.Function(fem.functionspace(on, element))

    X, out, broken = (function(("Lagrange", 1)) for _ in range(3))
    index_map = X.function_space.dofmap.index_map
    broken.x.array[: int(index_map.local_range[0] == 0 < index_map.size_local)] = np.nan
    out.x.array[:] = COMM.rank
    cases = [
        (broken, {}, "NaN"),
        (broken, {"out": function(("DG", 0))}, "NaN"),
        (X.x.array, {}, "X must be a dolfinx.fem.Function"),
        (X, {"out": X.x.array}, "out must be a dolfinx.fem.Function"),
        (X, {"sigma": 0}, "greater than 0"),
        (X, {"sigma": [1, 2]}, "Give one number"),
        (X, {"sigma": X}, "real numbers"),
        (X, {"out": function(("Lagrange", 1), square(2))}, "another mesh"),
        (X, {"out": function(("Lagrange", 1, (2,)))}, "value shape"),
        (function(("RT", 1)), {}, "not values at points"),
        (function(ELEMENTS["quadrature"]), {}, "same quadrature rule"),
        (function(basix.ufl.mixed_element([ELEMENTS["P1"]] * 2)), {}, "mixed space"),
    ]
    if COMM.size > 1:
        cases.append((X, {"sigma": 1 + COMM.rank}, "sigma differs"))
        cases.append((X, {"out": out if COMM.rank else None}, "out differs"))
    for source, options, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            dr.marginal(source, EXP, **{"out": out} | options)
    assert (out.x.array == COMM.rank).all()
