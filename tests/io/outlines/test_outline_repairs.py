"""Outlines with the faults of real data, and shores that are meshed in tiles."""

import json
import warnings

import numpy as np
import pytest
import shapely
from helpers import COMM, integral
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.io.outlines import tiles, triangulate
from dolfinx_riesz.io.outlines.gmsh_fill import HOLES, OUTER

serial = pytest.mark.serial
BOX = [(0, 0), (4, 0), (4, 3), (0, 3)]
HOLE = [(1, 1), (1, 2), (2, 2), (2, 1)]
FRAME = shapely.Polygon(BOX, [HOLE])


def geojson(*polygons, crs=None):
    closed = [[[*map(list, ring), list(ring[0])] for ring in rings] for rings in polygons]
    features = [
        {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": c}} for c in closed
    ]
    system = crs and {"type": "name", "properties": {"name": crs}}
    return json.dumps({"type": "FeatureCollection", "crs": system, "features": features})


def rows(*rings, form="{},{}\n"):
    return "".join(form.format(*point) for ring in rings for point in ring)


@pytest.fixture
def read(shared_path):
    """Reads text as an outline. A warning that the test does not expect is an error."""

    def read(text, name="a.geojson", **options):
        on_root(COMM, lambda: (shared_path / name).write_text(text))
        return io.read_outline(shared_path / name, **options)

    with warnings.catch_warnings(action="error", category=UserWarning):
        yield read


FAULTS = {
    "touches itself": ([[(0, 0), (2, 0), (1, 1), (3, 1), (2, 0), *BOX[1:]]], 11, "changed 0%"),
    "spike out": ([[(0, 0), (2, 0), (2, -5), (2, 0), *BOX[1:]]], 12, "changed 0%"),
    "spike in": ([[(0, 0), (2, 0), (2, 2), (2, 0), *BOX[1:]]], 12, "changed 0%"),
    "twist": ([[(0, 0), (4.2, 0), (4, -0.2), *BOX[2:]]], 12.02, r"changed 0\.166%"),
    "hole over the shore": ([BOX, [(1, -0.01), (2, -0.01), (2, 1), (1, 1)]], 11, r"0\.0909%"),
    "hole of two vertices": ([BOX, HOLE[:2]], 12, "1 degenerate ring"),
    "flat hole": ([BOX, [(1, 1), (2, 1), (3, 1)]], 12, "changed 0%"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_small_faults_are_repaired_with_the_area_changed(read, fault):
    rings, area, notice = FAULTS[fault]
    with pytest.warns(UserWarning, match=notice):
        outline = read(geojson(rings), lonlat=False)
    assert integral(io.mesh_outline(outline, cell_size=1).mesh, 1) == pytest.approx(area)


@serial
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (geojson([BOX, np.add(HOLE, 9.0)]), r"would change 8\.33% of the area"),
        (geojson([BOX + BOX]), "would change 100%"),
        (geojson([[(0, 0), (1, 1), (2, 2)]]), "encloses no area"),
        (geojson([np.random.default_rng(0).random((3000, 2))]), "Most of its edges cross"),
        (geojson([BOX], crs="EPSG:0"), "unknown reference system"),
        ('{"type": "Topology", "arcs": []}', "TopoJSON, not GeoJSON"),
        ('{"geometryType": "esriGeometryPolygon", "features": []}', "Esri JSON"),
        ("<!DOCTYPE html><html>", "a web page"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    ],
    ids=range(9),
)
def test_a_refusal_names_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, lonlat=False)


def test_memory_that_runs_out_is_named_on_every_rank(read, monkeypatch):
    monkeypatch.setattr(shapely, "union_all", lambda parts: np.empty(2**59))
    with pytest.raises(MemoryError, match=r"Memory ran out while .*a\.geojson"):
        read(geojson([BOX]))


@serial
@pytest.mark.parametrize(
    "border",
    [
        [(2, 0), (2 + 1e-6, 1), (2, 3)],
        [(2 + 1e-6, 0), (2, 3)],
        [(2 + 1e-6, 0), (2 + 1e-6, 3)],
        [(2 - 1e-6, 0), (2 + 1e-6, 1), (2 - 1e-6, 2), (2 + 1e-6, 3)],
    ],
    ids=["enclosed", "open at one end", "open at both", "weaving"],
)
def test_hairline_slits_between_neighbours_are_closed(read, border):
    west, east = [(0, 0), (2, 0), (2, 3), (0, 3)], [*border, (4, 3), (4, 0)]
    table = "ring,x,y\n" + rows(west, form="a,{},{}\n") + rows(east, form="b,{},{}\n")
    for text, name in (geojson([west], [east]), "a.geojson"), (table, "a.csv"):
        with pytest.warns(UserWarning, match="hairline slit|cross slightly"):
            outline = read(text, name, lonlat=False)
        assert outline.polygon.geom_type == "Polygon"
        assert outline.polygon.length == pytest.approx(14)
    assert integral(io.mesh_outline(outline, cell_size=1).mesh, 1) == pytest.approx(12)


@serial
def test_straits_stay_and_doubtful_shapes_are_pointed_out(read):
    apart = read(geojson([BOX], [np.add(BOX, (4.01, 0))]), lonlat=False)
    assert len(apart.polygon.geoms) == 2
    with pytest.warns(UserWarning, match="kept 1 hole over 1,000 times"):
        assert read(geojson([BOX, [(1, 1), (3, 1), (2, 1.0001)]])).polygon.interiors
    with pytest.warns(UserWarning, match="An island must be a hole"):
        assert read(geojson([BOX], [HOLE]), lonlat=False).polygon.area == 12


@serial
def test_an_island_close_to_a_long_edge_survives_the_projection(read):
    shore = [(9, 60), (9.4, 60), (9.4, 60.2), (9, 60.2)]
    outline = read(geojson([shore, [(9.2, 60.00001), (9.25, 60.1), (9.15, 60.1)]]), unit="m")
    (island,) = outline.polygon.interiors
    assert island.distance(outline.polygon.exterior) == pytest.approx(1.11, abs=0.01)


@serial
def test_a_system_that_distorts_is_reported_and_can_be_left(read):
    degrees = np.array([(20, 60), (20.1, 60), (20.1, 60.1), (20, 60.1)])
    mercator = geojson([io.Projection("EPSG:3857").project(degrees)], crs="EPSG:3857")
    with pytest.warns(UserWarning, match=r"they are 1\.99 to 2 times the true ones"):
        read(mercator)
    true = read(geojson([degrees])).polygon.area
    assert read(mercator, reproject=True).polygon.area == pytest.approx(true)
    table = "x,y\n" + rows(io.Projection("EPSG:32634").project(degrees))
    assert read(table, "a.csv", crs="EPSG:32634").polygon.area == pytest.approx(
        1e6 * true, rel=2e-3
    )


@serial
@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("id,x,y\n" + rows(BOX, form="1,{},{}\n") + rows(HOLE, form="2,{},{}\n"), "'id' changes"),
        ("x,y\n" + rows(BOX) + "NaN,NaN\n" + rows(HOLE), "NaN or NA for the end of a ring"),
        (rows(BOX, BOX[:1], HOLE, form="{} {} 0\n"), "taken as x and y in a plane"),
        (">\n" + rows(BOX, BOX[:1]) + "> hole\n" + rows(HOLE), "taken as x and y in a plane"),
    ],
    ids=range(4),
)
def test_other_ways_to_mark_rings(read, text, notice):
    with pytest.warns(UserWarning, match=notice):
        assert read(text, "a.txt").polygon.equals(FRAME)


@serial
def test_columns_that_may_or_may_not_mark_rings(read):
    numbered = "id,x,y\n" + rows([(f"{k},{x}", y) for k, (x, y) in enumerate(BOX)])
    assert read(numbered, "a.csv").polygon.area == 12
    halves = rows(BOX[:3], form="new,{},{}\n") + rows([(2, 4), (0, 3), (-1, 1)], form="old,{},{}\n")
    with pytest.warns(UserWarning, match="joined rows into one ring although the column 'chart'"):
        assert read("chart,x,y\n" + halves, "a.csv").polygon.area == 15.5
    with pytest.raises(ValueError, match="3 columns and no header"):
        read(numbered.partition("\n")[2], "a.csv")
    with pytest.raises(ValueError, match="count of vertices"):
        read("5,1\n" + rows(BOX, BOX[:1]), "a.txt")


@serial
@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.data())
def test_geojson_reads_the_same_in_any_spelling(tmp_path_factory, data):
    def ring(points):
        points = np.roll(points, data.draw(st.integers(0, 3)), axis=0).tolist()
        points = points[:: data.draw(st.sampled_from([1, -1]))]
        height = data.draw(st.sampled_from([[], [7.5]]))
        return [point + height for point in points + points[: data.draw(st.integers(0, 1))]]

    node = {"type": "Polygon", "coordinates": [ring(BOX), ring(HOLE)]}
    for wrap in (
        lambda n: {"coordinates": [n["coordinates"]], "type": "MultiPolygon"},
        lambda n: {"type": "GeometryCollection", "geometries": [n]},
        lambda n: {"type": "Feature", "properties": None, "geometry": n},
        lambda n: {"type": "FeatureCollection", "features": [n, {"type": "Feature"}]},
    ):
        node = wrap(node) if data.draw(st.booleans()) else node
    text = data.draw(st.sampled_from(["{0}", "[{0}]", "\x1e{0}\n\x1e{0}\n"]))
    path = tmp_path_factory.getbasetemp() / "spelled.geojson"
    text = text.format(json.dumps(node, indent=data.draw(st.sampled_from([None, 2]))))
    path.write_text(text, data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    assert io.read_outline(path, lonlat=False).polygon.equals(FRAME)


@serial
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.geojson", geojson([BOX, HOLE], [np.add(BOX, (4.0, 0))], crs="EPSG:4326")),
        ("a.csv", "ring,lon,lat\n" + rows(BOX, form="a,{},{}\n") + rows(HOLE, form="b,{},{}\n")),
        ("a.txt", rows(BOX, BOX[:1], HOLE, form="{} {}\n")),
    ],
    ids=["GeoJSON", "table", "headerless"],
)
@given(
    place=st.integers(0, 999),
    cut=st.sampled_from([0, 1, 3, 999]),
    new=st.text('019-.e,[]"\n ', max_size=2),
)
def test_an_altered_outline_is_valid_or_refused(tmp_path_factory, name, text, place, cut, new):
    path, place = tmp_path_factory.getbasetemp() / name, place % len(text)
    path.write_text(text[:place] + new + text[place + cut :])
    try:
        region = io.read_outline(path).polygon
    except ValueError as error:
        assert name in str(error)
    else:
        assert region.is_valid and region.area > 0


def circle(radius, count, centre=(0, 0), waves=0):
    t = np.linspace(0, 2 * np.pi, count + 1)  # The last vertex misses the first by roundoff.
    return centre + (radius * (1 + 0.1 * np.sin(waves * t)))[:, None] * np.c_[np.cos(t), np.sin(t)]


@serial
def test_tiles_fit_together_and_keep_the_shore_and_the_cells_shape(monkeypatch):
    islands = [circle(0.1, 30, (x, 0.02)) for x in (-0.5, 0, 0.5)]
    region = shapely.Polygon(circle(1, 900, waves=17), islands) | shapely.box(2, 0, 3, 1)
    whole = triangulate.triangulate(region, 0.08)
    monkeypatch.setattr(triangulate, "_WHOLE_VERTICES", 0)
    monkeypatch.setattr(tiles, "_TILE_VERTICES", 200)
    assert len(list(tiles.tiles(shapely.segmentize(region, 0.08), 0.08))) > 6
    tiled = triangulate.triangulate(region, 0.08)
    assert len(tiled.cells) == pytest.approx(len(whole.cells), rel=0.1)
    for group in OUTER, HOLES:
        ours, theirs = (shapely.multilinestrings(a.points[a.groups[group]]) for a in (tiled, whole))
        assert len(ours.geoms) == len(theirs.geoms)
        assert ours.hausdorff_distance(theirs) < 1e-9
    sides = np.diff((tiled.points @ (1, 1j))[tiled.cells[:, [0, 1, 2, 0, 1]]])
    assert np.degrees(np.abs(np.angle(-sides[:, 1:] / sides[:, :-1]))).min() > 15


@serial
def test_slow_meshing_shows_progress_on_request(monkeypatch, capsys):
    monkeypatch.setattr(triangulate, "_SILENT_SECONDS", 0)
    for progress in False, True:
        io.mesh_outline(io.Outline(FRAME), cell_size=1, progress=progress)
        assert ("meshing" in capsys.readouterr().err) == progress


@serial
@pytest.mark.parametrize("side", [2e3, 1e4, 4e4])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("slope", [0, 1])
def test_neighbours_that_meet_in_the_middle_of_a_long_edge_stay_one(read, side, sign, slope):
    from pyproj import Transformer

    blocks = np.array([[(0, 0), (4, 0), (4, 2), (0, 2)], [(1, 2), (3, 2), (3, 4), (1, 4)]])
    blocks = blocks @ [[1, slope], [0, sign]] * side / 4 + (4e5, 55e5)
    to_degrees = Transformer.from_crs(25832, 4326, always_xy=True).transform
    degrees = np.stack(to_degrees(*blocks.T)).T
    with warnings.catch_warnings(action="ignore"):
        exported = read(geojson(*degrees[:, None].tolist()), unit="m")
    planar = read(geojson(*blocks[:, None].tolist(), crs="EPSG:25832"), reproject=True, unit="m")
    for outline in exported, planar:
        assert outline.polygon.geom_type == "Polygon" and not outline.polygon.interiors
        assert outline.polygon.area == pytest.approx(0.75 * side**2, rel=3e-3)


@serial
@pytest.mark.parametrize("first", [(0, 1), (4, 1)])
def test_a_first_row_that_may_be_a_header_or_a_count_is_pointed_out(read, first):
    with pytest.warns(UserWarning, match="took the first row"):
        read(rows([first], 100 * np.array(BOX) + 50), "a.csv", lonlat=False)


@serial
def test_a_pandas_index_without_names_is_refused_as_such(read):
    with pytest.raises(ValueError, match="pandas' index"):
        read(",0,1\n0,0,0\n1,400,0\n2,400,300\n3,0,200\n", "a.csv", lonlat=False)
