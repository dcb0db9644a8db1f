"""Whatever reads like a look-up works on one rank alone, and gives what all ranks would get."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, lagrange, space_of, square

import dolfinx_riesz as dr

POINTS = np.random.default_rng(0).random((40, 2))
VALUES = np.sin(5 * POINTS[:, 0]) + 0.1 * np.random.default_rng(1).normal(size=40)


def ramp(x):
    return 1 + x[0] - 2 * x[1]


def matern(V, **options):
    return dr.MaternField(V, 1, 0.5, mean=ramp, **options)


FIELDS = {
    "batched": lambda V: dr.RieszField(V, 0.3, mean=ramp),
    "multigrid": lambda V: matern(V, method=dr.CIM(solver="iterative")),
    "ksp": lambda V: matern(V, method=dr.CIM(petsc_options={"ksp_type": "cg"})),
    "spectral": lambda V: dr.RieszField(V, 0.3, mean=ramp, method=dr.Spectral(6)),
    "open": lambda V: matern(V, walls="open"),
    "kernel": lambda V: dr.KernelField(V, 0.3, mean=ramp),
    "free space": lambda V: dr.FreeSpaceField(V, dr.models.Matern(1, 0.5), mean=ramp),
    "sum": lambda V: dr.combine([matern(V), dr.FreeSpaceField(V, dr.models.Gaussian(1))]),
    "elsewhere": lambda V: matern(V).on(lagrange(square(5), 2)).normalized(pointwise=True),
    "posterior": lambda V: matern(V).condition(POINTS, ramp(POINTS.T), noise=0.1),
}


def each_rank_alone(look_up):
    """Its result on this rank, while all others wait. A message would make this hang."""
    for rank in range(COMM.size):
        if rank == COMM.rank:
            result = look_up()
        COMM.Barrier()
    return result


@pytest.mark.parametrize("kind", FIELDS)
def test_a_field(kind):
    with FIELDS[kind](lagrange(square(12))) as field:
        mean = each_rank_alone(lambda: field.mean)
        x = field.function_space.tabulate_dof_coordinates().T
        np.testing.assert_allclose(mean.x.array, ramp(x), atol=1e-9)  # with the ghosts
        mean.x.array[:] = 0
        np.testing.assert_allclose(field.mean.x.array, ramp(x), atol=1e-9)
        field.sample(1)
        seen = each_rank_alone(lambda: (field.info(), repr(field), dir(field)))
    assert all(other == seen for other in COMM.allgather(seen))
    if kind in ("multigrid", "ksp"):
        assert len(seen[0]["iterations"]) == len(seen[0]["shifts"])
        assert min(seen[0]["iterations"]) > 0


def test_the_mean_in_a_space_of_moments():
    V = lagrange(square(6))
    W = fem.functionspace(V.mesh, ("N1curl", 1))
    gradient = dr.MaternField(V, 2, 1, mean=ramp).apply(ufl.grad, W)
    expected = fem.Function(W)
    expected.interpolate(lambda x: np.outer([1, -2], np.ones(x.shape[1])))
    found = each_rank_alone(lambda: gradient.mean)
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-12)


def test_eigenvalues_expansions_processes_and_statistics():
    V = lagrange(square(8))
    field = dr.RieszField(V, 0.5, bcs=[dr.Dirichlet()], method=dr.Spectral(4))
    values, modes = each_rank_alone(field.eigenpairs)
    assert values[0] == pytest.approx(2 * np.pi**2, rel=0.05) and len(modes) == len(values)

    expansion = field.karhunen_loeve(1)
    mode = each_rank_alone(lambda: expansion.modes[0])
    np.testing.assert_allclose(np.abs(mode.x.array), np.abs(modes[0].x.array), atol=1e-3)

    process, variance = field.in_time(dr.models.Brownian(), step=1), field.variance()
    path, statistics = process.path(1), dr.Statistics(V)
    for X in field.samples(2, 1):
        statistics.add(X)
    things = expansion, process, path, statistics, dr.WhiteNoise(V)
    seen = each_rank_alone(lambda: [*map(repr, things), variance.relative_error, process.step])
    assert all(other == seen for other in COMM.allgather(seen))
    assert each_rank_alone(lambda: statistics.variance).function_space is V


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("law", "given"),
    [(dr.FreeSpaceField, {"model": dr.models.Matern(1.5, None)}), (dr.RieszField, {"hurst": 0.8})],
)
def test_a_fit(law, given):
    V = lagrange(square(10)) if law is dr.RieszField else space_of(square(4), "DG0")
    fit = dr.fit(law, V, POINTS, VALUES, progress=False, **given)

    def numbers():
        interval = fit.interval("noise") if law is dr.FreeSpaceField else ()
        found = *fit.standard_errors.values(), *fit.trend, fit.log_likelihood, *interval
        return [*found, *fit.leave_one_out().std], str(fit)

    found, summary = each_rank_alone(numbers)
    assert "Log-likelihood" in summary
    np.testing.assert_allclose(found, COMM.bcast(found), rtol=1e-6)
