"""`dolfinx-riesz predict`, and runs with no outline or with points outside it, by dense kriging."""

import csv
import hashlib
import json
import subprocess
import sys
from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pyproj
import pytest
from helpers import COMM, grid_triangles, lagrange
from reference import close, covariance_matrix, evaluate, kriged, matern
from scipy import stats
from scipy.spatial.distance import cdist

import dolfinx_riesz as dr
from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli.main import main

serial = pytest.mark.serial
POINTS, TRIANGLES = grid_triangles(10)
RNG = np.random.default_rng(2)
X, SITES = RNG.uniform(0, 1, (25, 2)), RNG.uniform(0, 1, (6, 2))
DEPTH, SITE_DEPTH = RNG.uniform(0, 3, 25), RNG.uniform(0, 3, 6)
Y = 1 + np.sin(4 * X[:, 0]) + 0.5 * DEPTH + 0.2 * RNG.standard_normal(25)
LAW = "--model matern --nu 0.5 --range 0.8 --sigma 1.5 --noise 0.2 --trend constant"
WELLS = "--observations wells.csv --value k"
TOL = 2e-3  # of the largest value


def exponential(r):
    return 1.5**2 * matern(r, 0.5, 0.8)


def by_kriging(x, y, sites, covariance=exponential, covariates=None):
    """The mean and deviation, with an unknown constant."""
    both, n = np.r_[x, sites], len(x)
    basis = np.ones((len(both), 1))
    basis = basis if covariates is None else np.c_[basis, np.concatenate(covariates)]
    rows = np.eye(len(both))
    mean, C = kriged(
        covariance(cdist(both, both)), rows[:n], y, 0.2, np.split(basis, [n]), rows[n:]
    )
    return mean, np.sqrt(C.diagonal())


def save(name, header, *columns):
    rows = np.column_stack(columns)
    on_root(COMM, lambda: np.savetxt(name, rows, delimiter=",", header=header, comments=""))


def write(name, text):
    on_root(COMM, lambda: Path(name).write_text(text))


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    square = meshio.Mesh(np.c_[POINTS, 0 * POINTS[:, 0]], [("triangle", TRIANGLES)])
    on_root(COMM, lambda: square.write("square.vtu"))
    save("wells.csv", "x,y,k,depth", X, Y, DEPTH)
    save("sites.csv", "x,y,depth", SITES, SITE_DEPTH)
    return shared_path


def run(command, status=0):
    assert main(command.split()) == status


def at_sites(flags, sites="sites.csv"):
    run(f"predict {flags} --sites {sites} -o out.csv --overwrite")
    with Path("out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def assert_columns(table, expected, names=("mean", "std")):
    for name, values in zip(names, expected, strict=True):
        close([float(x or "nan") for x in table[name]], values, TOL)


def said(capsys):
    out, err = COMM.bcast(tuple(capsys.readouterr()))
    return out + err


@pytest.mark.parametrize(
    "suffix", [".npz", *(pytest.param(s, marks=serial) for s in (".vtu", ".xdmf"))]
)
def test_the_mesh_gets_the_kriged_mean_and_deviation(suffix):
    run(f"predict square.vtu {WELLS} {LAW} -o map{suffix}")
    result = io.read_prediction(f"map{suffix}")
    np.testing.assert_array_equal(result.points[:, :2], POINTS)
    assert list(result.fields) == ["mean", "std"] and result.record["field_scale"] == "values"
    for found, expected in zip(result.fields.values(), by_kriging(X, Y, POINTS), strict=True):
        close(found, expected, TOL)
    with pytest.raises(ValueError, match="Use read_prediction"):
        io.read_samples(f"map{suffix}")
    if suffix != ".npz":  # Another program reads it too, and it is a mesh like any other.
        if suffix == ".vtu":
            close(meshio.read("map.vtu").point_data["std"].ravel(), result.fields["std"], 0)
        assert io.read_mesh(f"map{suffix}").mesh.geometry.index_map().size_global == len(POINTS)


READ_VTX = """
import adios2, json, sys
with adios2.FileReader(sys.argv[1]) as file:
    blocks = range(len(file.all_blocks_info("geometry")[0]))
    rows = lambda name: [x for b in blocks for x in file.read(name, block_id=b).tolist()]
    print(json.dumps([rows(name) for name in ("geometry", "k_mean", "k_std")]))
"""


@pytest.mark.skipif(not dolfinx.has_adios2, reason="needs ADIOS2")
def test_vtx_and_the_picture_hold_both_fields():
    pytest.importorskip("matplotlib")
    run(f"predict square.vtu {WELLS} {LAW} --name k -o map.bp --plot map.png")
    text = on_root(
        COMM, lambda: subprocess.check_output([sys.executable, "-c", READ_VTX, "map.bp"])
    )
    x, *fields = map(np.array, json.loads(text))
    for found, expected in zip(fields, by_kriging(X, Y, x[:, :2]), strict=True):
        close(found.ravel(), expected, TOL)
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("always:These deviations")
def test_a_law_with_walls_is_kriged_on_its_mesh_and_warns_in_flags(capsys):
    law = "--law matern --nu 0.2 --range 0.8 --noise 0.01 --mean 2"
    table = at_sites(f"square.vtu {WELLS} {law} --no-missed-variance")
    assert "Give --missed-variance" in (text := said(capsys)) and "=True" not in text
    V = lagrange(io.read_mesh("square.vtu").mesh)
    C = covariance_matrix(dr.MaternField(V, 0.2, 0.8))
    mean, C = kriged(C, evaluate(V, X), Y - 2, 0.01, reading=evaluate(V, SITES))
    assert_columns(table, (mean + 2, np.sqrt(C.diagonal())))


@serial
def test_each_side_of_a_slit_keeps_its_own_prediction():
    points = np.r_[POINTS, POINTS + np.array([1, 0])]
    cells = [("triangle", np.r_[TRIANGLES, TRIANGLES + len(POINTS)])]
    meshio.Mesh(np.c_[points, 0 * points[:, 0]], cells).write("two.vtu")
    law = "--law matern --nu 1 --range 2 --neumann --noise 0.2 --no-missed-variance"
    run(f"predict two.vtu --no-merge-nodes {WELLS} {law} -o map.npz")
    observed, other = np.split(io.read_prediction("map.npz").fields["mean"], 2)
    assert observed.min() > 0.3 and np.abs(other).max() < 1e-6


def test_sites_keep_their_rows_and_columns_and_get_covariates(capsys):
    rows = [f"S{k};{x};{y};{d}" for k, (x, y, d) in enumerate(np.c_[SITES, SITE_DEPTH].tolist())]
    rows += ["far;3;0.5;1", "dry;0.5;0.5;NA", "coded;0.5;0.5;-99"]
    write("sites.csv", "\n".join(["name;x;y;depth", *rows]).replace(".", ","))
    table = at_sites(f"square.vtu {WELLS} {LAW} --covariates depth --missing -99")
    assert list(table) == ["name", "x", "y", "depth", "mean", "std"]
    assert table["name"][5:] == ("S5", "far", "dry", "coded") and table["std"][6:] == ("",) * 3
    assert [float(x) for x in table["x"][:6]] == SITES[:, 0].tolist()
    expected = by_kriging(X, Y, SITES, covariates=(DEPTH, SITE_DEPTH))
    assert_columns({name: column[:6] for name, column in table.items()}, expected)
    text = said(capsys)
    assert "1 site (line 8) outside the mesh" in text and "2 sites (lines 9, 10)" in text
    sums = json.loads(Path("out.csv.json").read_text())["sha256"]
    assert sums["output"] == hashlib.sha256(Path("out.csv").read_bytes()).hexdigest()
    assert sums["sites"] == hashlib.sha256(Path("sites.csv").read_bytes()).hexdigest()


@serial
def test_a_map_says_that_its_covariates_are_zero(capsys):
    run(f"predict square.vtu {WELLS} {LAW} --covariates depth -o map.npz")
    result = io.read_prediction("map.npz")
    close(result.fields["mean"], by_kriging(X, Y, POINTS, covariates=(DEPTH, [0] * 121))[0], TOL)
    assert result.record["covariates_at_zero"] == ["depth"] and "is 0" in said(capsys)


@serial
def test_a_mean_that_nobody_chose_draws_a_warning(capsys):
    for flags, warns in ("", True), ("--mean 0", False), ("--unknown-mean", False):
        at_sites(f"square.vtu {WELLS} --model gaussian --length 1 --noise 0.2 {flags}")
        assert ("taken to be 0" in said(capsys)) == warns


def test_nested_scales_add_up():
    law = "--model matern --nu 0.5 --range 0.4 --model gaussian --length 0.7 --sigma 2"
    table = at_sites(f"{WELLS} {law} --noise 0.2 --unknown-mean --cell-size 0.1")
    expected = by_kriging(X, Y, SITES, lambda r: matern(r, 0.5, 0.4) + 4 * np.exp(-(r**2) / 0.49))
    assert_columns(table, expected)


@pytest.mark.parametrize(("cell", "ends"), [("< 0.5", (-np.inf, 0.5)), (">9", (9, np.inf))])
def test_a_limit_under_log_gives_the_truncated_law_and_names_its_scale(cell, ends, capsys):
    write("one.csv", f"x,y,value\n0.5,0.5,{cell}\n")
    write("there.csv", "x,y\n0.5,0.5\n")
    law = "--model gaussian --length 1 --mean 1 --sigma 2"
    table = at_sites(f"square.vtu --observations one.csv --log {law} --name As", "there.csv")
    low, high = (np.log(x) if np.isfinite(x) else x for x in ends)
    exact = stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2)
    names = "As_mean_of_log", "As_std_of_log", "As_median"
    assert_columns(table, ([exact.mean()], [exact.std()], [np.exp(exact.mean())]), names)
    assert "natural logarithm" in said(capsys)
    assert "logarithm" in json.loads(Path("out.csv.json").read_text())["field_scale"]


def test_gauges_and_sites_outside_the_mesh_count_on_request(capsys):
    x, sites = 1.6 * X - 0.3, 1.6 * SITES - 0.3
    save("wells.csv", "x,y,k", x, Y)
    save("sites.csv", "x,y", sites)
    law = "--law matern --walls open --nu 0.5 --range 0.8 --sigma 1.5 --noise 0.2 --unknown-mean"
    flags = f"square.vtu {WELLS} {law} --missed-variance"
    run(f"predict {flags} -o map.npz", 1)
    assert "--keep-outside" in said(capsys)
    assert_columns(at_sites(f"{flags} --keep-outside"), by_kriging(x, Y, sites))

    run(f"sample {flags} --keep-outside --count 800 -o x.npz --quiet")
    values, (mean, std) = io.read_samples("x.npz").values, by_kriging(x, Y, POINTS)
    assert np.abs((values.mean(axis=0) - mean) / std).max() < 5 / 800**0.5
    assert np.abs(values.std(axis=0) / std - 1).max() < 5 / 1600**0.5


@serial
def test_degrees_need_no_outline_even_across_the_180th_meridian():
    def wrapped(x):
        return np.c_[(179.6 + x[:, 0] + 180) % 360 - 180, 50 + x[:, 1]]

    def on_the_globe(lonlat):
        to_space = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
        return np.transpose(to_space.transform(*lonlat.T, 0 * lonlat[:, 0])) / 1e3

    wells, sites = wrapped(X), wrapped(2 * SITES - 0.5)
    save("wells.csv", "lon,lat,k", wells, Y)
    save("sites.csv", "Latitude,Longitude", sites[:, ::-1])
    table = at_sites(f"{WELLS} --nu 0.5 --range 60 --noise 0.2 --unknown-mean --cell-size 10")
    assert [float(x) for x in table["Longitude"]] == sites[:, 0].tolist()
    x, sites = on_the_globe(wells), on_the_globe(sites)
    assert_columns(table, by_kriging(x, Y, sites, lambda r: matern(r, 0.5, 60)))


@serial
def test_a_map_that_distorts_lengths_is_reported_and_can_be_left(capsys):
    wells, sites = 0.5 * X + (9, 60), 0.5 * SITES + (9, 60)
    save("wells.csv", "x,y,k", io.Projection("EPSG:3857").project(wells), Y)
    save("sites.csv", "lon,lat", sites)
    flags = f"{WELLS} --observations-crs EPSG:3857 --nu 0.5 --noise 0.2 --unknown-mean"
    at_sites(f"{flags} --range 3e4 --cell-size 2e4")
    assert "distorts lengths" in said(capsys)
    x, points = (io.Projection("EPSG:25832").project(each) / 1e3 for each in (wells, sites))
    expected = by_kriging(x, Y, points, lambda r: matern(r, 0.5, 30))
    assert_columns(at_sites(f"{flags} --range 30 --cell-size 10 --reproject"), expected)


def test_gauges_in_degrees_round_a_small_outline_are_not_taken_for_kilometres(capsys):
    write("pond.csv", "lon,lat\n9.5,48.5\n9.6,48.5\n9.6,48.6\n")
    save("wells.csv", "x,y,k", X + np.array([9, 48]), Y)
    run(f"predict pond.csv --cell-size 3 {WELLS} {LAW} --keep-outside -o x.npz", 1)
    assert "--observations-in lonlat or mesh" in said(capsys)


@serial
def test_a_third_coordinate_is_never_passed_over(capsys):
    save("wells.csv", "x,y,z,k", X, DEPTH / 3, Y)
    save("sites.csv", "x,y,z", SITES, SITE_DEPTH / 3)
    run(f"predict {WELLS} {LAW} -o map.npz", 1)
    assert "--coordinates x y z" in said(capsys)
    table = at_sites(f"{WELLS} {LAW} --coordinates x y z --cell-size 0.2")
    assert_columns(table, by_kriging(np.c_[X, DEPTH / 3], Y, np.c_[SITES, SITE_DEPTH / 3]))


@serial
def test_sites_take_the_columns_and_the_system_of_the_observations():
    write("pond.csv", "lon,lat\n9,48\n10,48\n10,49\n9,49\n")
    utm = io.Projection("EPSG:25832")
    wells, sites = (0.8 * x + (9.1, 48.1) for x in (X, SITES))
    save("wells.csv", "E,N,k", utm.project(wells), Y)
    save("utm.csv", "N,E", utm.project(sites)[:, ::-1])
    save("degrees.csv", "lon,lat", sites)
    flags = f"pond.csv --cell-size 9 {WELLS} --coordinates E N --observations-crs EPSG:25832"
    flags += " --model gaussian --length 30 --noise 0.2 --unknown-mean"
    x, points = utm.project(wells) / 1e3, utm.project(sites) / 1e3
    for name in "utm.csv", "degrees.csv":
        expected = by_kriging(x, Y, points, lambda r: np.exp(-((r / 30) ** 2)))
        assert_columns(at_sites(flags, name), expected)


ON_MESH, TWO = f"square.vtu {WELLS} {LAW}", f"{WELLS} -o x.npz --model gaussian --length 1"


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (f"square.vtu {LAW} -o x.npz", 2, "required: --observations"),
        (f"{ON_MESH} -o x.csv", 2, "needs --sites"),
        (f"{ON_MESH} --at sites.csv -o x.npz", 2, "ends in .csv"),
        (f"{ON_MESH} --at sites.csv -o x.csv --plot x.png", 2, "only without --sites"),
        (f"{ON_MESH} --at sites.csv -o sites.csv --overwrite", 2, "is an input"),
        (f"{ON_MESH} --sites-in mesh -o x.npz", 2, "only with --sites"),
        (f"{ON_MESH} --count 3 -o x.npz", 2, "unrecognized arguments: --count"),
        (f"{ON_MESH} --keep-outside --drop-outside -o x.npz", 2, "without --drop-outside"),
        (f"{ON_MESH} --at far.csv -o x.csv", 1, "all sites lie outside"),
        (f"{ON_MESH} --at far.csv --covariates depth -o x.csv", 1, "no column 'depth'"),
        (f"{ON_MESH} --at far.csv --name old -o x.csv", 1, "'old_std' already"),
        (f"square.vtu {WELLS} --hurst 0.5 --keep-outside -o x.npz", 2, "has no walls"),
        (f"{WELLS} --law riesz --hurst 0.5 -o x.npz", 2, "Give the outline"),
        (f"{WELLS} --law matern --walls robin --nu 1 --range 1 -o x.npz", 2, "has no walls"),
        (f"{WELLS} -o x.npz", 2, "give --parameters"),
        (f"{TWO} --drop-outside", 2, "only with INPUT"),
        (f"{TWO} --lonlat", 2, "--observations-in"),
        (f"{TWO} --unit m", 2, "only to degrees"),
        (f"{TWO} --model matern --nu 1", 2, "model of scale 2 needs --range"),
        (f"{TWO} --model brownian --length 1", 2, "no parameter of the brownian"),
        (f"{TWO} --model gaussian --length 2 --length 3", 2, "given twice"),
        (f"--sigma 2 {TWO} --model gaussian --length 2", 2, "after its own --model"),
        (f"{TWO} --model gaussian --length 2 --anisotropy 2 1", 2, "one after each"),
    ],
)
def test_a_mistake_gives_its_cause_and_writes_nothing(folder, capsys, flags, status, message):
    write("far.csv", "x,y,old_std\n5,5,1\n")
    before = set(folder.iterdir())
    run(f"predict {flags}", status)
    assert message in said(capsys).splitlines()[-1]
    assert set(folder.iterdir()) == before
