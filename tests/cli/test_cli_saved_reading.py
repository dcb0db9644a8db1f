"""What becomes of a fit's flags for reading, when its files are saved again, edited or replaced."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import COMM

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.cli.main import main

serial = pytest.mark.serial
RNG = np.random.default_rng(2)
X, VALUES = RNG.uniform((9.1, 48.1), (9.9, 48.9), (12, 2)), RNG.standard_normal(12)
SHORE = "a,b\n9,48\n10,48\n10,49\n9,49\n"
ROWS = [f"{x},{y},zinc,{v}\n{x},{y},lead,70\n" for (x, y), v in zip(X, VALUES, strict=True)]
WELLS = "lon,lat,metal,v\n" + "".join(ROWS) + "9.5,48.5,zinc,-99\n"
LAW = "--model gaussian --length 30 --noise 0.5"
OF_SHORE = "--outline-coordinates a b --lonlat --cell-size 40"
OF_WELLS = "--value v --where metal=zinc --missing -99"
READ = {
    "lonlat": True,
    "outline_coordinates": ["a", "b"],
    "where": ["metal=zinc"],
    "missing": ["-99"],
}


def write(name, text):
    on_root(COMM, lambda: Path(name).write_bytes(text.encode()))


@pytest.fixture
def run(shared_path, monkeypatch, capsys):
    def run(command, status=0):
        found = main([*shlex.split(command), "--overwrite"])
        said = COMM.bcast(capsys.readouterr().err)
        assert found == status, said
        return said

    monkeypatch.chdir(shared_path)
    write("shore.csv", SHORE)
    write("wells.csv", WELLS)
    return run


@pytest.fixture
def sample(run):
    def sample(outline, flags="", status=0):
        return run(f"sample {outline} --parameters fit.json {flags} -o x.npz", status)

    run(f"fit shore.csv {OF_SHORE} --observations wells.csv {OF_WELLS} {LAW}")
    return sample


def test_other_line_ends_and_an_edit_keep_the_flags(sample):
    assert json.loads(Path("fit.json").read_text())["parameters"].items() >= READ.items()
    sample("shore.csv", "--observations wells.csv")
    expected = io.read_samples("x.npz")
    write("shore2.csv", SHORE.replace("\n", "\r\n"))
    write("wells2.csv", "\ufeff" + WELLS)
    assert "fit.json" not in sample("shore2.csv", "--observations wells2.csv")
    np.testing.assert_array_equal(io.read_samples("x.npz").values, expected.values)

    write("shore.csv", "# the lake\n" + SHORE)
    write("wells.csv", WELLS + "9.6,48.6,zinc,-99\n")
    said = sample("shore.csv", "--observations wells.csv")
    assert f"still read with {OF_WELLS}" in said and "--lonlat" in said
    found = io.read_samples("x.npz")
    np.testing.assert_array_equal(found.values, expected.values)
    assert found.record["parameters"].items() >= READ.items()


@serial
def test_another_file_is_told_what_no_longer_applies(sample, run):
    write("new.csv", WELLS + "9.6,48.6,zinc,1\n")
    predict = "predict shore.csv --parameters fit.json --observations new.csv -o x.npz"
    assert "no longer apply: --where metal=zinc --missing -99." in run(f"{predict} --value v")
    assert "no longer" not in run(f"{predict} {OF_WELLS}")


@serial
def test_kilometres_never_become_degrees(sample):
    write("bay.csv", SHORE.replace("a,b", "x,y").replace("10,49", "10.5,49"))
    said = sample("bay.csv", status=2)
    assert "no longer apply" in said and "kilometre in fit.json" in said and "give --lonlat" in said
    sample("bay.csv", "--lonlat --cell-size 40")
    assert np.ptp(io.read_samples("x.npz").points[:, 1]) == pytest.approx(111, abs=1)
    assert "has no known unit" in sample("shore.csv", "--planar", 2)

    write("plane.csv", "x,y\n0,0\n200,0\n0,200\n")
    assert "say so with --unit km" in sample("plane.csv", "--cell-size 90", 2)
    assert "Drop --unit" in sample("plane.csv", "--cell-size 90 --unit m", 2)
    sample("plane.csv", "--cell-size 90 --unit km")
    write("plane.obj", "v 0 0 0\nv 90 0 0\nv 0 90 0\nf 1 2 3\n")
    assert "has no known unit" in sample("plane.obj")
    assert "warning" not in sample("plane.obj", "--unit km")


@serial
def test_degrees_never_become_kilometres_and_a_table_keeps_its_unit(run):
    shore = {"type": "Polygon", "coordinates": [[[9, 48], [10, 48], [10, 49], [9, 49]]]}
    write("a.geojson", json.dumps(shore))
    write("b.geojson", json.dumps(shore, indent=1))
    write("wells.csv", WELLS.replace("lon,lat", "x,y"))
    write("new.csv", "x,y,v\n9,48,1\n10,49,2\n")
    fit = f"fit --observations wells.csv {OF_WELLS} --model gaussian --noise 0.5"
    run(f"{fit} --length 0.3 a.geojson --planar --cell-size 0.5")
    assert "give --planar" in run("sample b.geojson --parameters fit.json -o x.npz", 2)
    run(f"{fit} --length 30 --observations-in lonlat --cell-size 40")
    predict = "predict --parameters fit.json --observations new.csv -o x.npz"
    assert "give --observations-in lonlat" in run(predict, 2)
    run(f"{predict} --observations-in lonlat")


@serial
def test_depths_go_from_a_fit_to_its_sites(run):
    rows = np.c_[RNG.uniform(0, 50, (12, 3)), VALUES]
    np.savetxt("cores.csv", rows, delimiter=",", header="x,y,bgl,v")
    law = "--model gaussian --length 9 --noise 1e-3 --cell-size 20"
    run(f"fit --observations cores.csv --depth bgl {law}")
    for header, sign, flags in ("bgl", 1, ""), ("z", -1, ""), ("d", 1, "--sites-depth d"):
        sites = np.c_[rows[:, :2], sign * rows[:, 2], np.arange(12) % 2]
        np.savetxt("sites.csv", sites, delimiter=",", header=f"x,y,{header},odd")
        flags += " --sites sites.csv --sites-where odd=1"
        run(f"predict --parameters fit.json --observations cores.csv {flags} -o a.csv")
        found = np.genfromtxt("a.csv", delimiter=",", names=True)
        np.testing.assert_allclose(found["mean"], VALUES[1::2], atol=0.01)
        np.testing.assert_array_equal(found[header], sites[1::2, 2])
    assert json.loads(Path("a.csv.json").read_text())["parameters"]["depth"] == "bgl"
