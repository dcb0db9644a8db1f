"""Outlines that are drawn as lines, or lie in a table or layer among other things."""

import json

import numpy as np
import pytest
import shapely
from helpers import COMM

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
serial = pytest.mark.serial
CORNER = np.array([400_000, 5_600_000])
SHORE = [(0, 0), (400, 0), (800, 0), (800, 500), (300, 700), (0, 500), (0, 0)]
ISLAND = [(100, 100), (200, 100), (200, 200), (100, 100)]
LAKE = shapely.Polygon(SHORE + CORNER, [ISLAND + CORNER])
PIECES = [SHORE[:3], SHORE[2:4], SHORE[3:], ISLAND[:2], ISLAND[1:]]


def save(path, text):
    on_root(COMM, lambda: path.write_text(text))
    return path


def geojson(folder, shapes, names=None):
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"name": name}}
        for shape, name in zip(shapes, names or [None] * len(shapes), strict=True)
    ]
    document = {"type": "FeatureCollection", "crs": "EPSG:25832", "features": features}
    return save(folder / "a.geojson", json.dumps(document))


def lines(pieces):
    return [shapely.LineString(piece + CORNER) for piece in pieces]


@pytest.mark.parametrize("seed", range(4))
def test_pieces_join_in_any_order_and_direction(shared_path, seed):
    rng = np.random.default_rng(seed)
    shapes = lines([PIECES[k][:: rng.choice([1, -1])] for k in rng.permutation(5)])
    shapes = [shapely.MultiLineString(shapes[:2]), *shapes[2:]]
    assert io.read_outline(geojson(shared_path, shapes)).polygon.equals(LAKE)


@serial
def test_roundoff_and_a_repeated_line_do_no_harm(tmp_path):
    pieces = [np.add(PIECES[0], 1e-8), *PIECES[1:], PIECES[1][::-1]]
    with pytest.warns(UserWarning, match="1 line that another repeats"):
        region = io.read_outline(geojson(tmp_path, lines(pieces))).polygon
    assert region.symmetric_difference(LAKE).area < 1e-4


@serial
@pytest.mark.parametrize("driver", ["GPKG", "ESRI Shapefile", "KML"])
def test_lines_in_other_formats(tmp_path, driver):
    raw = pytest.importorskip("pyogrio.raw")
    path = tmp_path / f"a.{'shp' if ' ' in driver else driver.lower()}"
    shapes = shapely.to_wkb(lines([*PIECES, [(900, 0), (950, 0)]]))
    names = np.array(["shore"] * 5 + ["road"], object)
    options = {"driver": driver, "crs": "EPSG:25832"}
    raw.write(path, shapes, [names], ["Name"], geometry_type="LineString", **options)
    if driver == "GPKG":
        wells = shapely.to_wkb([shapely.Point(CORNER)])
        raw.write(path, wells, [], [], geometry_type="Point", layer="wells", **options)
    outline = io.read_outline(path, unit="m", where={"name": "shore"})
    assert outline.polygon.area == pytest.approx(LAKE.area, rel=1e-3)


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        (
            [[(0.25, 0), *SHORE[1:3]], *PIECES[1:]],
            r"2 loose ends.*gap of 0.25.*\(400000, 5600000\)",
        ),
        ([*PIECES, [(800, 0), (900, 0)]], r"3 lines meet at \(400800, 5600000\)"),
        ([SHORE, np.add(SHORE, 50)], "rings 1 and 2 cross"),
        ([[(0, 0), (0, 0)]], "no length"),
    ],
)
def test_lines_that_bound_no_region_are_refused(shared_path, pieces, message):
    with pytest.raises(ValueError, match=message):
        io.read_outline(geojson(shared_path, lines(pieces)))


def test_a_feature_is_chosen_by_an_attribute(shared_path):
    path = geojson(shared_path, [LAKE, LAKE.buffer(500)], ["lake", "county"])
    assert io.read_outline(path, where={"name": "lake"}).polygon.equals(LAKE)
    with pytest.raises(ValueError, match="Choose from 'lake', 'county'"):
        io.read_outline(path, where={"name": "pond"})
    with pytest.raises(ValueError, match="is no table"):
        io.read_outline(path, coordinates=["a", "b"])


@serial
@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("site,east,north\n,m,m\n", {"where": {"site": 7}}),
        ("site,u,w\n", {"coordinates": ["u", "w"], "where": {"site": 7}}),
        ("", {"coordinates": [2, 3], "where": {"1": "7"}}),
    ],
)
def test_a_tables_columns_are_named_and_its_rows_chosen(tmp_path, header, options):
    rows = [f"7,{x},{y}\n" for x, y in np.add([*SHORE, *ISLAND], CORNER)] + ["8,0,0\n"]
    path = save(tmp_path / "a.csv", header + "".join(rows))
    assert io.read_outline(path, **options).polygon.equals(LAKE)


@serial
def test_named_columns_may_be_degrees_in_either_order(tmp_path):
    rows = "9,48\n10,48\n10,49\n"
    expected = io.read_outline(save(tmp_path / "a.csv", "lon,lat\n" + rows))
    path = save(tmp_path / "b.csv", "gps_lon,gps_lat\n" + rows)
    assert io.read_outline(path, coordinates=["gps_lat", "gps_lon"]) == expected
    path = save(tmp_path / "c.csv", "a,b\n" + rows)
    with pytest.warns(UserWarning, match="nothing says what the coordinates are"):
        assert io.read_outline(path, coordinates=["a", "b"]).unit is None
