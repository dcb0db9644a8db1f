"""`sample --law free-space`: the library's field, a full record, and no flag without an effect."""

import json

import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, by_position, grid_triangles

import dolfinx_riesz as dr
from dolfinx_riesz import io, models
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli import sample as command
from dolfinx_riesz.cli.covariances import MODELS
from dolfinx_riesz.cli.main import main

POINTS, TRIANGLES = grid_triangles(6)
WELLS = np.array([[0.5, 0.5], [0.2, 0.7]]), np.array([2.0, 3.0])


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    """A working directory with the unit square, two wells and a pond in degrees."""

    def write():
        meshio.Mesh(np.c_[POINTS, 0 * POINTS[:, 0]], [("triangle", TRIANGLES)]).write("square.vtu")
        (shared_path / "wells.csv").write_text("x,y,k\n0.5,0.5,2\n0.2,0.7,3\n")
        (shared_path / "pond.csv").write_text("lon,lat\n9,48\n10,48\n10,49\n9,49\n")

    monkeypatch.chdir(shared_path)
    on_root(COMM, write)
    return shared_path


def run(flags, source="square.vtu"):
    return main(["sample", source, "--law", "free-space", "-o", "x.npz", *flags.split()])


EQUIVALENTS = {
    "matern --nu 1.5 --range 0.8 --sigma 2 --mean -1 --slope 3 4": lambda V: dr.FreeSpaceField(
        V, models.Matern(1.5, 0.8), sigma=2, mean=lambda x: -1 + 3 * x[0] + 4 * x[1]
    ),
    "gaussian --length 0.5 --anisotropy 3 1 --angle 30": lambda V: dr.FreeSpaceField(
        V, models.Gaussian(0.5), diffusion=dr.anisotropy((3, 1), angle=np.pi / 6)
    ),
    "stable --power 1.2 --length 0.5 --diffusion 2 0.5 0.5 1 --origin 1 1": lambda V: (
        dr.FreeSpaceField(V, models.Stable(1.2, 0.5), diffusion=[[2, 0.5], [0.5, 1]], origin=(1, 1))
    ),
    "cauchy --power 1.2 --length 0.5 --observations wells.csv --noise 0.1": lambda V: (
        dr.FreeSpaceField(V, models.Cauchy(1.2, 0.5)).condition(*WELLS, noise=0.1)
    ),
    "power-law --hurst 0 --longest 2 --shortest 0.1": lambda V: dr.FreeSpaceField(
        V, models.PowerLaw(0, 2, 0.1)
    ),
    "brownian --hurst 0.3 --sigma 2 --origin 0.5 1": lambda V: dr.FreeSpaceField(
        V, models.Brownian(0.3), sigma=2, origin=(0.5, 1)
    ),
    "brownian --observations wells.csv --unknown-mean": lambda V: dr.FreeSpaceField(
        V, models.Brownian()
    ).condition(*WELLS, unknown_mean=True),
}


@pytest.mark.parametrize(
    "flags",
    [f if "cauchy" in f else pytest.param(f, marks=pytest.mark.serial) for f in EQUIVALENTS],
)
def test_flags_give_the_librarys_field(flags):
    assert run(f"--model {flags} --seed 5 --start 2") == 0
    V = fem.functionspace(io.read_mesh("square.vtu").mesh, ("Lagrange", 1))
    with EQUIVALENTS[flags](V) as field:
        expected = by_position(field.sample(5, 2))[:, 0]
    values = io.read_samples("x.npz").values[0, np.lexsort(POINTS.T)]
    np.testing.assert_allclose(values, expected, atol=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("flags", "recorded"),
    [
        ("matern --nu 1 --range 0.8 --sigma 2", {"nu": 1, "range": 0.8, "sigma": 2}),
        ("power-law --hurst 0.3 --longest 2", {"hurst": 0.3, "longest": 2, "shortest": 0}),
        ("brownian", {"hurst": 0.5}),
    ],
)
def test_the_summary_and_the_record_name_the_model_and_its_defaults(capsys, flags, recorded):
    name = flags.split()[0]
    assert run(f"--model {flags}") == 0
    words = ", ".join(f"{flag} {value}" for flag, value in recorded.items())
    assert f"free-space, {name} model, {words}\n" in capsys.readouterr().out
    assert main(["info", "x.npz"]) == 0
    common = {"input": "square.vtu", "law": "free-space", "model": name, "mean": 0}
    assert json.loads(capsys.readouterr().out)["parameters"] == common | recorded


@pytest.mark.serial
def test_every_model_in_space_is_offered():
    assert {model.__name__ for model in MODELS.values()} == set(models.__all__) - {"Relaxation"}


@pytest.mark.serial
def test_a_brownian_origin_is_in_degrees_like_its_outline():
    assert run("--model brownian --cell-size 20 --origin 10 49", "pond.csv") == 0
    result = io.read_samples("x.npz")
    corner = io.Projection(result.record["crs"]).project((10, 49))
    node = np.linalg.norm(result.points[:, :2] - corner, axis=1).argmin()
    assert abs(result.values[0, node]) < 1e-5 * result.values.std()


@pytest.mark.serial
def test_a_stopped_run_goes_on_only_with_its_own_model(monkeypatch, capsys):
    flags, draw = "--power 1 --length 0.5 --count 5 --resume", command._draw

    def draw_two(options, field, first, _):
        yield from draw(options, field, first, 2)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(command, "_draw", draw_two)
        assert run(f"--model stable {flags}") == 130
    assert run(f"--model cauchy {flags}") == 1
    assert "--model was stable and is now cauchy" in capsys.readouterr().err
    assert run(f"--model stable {flags}") == 0
    assert "after 2 of 5 samples" in capsys.readouterr().out
    assert run(f"--model stable {flags} -o whole.npz") == 0
    resumed, whole = (io.read_samples(name).values for name in ("x.npz", "whole.npz"))
    np.testing.assert_array_equal(resumed, whole)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--nu 1 --range 1", 2, "needs --model, one of matern, gaussian"),
        ("--model stable --length 1", 2, "The stable model needs --power."),
        ("--model gaussian --range 1", 2, "gaussian model. That takes --length."),
        ("--model matern --nu 1 --range 1 --hurst 0.3", 2, "--hurst is no parameter"),
        ("--model gaussian --length 1 --origin 0 0", 2, "--law riesz, or --model brownian"),
        ("--model brownian --walls open", 2, "--walls needs walls"),
        ("--model brownian --dirichlet", 2, "or use --law matern"),
        ("--model brownian --shift-groups 1", 2, "--shift-groups sets up a solver"),
        ("--model brownian --sigma 2 --pointwise", 2, "--pointwise is needless"),
        ("--model brownian --scale 2", 2, "Give --sigma"),
        ("--model brownian --metric euclidean", 2, "only with --law kernel"),
        ("--model brownian --observations wells.csv", 2, "Give --unknown-mean"),
        ("--law riesz --hurst 0.3 --model brownian", 2, "only with --law free-space"),
        ("--law matern --nu 1 --range 1 --longest 1", 2, "only with --law free-space"),
        ("--law kernel --hurst 0.3 --anisotropy 2 1", 2, "riesz, matern or free-space"),
        ("--model stable --power 3 --length 1", 1, "power must be at most 2"),
    ],
)
def test_a_mistake_gives_one_line_before_any_work(folder, capsys, flags, status, message):
    before = set(folder.iterdir())
    capsys.readouterr()
    assert run(flags) == status
    out, err = capsys.readouterr()
    assert [message in line for line in err.splitlines()] == [True] * (COMM.rank == 0), err
    assert not out and set(folder.iterdir()) == before
