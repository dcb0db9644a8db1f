"""The command's flags, run in this process on all ranks and checked against the library."""

import json

import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, by_position, grid_triangles

import dolfinx_riesz as dr
from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli.main import main

POINTS, TRIANGLES = grid_triangles(6)
WELLS = np.array([[0.5, 0.5], [0.2, 0.7]]), np.array([2.0, 3.0])


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    """A working directory with the unit square, whose side x = 0 is 'left', and two wells."""

    def write():
        cells = [("line", np.c_[0:6, 1:7]), ("triangle", TRIANGLES)]
        tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], (np.full(6, 3), np.full(72, 1)))
        tags = {name: list(values) for name, values in tags.items()}
        square = meshio.Mesh(np.c_[POINTS, 0 * POINTS[:, 0]], cells, {}, tags, {"left": [3, 1]})
        square.write("square.msh", "gmsh22")
        (shared_path / "wells.csv").write_text("x,y,k,sd\n0.5,0.5,2,0.1\n\n0.2,0.7,3,0.2\n")
        (shared_path / "far.csv").write_text("x,y,k\n0.5,0.5,0\n\n5,5,3\n")
        (shared_path / "pond.csv").write_text("lon,lat\n9,48\n10,48\n10,49\n9,49\n")

    monkeypatch.chdir(shared_path)
    on_root(COMM, write)
    return shared_path


def sample(flags, source="square.msh", output="x.npz"):
    assert main(["sample", source, "--quiet", "--output", output, *flags.split()]) == 0
    return io.read_samples(output)


EQUIVALENTS = {
    "--hurst 0.4 --scale 2 --mean -1e-1 --origin 0.5 0.5": lambda V, _: dr.RieszField(
        V, 0.4, scale=2, mean=-0.1, origin=(0.5, 0.5)
    ),
    "--hurst 0.4 --dirichlet left --tol 0.1 --solver direct": lambda V, left: dr.RieszField(
        V, 0.4, bcs=[dr.Dirichlet(left)], method=dr.CIM(0.1, solver="direct")
    ),
    "--hurst 0.4 --dirichlet --nodes 2 --sigma 3 --pointwise": lambda V, _: dr.RieszField(
        V, 0.4, bcs=[dr.Dirichlet()], method=dr.CIM(nodes=2)
    ).normalized(3, pointwise=True),
    "--hurst 0.4 --robin 2 3 --method spectral --modes 5": lambda V, left: dr.RieszField(
        V, 0.4, bcs=[dr.Robin(2, left)], method=dr.Spectral(5)
    ),
    "--hurst 0.4 --anisotropy 3 1 --angle 30": lambda V, _: dr.RieszField(
        V, 0.4, diffusion=dr.anisotropy((3, 1), angle=np.pi / 6)
    ),
    "--law matern --nu 1 --range 0.8 --sigma 2": lambda V, _: dr.MaternField(V, 1, 0.8, sigma=2),
    "--law matern --nu 1 --range 0.8 --walls open": lambda V, _: dr.MaternField(
        V, 1, 0.8, walls="open"
    ),
    "--law matern --nu 1 --range 0.8 --variance-samples 100 --walls reflecting": lambda V, _: (
        dr.MaternField(V, 1, 0.8, walls="reflecting", variance_samples=100)
    ),
    "--hurst 0.4 --sigma 3 --pointwise --variance-samples 100": lambda V, _: dr.RieszField(
        V, 0.4
    ).normalized(3, pointwise=True, samples=100),
    "--law matern --nu 1 --range 0.8 --dirichlet left --walls robin": lambda V, left: (
        dr.MaternField(V, 1, 0.8, bcs=[dr.Dirichlet(left)], walls="robin")
    ),
    "--law matern --nu 1 --range 0.8 --neumann --observations wells.csv --log --noise sd "
    "--unknown-mean": lambda V, _: dr.MaternField(V, 1, 0.8, bcs=()).condition(
        WELLS[0], np.log(WELLS[1]), noise=[0.1, 0.2], unknown_mean=True
    ),
    "--hurst 0.4 --observations wells.csv --value K --noise 0.3 --known-mean": lambda V, _: (
        dr.RieszField(V, 0.4).condition(*WELLS, noise=0.3, unknown_mean=False)
    ),
    "--law kernel --hurst 0.3 --metric euclidean --scale 2": lambda V, _: dr.KernelField(
        V, 0.3, scale=2, metric="euclidean"
    ),
}


@pytest.mark.parametrize(
    "flags",
    [f if "--log" in f else pytest.param(f, marks=pytest.mark.serial) for f in EQUIVALENTS],
)
def test_flags_give_the_librarys_field(flags):
    result = sample(f"{flags} --seed 5 --start 2")
    domain = io.read_mesh("square.msh")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    with EQUIVALENTS[flags](V, domain.facets("left")) as field:
        expected = by_position(field.sample(5, 2))[:, 0]
    np.testing.assert_array_equal(result.points[:, :2], POINTS)
    np.testing.assert_allclose(result.values[0, np.lexsort(POINTS.T)], expected, atol=1e-8)
    walls = flags.split()[-1] if "--walls" in flags else None
    assert result.record["parameters"].get("walls") == walls


@pytest.mark.serial
def test_start_continues_an_ensemble():
    whole = sample("--hurst 0.4 --count 3")
    rest = sample("--hurst 0.4 --count 2 --start 1", output="rest.npz")
    np.testing.assert_allclose(rest.values, whole.values[1:], atol=1e-10)


def test_an_outline_with_a_picture_a_summary_and_an_origin_in_degrees(folder, capsys):
    flags = "--hurst 0.4 --cell-size 20 --origin 10 49 --count 2 --output x.vtu --plot x.png"
    assert main(["sample", "pond.csv", "--name", "$k_{", *flags.split()]) == 0
    result = io.read_samples("x.vtu")
    corner = io.Projection(result.record["crs"]).project((10, 49))
    node = np.linalg.norm(result.points[:, :2] - corner, axis=1).argmin()
    assert np.abs(result.values[:, node]).max() < 1e-9 * result.values.std()
    assert (folder / "x.png").read_bytes().startswith(b"\x89PNG")
    out, err = capsys.readouterr()
    if COMM.rank == 0:
        assert f"{len(result.points)} nodes in 2D, cell size 20 km" in out
        assert f"from {result.values.min():.4g} to {result.values.max():.4g}" in out
        assert "2/2" in err
    else:
        assert out == err == ""


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("square.msh -o x.npz", 2, "needs --hurst"),
        ("square.msh --hurst 0.4", 2, "Nothing would be saved"),
        ("square.msh --hurs 0.4 -o x.npz", 2, "unrecognized arguments: --hurs"),
        ("square.msh --hurst 0.4 --nu 1 -o x.npz", 2, "--nu applies only with --law matern"),
        ("square.msh --hurst 0.4 --walls open -o x.npz", 2, "--walls applies only with --law"),
        ("square.msh --law matern --walls open --dirichlet -o x.npz", 2, "without --walls open"),
        ("square.msh --hurst 0.4 --variance-samples 200 -o x.npz", 2, "reflecting or --pointwise"),
        ("square.msh --hurst 0.4 --modes 9 -o x.npz", 2, "only with --method spectral"),
        ("square.msh --hurst 0.4 --law kernel --dirichlet -o x.npz", 2, "--dirichlet applies"),
        ("square.msh --hurst 0.4 --known-mean -o x.npz", 2, "--known-mean applies"),
        ("square.msh --hurst 0.4 --cell-size 1 -o x.npz", 2, "only to an outline"),
        ("pond.csv --hurst 0.4 --planar --unit m -o x.npz", 2, "--unit applies only to degrees"),
        ("square.msh --hurst 0.4 --robin left -o x.npz", 2, "coefficient first"),
        ("square.dwg --hurst 0.4 -o x.npz", 2, "no known format"),
        ("none.msh --hurst 0.4 -o x.npz", 1, "none.msh does not exist"),
        ("square.msh --hurst nan -o x.npz", 1, "hurst must be finite"),
        ("square.msh --hurst 0.4 --count 0 -o x.npz", 1, "--count must be at least 1"),
        ("square.msh --hurst 0.4 --dirichlet top -o x.npz", 1, "Choose from 'left'"),
        ("square.msh --hurst 0.4 -o x.txt", 1, "no known format"),
        ("square.msh --hurst 0.4 -o out/x.npz", 1, "folder out does not exist"),
        ("square.msh --hurst 0.4 -o a:b.xdmf", 1, "plainer name"),
        ("square.msh --hurst 0.4 -o x.npz --plot x.doc", 2, "--plot needs"),
        ("square.msh --hurst 0.4 -o x.npz --observations far.csv", 1, "points in line 4 "),
        ("square.msh --hurst 0.4 -o x.npz --observations far.csv --log", 1, "line 2: 0 has no log"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(folder, capsys, flags, status, message):
    before = set(folder.iterdir())
    capsys.readouterr()
    assert main(["sample", *flags.split()]) == status
    lines = capsys.readouterr().err.splitlines()
    assert [message in line for line in lines] == [True] * (COMM.rank == 0), lines
    assert set(folder.iterdir()) == before


@pytest.mark.serial
def test_a_result_is_replaced_only_on_request_and_an_input_never(folder, capsys):
    first = sample("--hurst 0.4", output="x.xdmf")
    again = ["sample", "square.msh", "--hurst", "0.4", "--seed", "1", "-o", "x.xdmf"]
    assert main(again) == 1
    np.testing.assert_array_equal(io.read_samples("x.xdmf").values, first.values)
    assert main([*again, "--overwrite"]) == 0
    assert io.read_samples("x.xdmf").record["seed"] == 1
    assert sorted(path.name for path in folder.glob("x*")) == ["x.h5", "x.xdmf"]
    on_root(COMM, lambda: (folder / "x.xdmf").rename("mesh.xdmf"))
    assert main(again) == 1  # x.h5 is still there
    capsys.readouterr()
    assert main(["sample", "mesh.xdmf", *again[2:], "--overwrite"]) == 2
    assert "x.h5 is an input" in capsys.readouterr().err


def test_info_on_the_stack_a_mesh_and_a_result(capsys):
    sample("--hurst 0.4 --seed 18446744073709551615")
    texts = []
    for arguments in ([], ["square.msh"], ["x.npz"]):
        capsys.readouterr()
        assert main(["info", *arguments]) == 0
        texts.append(COMM.bcast(capsys.readouterr().out))
    assert f"{COMM.size} on 1 host" in texts[0]
    assert "PETSc" in texts[0]
    assert "'left', 6 facets" in texts[1]
    record = json.loads(texts[2])
    assert (record["seed"], record["version"], record["format"]) == (2**64 - 1, dr.__version__, 1)
    assert record["parameters"].items() >= {"law": "riesz", "hurst": 0.4, "tol": 1e-3}.items()


@pytest.mark.serial
def test_the_pieces_of_a_mesh_are_inputs_too(folder, capsys):
    sample("--hurst 0.4", output="piece.vtu")
    (folder / "all.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="piece.vtu"/>'
        "</PUnstructuredGrid></VTKFile>"
    )
    assert main(["sample", "all.pvtu", "--hurst", "0.4", "-o", "piece.vtu", "--overwrite"]) == 2
    assert "piece.vtu is an input" in capsys.readouterr().err
