"""Outlines and points in Shapefiles, GeoPackages, KML and GeoJSON."""

import json
import sys
import zipfile

import numpy as np
import pytest
import shapely
from helpers import COMM
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.io.gis.wkb import from_wkb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
serial = pytest.mark.serial
LAKE = shapely.box(9, 48, 9.4, 48.3) - shapely.box(9.1, 48.1, 9.2, 48.2)
WELLS, HEADS = np.array([(9.05, 48.05), (9.3, 48.25)]), np.array([1.234, 0.1])
UTM = io.Projection("EPSG:32632")
DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG"}


def write(path, shapes, crs, layer=None, **fields):
    raw = pytest.importorskip("pyogrio.raw")
    arguments = shapely.to_wkb(shapes), list(fields.values()), list(fields)
    options = {"driver": DRIVERS[path.suffix], "geometry_type": shapes[0].geom_type, "crs": crs}
    on_root(COMM, lambda: raw.write(str(path), *arguments, layer=layer, **options) and None)
    return path


def zipped(path, files, folder=""):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, folder + file.name)
    return path


@pytest.fixture(scope="module")
def domain():
    outline = io.Outline(shapely.transform(LAKE, UTM.project), UTM)
    return io.mesh_outline(outline, cell_size=2e4)


def assert_wells(data):
    np.testing.assert_allclose(data.points, UTM.project(WELLS), rtol=0, atol=0.01)
    assert data.values.tolist() == [1.234, 0.1]


@pytest.mark.parametrize("suffix", DRIVERS)
def test_outlines_and_points_keep_their_own_systems(shared_path, domain, suffix):
    flat = shapely.transform(LAKE, UTM.project)
    outline = io.read_outline(write(shared_path / f"lake{suffix}", [flat], UTM.crs))
    assert outline.polygon.equals(flat)
    assert outline.projection == UTM
    # This system lists the northing first, and has another datum.
    points = shapely.points(io.Projection("EPSG:31467").project(WELLS))
    path = write(shared_path / f"wells{suffix}", points, "EPSG:31467", head=HEADS, X=HEADS)
    assert_wells(io.read_observations(path, domain))


@serial
def test_degrees_on_another_datum_are_shifted(tmp_path):
    paris = io.Projection("EPSG:4807")  # in grads, from the meridian of Paris
    region = shapely.box(2, 47, 2.2, 47.2)
    path = write(tmp_path / "a.gpkg", [shapely.transform(region, paris.project)], paris.crs)
    outline = io.read_outline(path)
    corners = outline.projection.unproject(shapely.get_coordinates(outline.polygon))
    assert shapely.Polygon(corners).hausdorff_distance(region) < 1e-6


@serial
def test_a_layer_is_chosen_by_its_kind_or_its_name(tmp_path, domain):
    path = write(
        tmp_path / "a.gpkg", shapely.points(WELLS), "EPSG:4326", "wells", head=HEADS.astype("f4")
    )
    with pytest.raises(ValueError, match="no Polygon or LineString, only Point"):
        io.read_outline(path)
    write(path, [LAKE], "EPSG:4326", "lake")
    assert_wells(io.read_observations(path, domain))
    lake = io.read_outline(path)
    write(path, [LAKE.envelope], "EPSG:4326", "county")
    with pytest.raises(ValueError, match=r"several layers.*'lake', 'county' with layer="):
        io.read_outline(path)
    with pytest.raises(ValueError, match="no layer 'pond'"):
        io.read_outline(path, layer="pond")
    assert io.read_outline(path, layer="lake") == lake


@serial
def test_kml_and_kmz(tmp_path, domain):
    pytest.importorskip("pyogrio")

    def ring(side, points):
        text = " ".join(f"{x},{y},0" for x, y in points.coords)
        return f"<{side}><LinearRing><coordinates>{text}</coordinates></LinearRing></{side}>"

    rings = ring("outerBoundaryIs", LAKE.exterior) + ring("innerBoundaryIs", LAKE.interiors[0])
    wells = "".join(
        f"<Placemark><description>{head!s}</description><Point><coordinates>{x},{y},0"
        "</coordinates></Point></Placemark>"
        for (x, y), head in zip(WELLS, HEADS, strict=True)
    )
    (tmp_path / "doc.kml").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><name>wells</name>{wells}'
        f"</Folder><Folder><name>lake</name><Placemark><Polygon>{rings}</Polygon></Placemark>"
        "</Folder></Document></kml>"
    )
    for path in tmp_path / "doc.kml", zipped(tmp_path / "a.kmz", [tmp_path / "doc.kml"]):
        assert io.read_outline(path, lonlat=False).polygon.equals(LAKE)
        assert_wells(io.read_observations(path, domain, value="description"))


@serial
def test_open_and_degenerate_rings_in_kml(tmp_path):
    pytest.importorskip("pyogrio")
    polygons = "".join(
        f"<Polygon><outerBoundaryIs><LinearRing><coordinates>{text}</coordinates></LinearRing>"
        "</outerBoundaryIs></Polygon>"
        for text in ("0,0,5 4,0,5 4,3,5", "7,7,0 7,7,0")
    )
    (tmp_path / "a.kml").write_text(
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Placemark>'
        f"<MultiGeometry>{polygons}</MultiGeometry></Placemark></Document></kml>"
    )
    with pytest.warns(UserWarning, match="1 degenerate ring"):
        assert io.read_outline(tmp_path / "a.kml", lonlat=False).polygon.area == 6


@serial
@pytest.mark.parametrize("order", [0, 1])
@given(st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=4, max_size=6), st.integers(2, 3))
def test_well_known_binary_reads_back(order, points, dimension):
    ring = np.array([*points, points[0]])[:, :dimension]
    members = shapely.Point(ring[0]), shapely.LineString(ring), shapely.Polygon(ring, [ring])
    found = from_wkb(shapely.to_wkb(shapely.GeometryCollection(members), byte_order=order))
    assert found["geometries"] == [json.loads(json.dumps(m.__geo_interface__)) for m in members]


@serial
def test_a_shapefile_zipped_or_with_parts_lost(tmp_path):
    path = write(tmp_path / "a.shp", [LAKE], "EPSG:4326")
    archive = zipped(tmp_path / "b.zip", tmp_path.glob("a.*"), "data/")
    whole = io.read_outline(path)
    assert io.read_outline(archive) == whole
    path.with_suffix(".prj").unlink()
    with pytest.warns(UserWarning, match="nothing says what the coordinates are"):
        assert io.read_outline(path).polygon.equals(LAKE)
    assert io.read_outline(path, crs="EPSG:4326") == whole
    path.with_suffix(".shx").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.shx is missing"):
        io.read_outline(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        io.read_outline(path)
    with pytest.raises(ValueError, match="is a Shapefile, not a GeoPackage"):
        io.read_outline(path.rename(tmp_path / "a.gpkg"))


def test_without_the_extra_geojson_reads_and_the_rest_names_it(shared_path, domain, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    monkeypatch.setitem(sys.modules, "pyogrio.raw", None)
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": x}, "properties": {"h": h}}
        for x, h in zip([*WELLS.tolist(), [9, 48]], [1.234, "0.1", None], strict=True)
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    on_root(COMM, lambda: (shared_path / "a.geojson").write_text(text))
    on_root(COMM, lambda: (shared_path / "a.kml").write_text("<kml/>"))
    with pytest.warns(UserWarning, match=r"1 incomplete row \(feature 3\)"):
        assert_wells(io.read_observations(shared_path / "a.geojson", domain, drop_incomplete=True))
    with pytest.raises(ImportError, match="pip install pyogrio"):
        io.read_outline(shared_path / "a.kml")


@pytest.mark.serial
@pytest.mark.parametrize("name", ["a.kml", "a.kmz"])
def test_several_islands_in_one_inner_boundary_are_all_kept(tmp_path, name):
    pytest.importorskip("pyogrio")

    def ring(west, size):
        corners = shapely.box(west, 50 - size, west + size, 50 + size).exterior.coords
        text = " ".join(f"{x},{y},0" for x, y in corners)
        return f"<LinearRing><coordinates>{text}</coordinates></LinearRing>"

    text = (
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Placemark><Polygon><outerBoundaryIs>'
        f"{ring(9, 0.4)}</outerBoundaryIs><innerBoundaryIs>{ring(9.1, 0.05)}\n{ring(9.2, 0.05)}"
        f"</innerBoundaryIs><innerBoundaryIs>{ring(9.3, 0.05)}</innerBoundaryIs></Polygon>"
        "</Placemark></kml>"
    )
    (tmp_path / "a.kml").write_text(text)
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", text)
    assert len(io.read_outline(tmp_path / name).polygon.interiors) == 3
