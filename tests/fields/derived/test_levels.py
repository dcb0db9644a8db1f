import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, coordinates, dense, gather, lagrange, mesh_from, square
from reference import Reference, close, load
from shapes import rectangle

import dolfinx_riesz as dr


def prolongation(coarse, fine, n):
    """The hat functions of the n by n square, in closed form, at the fine nodes."""
    x, y = n * (coordinates(fine)[:, None, :2] - coordinates(coarse)[None, :, :2]).transpose(
        2, 0, 1
    )
    return np.maximum(0, 1 - np.maximum(np.maximum(abs(x), abs(y)), abs(x - y)))


def refined(domain):
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


@pytest.mark.parametrize("method", [dr.CIM(1e-10), dr.Spectral("all")])
def test_the_coarse_load_is_the_restricted_fine_one(method):
    coarse = square(3)
    spaces = [lagrange(coarse), lagrange(refined(coarse)), lagrange(refined(refined(coarse)), 2)]
    fields = [dr.RieszField(V, 0.4, method=method) for V in spaces]
    levels = dr.CoupledLevels(fields)
    X = levels.sample(5, 2)
    close(gather(X[2]), gather(fields[2].sample(5, 2)), 1e-12)
    reference, b = (
        Reference(spaces[0], constants=1),
        prolongation(spaces[0], spaces[2], 3).T @ load(spaces[2], 5, 2),
    )
    close(gather(X[0]), reference.amplitudes(0.4) @ reference.vectors.T @ b, 1e-9)
    out = [fem.Function(V) for V in spaces]
    assert all(found[0] is out[0] for found in levels.samples(2, 5, start=1, out=out))
    close(gather(out[1]), gather(X[1]), 1e-12)


def test_a_coarse_level_has_its_own_law():
    fields = [
        dr.MaternField(lagrange(square(n)), 1, 0.6).condition([(0.5, 0.5)], [1], noise=0.5)
        for n in (4, 8)
    ]
    owned, count = fields[0].function_space.dofmap.index_map.size_local, 3200
    X = [pair[0].x.array[:owned].real for pair in dr.CoupledLevels(fields).samples(count, 1)]
    squares = (np.hstack(COMM.allgather(X)) - gather(fields[0].mean)) ** 2
    close(
        squares.mean(axis=0) / gather(fields[0].variance()), np.ones(25), 4.5 * np.sqrt(2 / count)
    )


@pytest.mark.parametrize("hurst", [0.25, 0.5])
def test_the_mean_squared_difference_falls_like_h_to_the_2h(hurst):
    sizes, count = (8, 16, 32), 256
    means = []
    for n in sizes[:-1]:
        coarse, fine = lagrange(square(n)), lagrange(square(2 * n))
        M = dense(ufl.inner(ufl.TrialFunction(fine), ufl.TestFunction(fine)) * ufl.dx)
        levels = dr.CoupledLevels([dr.RieszField(V, hurst) for V in (coarse, fine)])
        a, b = map(
            np.array, zip(*[map(gather, pair) for pair in levels.samples(count, n)], strict=True)
        )
        gaps = b - a @ prolongation(coarse, fine, n).T
        means.append(np.sum(gaps @ M * gaps, axis=1))
    rate = np.log2(means[0].mean() / means[1].mean())
    error = np.hypot(*(m.std() / m.mean() for m in means)) / np.sqrt(count) / np.log(2)
    assert rate == pytest.approx(2 * hurst, abs=4 * error + 0.06)  # 0.06: walls on a coarse mesh


def test_spaces_that_are_not_nested_are_refused():
    for sizes in ((3, 4), (4, 2)):
        with pytest.raises(ValueError, match="must contain the one before it"):
            dr.CoupledLevels([dr.RieszField(lagrange(square(n)), 0.4) for n in sizes])


def turned_strip(n, offset=0.0):
    domain, (c, s) = rectangle((4, 1), (4 * n, n)), (np.cos(np.pi / 6), np.sin(np.pi / 6))
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ [[c, s], [-s, c]] + offset
    return domain


def arc(n):
    t = np.linspace(0, 1, n + 1)
    return mesh_from(np.c_[2 * t, t * (1 - t)], np.c_[:n, 1 : n + 1], "interval")


def ellipse(n):
    """Its vertices lie on the curve, so each level has other extents and moments."""
    domain = square(n)
    u, v = 2 * domain.geometry.x[:, :2].T - 1
    x = np.c_[3 * u * np.sqrt(1 - v**2 / 2), 0.3 * v * np.sqrt(1 - u**2 / 2)]
    domain.geometry.x[:, :2] = x @ [[0.8, 0.6], [-0.6, 0.8]] + 4e6
    return domain


def open_field(domain, length=1.5, **options):
    with warnings.catch_warnings(action="ignore"):
        return dr.MaternField(lagrange(domain), 1.5, length, walls="open", **options)


def mean_squared_difference(coarse, fine):
    """At the coarse nodes, each of which is a fine one too."""
    x, y = (coordinates(field.function_space) for field in (coarse, fine))
    same = np.linalg.norm(x[:, None] - y, axis=2).argmin(axis=1)
    pairs = dr.CoupledLevels([coarse, fine]).samples(32, 1)
    return np.mean([(gather(a) - gather(b)[same]) ** 2 for a, b in pairs])


@pytest.mark.filterwarnings("error")
def test_open_levels_are_coupled_or_refused():
    """The box of the turned strip changes its axes between 8 and 16 cells across."""
    fields = [open_field(turned_strip(n, 4e6), 3) for n in (4, 8, 16)]
    assert mean_squared_difference(*fields[:2]) < 0.02
    with pytest.raises(ValueError, match=r"different axes.*FreeSpaceField"):
        dr.CoupledLevels(fields)
    assert mean_squared_difference(*(open_field(ellipse(n), 4) for n in (5, 10))) < 0.1


def test_open_levels_with_another_grain_or_dimension_are_refused():
    grain = dr.anisotropy((3, 1), angle=1)
    for fields in (
        [open_field(square(4)), open_field(square(8), diffusion=grain)],
        [open_field(arc(1)), open_field(arc(4))],  # One cell spans only a line.
    ):
        with pytest.raises(ValueError, match=r"different axes.*FreeSpaceField"):
            dr.CoupledLevels(fields)


def test_open_levels_on_different_domains_warn():
    fields = [open_field(square(8)), open_field(rectangle((3, 1), (24, 8)))]
    with pytest.warns(UserWarning, match=r"weakly coupled.*FreeSpaceField"):
        dr.CoupledLevels(fields)
