"""Variances from coloured probes, and the fields that are normalised by them."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from graded import plate_with_a_hole
from helpers import COMM, by_position, gather, integral, lagrange, space_of, sphere, square
from reference import Reference, close, on_boundary
from shapes import scattered, two_squares

import dolfinx_riesz as dr
from dolfinx_riesz.fields.field import sampler_of


def cube(n, comm=COMM):
    return lagrange(mesh.create_unit_cube(comm, n, n, n))


def graded_solid():
    """Scattered nodes, whose spacing shrinks manyfold towards one corner."""
    domain = scattered(11, 3)
    x = domain.geometry.x
    x *= 0.05 + np.linalg.norm(x, axis=1, keepdims=True)
    return lagrange(domain)


def count_columns(monkeypatch, field):
    """The widths of the blocks that the field's power is applied to from now on."""
    power, widths = type(next(sampler_of(field).view.map.leaves()).power), []
    for name in ("apply", "apply_to_smooth", "transpose"):
        original = getattr(power, name)
        monkeypatch.setattr(
            power, name, lambda self, b, f=original: widths.append(b.shape[1]) or f(self, b)
        )
    return widths


@pytest.mark.parametrize("degree", [1, 2])
def test_with_a_probe_for_each_node_the_estimate_is_the_variance(degree):
    V = lagrange(square(5), degree)
    found = dr.RieszField(V, 0.3, bcs=[dr.Dirichlet()]).variance(samples=200)
    expected = np.diag(Reference(V, on_boundary).covariance(0.3))
    assert np.all(np.abs(gather(found) - expected) <= gather(found.error))
    assert found.relative_error < 0.004


@pytest.mark.serial
@pytest.mark.filterwarnings("error:From 1,000 samples", "error:The pointwise")
@pytest.mark.parametrize(
    "build",
    [
        lambda: dr.MaternField(cube(12), 0.5, 0.25),
        lambda: dr.MaternField(graded_solid(), 2.5, 0.6, bcs=[]),
        lambda: dr.RieszField(lagrange(square(40)), 0.25, origin=(0.5, 0.5)),
    ],
)
def test_a_thousand_samples_normalise_every_node_to_3_percent(build, monkeypatch):
    field = build()
    exact, widths = gather(field.variance()), count_columns(monkeypatch, field)
    unit = field.normalized(pointwise=True, samples=1000)
    assert 800 < sum(widths) <= 1000
    varies = exact > 0
    factors = gather(unit.sample(1))[varies] / gather(field.sample(1))[varies]
    true, stated = factors**2 * exact[varies], unit.variance()
    assert np.abs(np.sqrt(true) - 1).max() < 0.03
    assert np.all(np.abs(true - gather(stated)[varies]) < 4 * gather(stated.error)[varies])
    assert stated.relative_error < 0.03


PERIODS = [dr.Periodic((1, 0)), dr.Periodic((0, 1))]
AWKWARD = {
    "periodic": lambda: dr.MaternField(lagrange(square(32)), 0.5, 0.2, bcs=PERIODS),
    "grain": lambda: dr.MaternField(lagrange(square(32)), 1, 0.1, diffusion=np.diag([25, 1])),
    "graded": lambda: dr.RieszField(lagrange(plate_with_a_hole(0.01, 0.03, (5e5, 5e6), 1e3)), 0.1),
    "parts": lambda: dr.RieszField(lagrange(two_squares(20)), 0.2),
    "surface": lambda: dr.MaternField(lagrange(sphere(3)), 1, 0.8),
    "cells": lambda: dr.RieszField(V := lagrange(square(24)), 0.2).on(space_of(V.mesh, "DG0")),
    "sum": lambda: dr.combine([dr.MaternField(V := lagrange(square(28)), 1, 0.2)] * 2).on(V),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_probes_beat_samples_and_do_not_understate_their_error(name):
    field, budget = AWKWARD[name](), 300
    exact, found = gather(field.variance()), field.variance(samples=budget)
    misses = gather(found) - exact
    assert np.sqrt(np.mean((misses / exact) ** 2)) < np.sqrt(2 / budget) / 4
    z = misses / gather(found.error)
    assert np.mean(z**2) < 1 and np.abs(z).max() < 4


def test_the_estimate_has_no_bias():
    field = dr.MaternField(lagrange(square(14)), 0.5, 0.3)
    exact, seeds = gather(field.variance()), 16
    means = [np.mean(gather(field.variance(samples=100, seed=s)) / exact) for s in range(seeds)]
    assert abs(np.mean(means) - 1) < 4 * np.std(means, ddof=1) / np.sqrt(seeds) + 1e-3


@pytest.mark.parametrize(
    "options", [{"origin": (0.5, 0.5, 0.5)}, {"bcs": [dr.Periodic((1, 0, 0))]}]
)
def test_the_estimate_is_the_same_on_any_ranks_and_for_one_seed_only(options):
    def estimate(comm, seed):
        field = dr.RieszField(cube(8, comm), 0.2, **options)
        return by_position(field.variance(samples=150, seed=seed))

    shared = estimate(COMM, 0)
    close(shared, estimate(MPI.COMM_SELF, 0), 1e-9)
    assert np.abs(shared - estimate(COMM, 1)).max() > 1e-3 * shared.max()


def test_ranks_without_nodes_take_part():
    field = dr.RieszField(lagrange(square(1)), 0.5)
    close(gather(field.variance(samples=32)), gather(field.variance()), 2e-3)


def test_the_average_variance_is_estimated_closely():
    field = dr.MaternField(V := lagrange(square(30)), 0.5, 0.2)
    scaled = field.normalized(2, samples=200)
    factor = gather(scaled.sample(1))[0] / gather(field.sample(1))[0]
    assert factor**2 * integral(V.mesh, field.variance()) == pytest.approx(4, rel=0.01)
    assert "normalized(2, samples=200)" in repr(scaled)


def test_too_few_samples_draw_a_warning_and_a_formula_takes_none():
    V = lagrange(square(30))
    with pytest.warns(UserWarning, match="From 100 samples the deviation has standard errors"):
        dr.RieszField(V, 0.1).normalized(pointwise=True, samples=100)
    with warnings.catch_warnings(action="error"):
        unit = dr.RieszField(V, 0.1, method=dr.Spectral(9)).normalized(pointwise=True, samples=100)
    assert unit.variance().relative_error < 1e-4
    for bad, error in [(8, ValueError), (1e3, TypeError), (True, TypeError)]:
        with pytest.raises(error, match="samples must be"):
            unit.normalized(samples=bad)


def dirichlet_conditions(domain, names):
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    disc = mesh.locate_entities(domain, 2, lambda x: np.hypot(x[0] - 0.6, x[1] - 0.5) < 0.1)
    conditions = {"wall": dr.Dirichlet(left), "inner": dr.Dirichlet(cells=disc)}
    return [conditions[name] for name in names.split()]


@pytest.mark.filterwarnings("error:From 1,000 samples", "error:The pointwise")
@pytest.mark.parametrize("names", ["", "wall", "inner", "wall inner"])
def test_reflecting_walls_share_one_budget_among_their_variances(names, monkeypatch):
    V = lagrange(square(34))
    options = {"walls": "reflecting", "bcs": dirichlet_conditions(V.mesh, names)}
    exact = dr.MaternField(V, 0.5, 0.25, **options)
    widths = count_columns(monkeypatch, exact)
    dr.MaternField(V, 0.5, 0.25, bcs=options["bcs"])
    for_checks = sum(widths)
    estimated = dr.MaternField(V, 0.5, 0.25, variance_samples=1000, **options)
    assert 700 < sum(widths) - 2 * for_checks <= 1000

    expected, stated = gather(exact.variance()), estimated.variance()
    varies = expected > 0
    ratios = gather(estimated.sample(1))[varies] / gather(exact.sample(1))[varies]
    assert 1e-4 < np.abs(ratios - 1).max() < 0.03
    misses = ratios**2 * expected[varies] - gather(stated)[varies]
    assert np.all(np.abs(misses) < 4 * gather(stated.error)[varies])
    assert np.abs(misses / expected[varies]).max() < 0.06

    # Without `samples`, the normalisation is exact, whatever was estimated before.
    units = (field.normalized(pointwise=True) for field in (estimated, exact))
    np.testing.assert_allclose(*(gather(unit.sample(1)) for unit in units), rtol=0.006)


def test_replace_keeps_and_changes_the_budget():
    V = lagrange(square(16))

    def build(nu, **options):
        return dr.MaternField(V, nu, 0.5, walls="reflecting", **options)

    field = build(1, variance_samples=250)
    smoother = field.replace(nu=1.5)
    assert smoother.variance_samples == 250 and "variance_samples=250" in repr(smoother)
    close(gather(smoother.sample(1)), gather(build(1.5, variance_samples=250).sample(1)), 2e-3)
    exact = field.replace(variance_samples=None)
    assert exact.variance().relative_error < field.variance().relative_error / 2
    with pytest.raises(ValueError, match='applies only to walls="reflecting"'):
        field.replace(walls="robin")
    with pytest.raises(ValueError, match="variance_samples must be at least 100"):
        build(1, variance_samples=10)
