"""The flags that choose layers and leave observations out, in `sample` and `fit`."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

from dolfinx_riesz import io
from dolfinx_riesz.cli.main import main

pytestmark = pytest.mark.serial
LAW = "--law matern --nu 1 --range 3 --noise 0.1"
DROPS = "--missing -9999 --missing=-x --drop-incomplete --drop-outside"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.csv").write_text("x,y\n0,0\n4,0\n4,4\n0,4\n")
    rows = np.random.default_rng(0).uniform(0, 4, (12, 3))
    np.savetxt("clean.csv", rows, delimiter=",", header="x,y,depth")
    Path("raw.csv").write_text(Path("clean.csv").read_text() + "4.1,2,0\n1,1,-9999\n2,2,\n")


def run(command, status=0):
    assert main([*command.split(), "--quiet"]) == status


def test_errors_lead_to_the_flags_and_a_fit_keeps_them(capsys):
    sample = f"sample pond.csv --cell-size 1 {LAW} --observations raw.csv -o x.npz"
    run(sample, 1)
    assert "--drop-incomplete" in capsys.readouterr().err
    run(f"{sample} --drop-incomplete --missing -9999", 1)
    assert "--drop-outside" in capsys.readouterr().err

    run(f"fit pond.csv --cell-size 1 {LAW} --observations raw.csv {DROPS}")
    assert "1 point (line 14) outside the mesh; 12 remain" in capsys.readouterr().err
    flags = {"missing": ["-9999", "-x"], "drop_incomplete": True, "drop_outside": True}
    assert json.loads(Path("fit.json").read_text())["parameters"].items() >= flags.items()
    for name in "raw", "clean":
        run(f"sample pond.csv --parameters fit.json --observations {name}.csv -o {name}.npz")
    raw, clean = io.read_samples("raw.npz"), io.read_samples("clean.npz")
    np.testing.assert_array_equal(raw.values, clean.values)
    assert raw.record["parameters"].items() >= flags.items()
    assert not flags.keys() & clean.record["parameters"].keys()


def test_layers_and_systems_are_used_and_recorded():
    raw = pytest.importorskip("pyogrio.raw")
    options = {"geometry_type": "Polygon", "crs": "EPSG:3857"}
    for name, side in ("county", 9e3), ("lake", 4e3):
        shapes = shapely.to_wkb([shapely.box(0, 0, side, side)])
        raw.write("map.gpkg", shapes, [], [], layer=name, **options)
    options["geometry_type"] = "Point"
    raw.write(
        "wells.shp", shapely.to_wkb([shapely.Point(0.01, 0.01)]), [np.ones(1)], ["h"], **options
    )
    run(
        f"sample map.gpkg --layer lake --reproject --cell-size 1 {LAW} -o x.npz "
        "--observations wells.shp --observations-crs EPSG:4326"
    )
    result = io.read_samples("x.npz")
    assert np.ptp(result.points[:, 0]) == pytest.approx(4)
    flags = {"layer": "lake", "reproject": True, "observations_crs": "EPSG:4326"}
    assert result.record["parameters"].items() >= flags.items()
    assert {"observations", "observations.dbf", "observations.prj"} <= result.record[
        "sha256"
    ].keys()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--layer a", "--layer applies only to a file with layers"),
        ("--drop-outside", "--drop-outside applies only with --observations"),
        ("--observations raw.csv --observations-layer a", "only to a file with layers"),
    ],
)
def test_a_flag_without_effect_is_refused(capsys, flags, message):
    run(f"sample pond.csv --hurst 0.4 -o x.npz {flags}", 2)
    assert message in capsys.readouterr().err
