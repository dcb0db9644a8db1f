import json
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyproj
import pytest
import shapely
from dolfinx.mesh import compute_midpoints
from helpers import COMM, integral
from scipy import sparse

from dolfinx_riesz import io
from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import on_root

LAKE = Path(__file__).parents[3] / "demos" / "data" / "upper_great_lakes.geojson"
SHELL = [(0, 0), (4, 0), (4, 3), (0, 3), (0, 0)]
HOLE = [(1, 1), (1, 2), (2, 2), (2, 1), (1, 1)]
FRAME = shapely.Polygon(SHELL, [HOLE])


def save(path, content):
    text = content if isinstance(content, str) else json.dumps(content)
    on_root(COMM, lambda: path.write_text(text))
    return path


def polygon(*rings, **members):
    return {"type": "Polygon", "coordinates": rings, **members}


def rows(*rings):
    return "".join(f"{x},{y}\n" for ring in rings for x, y in ring)


def triangles(mesh):
    """All cells' coordinates in the mesher's order."""
    owned = mesh.topology.index_map(2).size_local
    x = np.concatenate(
        mesh.comm.allgather(mesh.geometry.x[compat.geometry_dofmap(mesh)[:owned], :2])
    )
    order = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index[:owned]))
    return x[np.argsort(order)]


def parts_joined_by_edges(mesh):
    mesh.topology.create_connectivity(2, 1)
    edges = mesh.topology.connectivity(2, 1).array
    incidence = sparse.csr_array((np.ones(len(edges)), (np.arange(len(edges)) // 3, edges)))
    return sparse.csgraph.connected_components(incidence @ incidence.T)[0]


@pytest.mark.serial
def test_the_lake_keeps_its_shore_its_area_and_its_straits():
    outline = io.read_outline(LAKE)
    domain = io.mesh_outline(outline, cell_size=30)
    assert len(outline.polygon.interiors) == 118
    in_degrees = shapely.from_geojson(LAKE.read_text())
    shore = domain.project(shapely.get_coordinates(in_degrees))
    gaps = shapely.STRtree(shapely.points(domain.mesh.geometry.x[:, :2])).query_nearest(
        shapely.points(shore), return_distance=True
    )[1]
    assert gaps.max() < 1e-9
    on_the_globe = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(in_degrees)[0] / 1e6
    assert integral(domain.mesh, 1) == pytest.approx(on_the_globe, rel=1e-4)
    assert parts_joined_by_edges(domain.mesh) == 1


@pytest.mark.serial
@pytest.mark.parametrize("cell_size", [15, 40, 100])
def test_the_simplified_lake_is_coarse_and_still_one_piece(cell_size):
    outline = io.read_outline(LAKE)
    mesh = io.mesh_outline(outline, cell_size=cell_size, simplify=True).mesh
    assert len(mesh.geometry.x) < shapely.get_num_coordinates(outline.polygon) * 10 / cell_size
    assert integral(mesh, 1) == pytest.approx(outline.polygon.area, rel=0.1)
    assert parts_joined_by_edges(mesh) == 1


def test_the_mesh_is_the_same_on_any_rank_count_and_in_any_unit():
    def cells(comm, **options):
        return triangles(io.mesh_outline(LAKE, comm, simplify=True, **options).mesh)

    spread = cells(COMM, cell_size=40)
    np.testing.assert_array_equal(spread, cells(MPI.COMM_SELF, cell_size=40))
    np.testing.assert_allclose(1000 * spread, cells(COMM, cell_size=4e4, unit="m"), atol=1e-2)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-7, 0), (1e7, 0), (1, 1e7)])
def test_cell_size_and_groups_at_any_scale(scale, offset):
    region = shapely.transform(FRAME, lambda x: scale * x + offset)
    domain = io.mesh_outline(io.Outline(region), cell_size=0.25 * scale)
    x = (triangles(domain.mesh) - offset) / scale
    assert np.median(np.linalg.norm(x[:, 0] - x[:, 1], axis=1)) == pytest.approx(0.25, rel=0.1)
    assert integral(domain.mesh, 1) == pytest.approx(11 * scale**2, rel=1e-8, abs=0)
    for name, ring, count in (("outer", SHELL, 56), ("holes", HOLE, 16)):
        local = compute_midpoints(domain.mesh, 1, domain.facets(name))[:, :2]
        middles = np.unique(np.concatenate(COMM.allgather(local)), axis=0)
        assert len(middles) == count
        gaps = shapely.distance(
            shapely.points((middles - offset) / scale), shapely.LineString(ring)
        )
        assert gaps.max() < 1e-7


def test_fewer_cells_than_ranks():
    domain = io.mesh_outline(io.Outline(shapely.Polygon([(0, 0), (1, 0), (0.5, 0.8)])), cell_size=9)
    assert integral(domain.mesh, 1) == pytest.approx(0.4)


def test_several_parts_and_a_hole_that_touches_the_shore(shared_path):
    shapes = [
        polygon(SHELL, [(2, 0), (3, 1), (1, 1), (2, 0)]),
        {"type": "MultiPolygon", "coordinates": [[[(5, 0, 9), (6, 0, 9), (6, 1, 9)]]]},
        {"type": "Point", "coordinates": (0, 0)},
    ]
    features = [{"type": "Feature", "geometry": shape} for shape in shapes]
    path = save(shared_path / "a.geojson", {"type": "FeatureCollection", "features": features})
    with pytest.warns(UserWarning, match="left out the Point"):
        outline = io.read_outline(path, lonlat=False)
    assert integral(io.mesh_outline(outline, cell_size=0.7).mesh, 1) == pytest.approx(11.5)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n" + rows(SHELL, HOLE),
        "x,y\n" + rows(HOLE) + "\n" + rows(SHELL[::-1][:-1]),
        "x,y\n" + rows(SHELL[:1], SHELL, SHELL[:1], HOLE),
        "Ring,X,Y\n"
        + rows([(f"{k},{x}", y) for k, r in enumerate([SHELL, HOLE]) for x, y in r[1:]]),
    ],
)
def test_tables_mark_their_rings_in_any_usual_way(shared_path, text):
    outline = io.read_outline(save(shared_path / "a.csv", text))
    assert outline.polygon.equals(FRAME)
    assert outline.projection is None


@pytest.mark.parametrize("west", [10.0, 179.5])
def test_projection_keeps_distances_even_across_the_date_line(shared_path, west):
    east = (west + 1 + 180) % 360 - 180
    corners = [(west, 60), (east, 60), (east, 61), (west, 61)]
    outline = io.read_outline(save(shared_path / "a.csv", "lon,lat\n" + rows(corners)), unit="mi")
    x = outline.projection.project(corners)
    metres = pyproj.Geod(ellps="WGS84").inv(*corners[0], *corners[2])[2]
    assert np.linalg.norm(x[2] - x[0]) == pytest.approx(metres / 1609.344, rel=1e-4)
    assert (
        shapely.Polygon(x).symmetric_difference(outline.polygon).area < 0.01 * outline.polygon.area
    )
    np.testing.assert_allclose(outline.projection.unproject(x), corners, atol=1e-6)


def test_a_declared_projected_system_is_kept(shared_path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}
    outline = io.read_outline(save(shared_path / "a.geojson", polygon(SHELL, HOLE, crs=crs)))
    assert outline.polygon.equals(FRAME)
    np.testing.assert_allclose(outline.projection.project((3, 0)), (500_000, 0), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0, 0], [1', "not valid JSON"),
        ("a.geojson", {"type": "Polygon"}, "no member 'coordinates'"),
        ("a.geojson", {"type": "LineString", "coordinates": SHELL[:-1]}, "lines do not close"),
        ("a.geojson", polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"Self-intersection\[0.5 0.5\]"),
        ("a.geojson", polygon([(0, 0), (1, None), (1, 0)]), "missing or infinite"),
        ("a.geojson", polygon([(44, -92), (45, -92), (45, -93)]), "longitude first"),
        ("a.geojson", polygon([(0, 80), (120, 80), (-120, 80)]), "round a pole"),
        ("a.csv", "x,y\n" + rows(SHELL[:-1]) + "\n" + rows(HOLE[:-1]), "before line 7 may or"),
        ("a.csv", "x,y\n" + rows(SHELL, np.add(SHELL, 1)), "rings 1 and 2 cross"),
        ("a.csv", "x,y\n" + rows(SHELL, SHELL[::-1][1:], SHELL[3:4]), "rings 1 and 2 cross or co"),
        ("a.csv", "x,y\n0,0\n1,1\n", "fewer than three"),
        ("a.csv", "x,y,lon,lat\n0,0,0,0\n", "both x, y and lon, lat"),
        ("a.dwg", "x", "not an outline"),
    ],
)
def test_bad_outlines_are_refused_on_every_rank(shared_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        io.read_outline(save(shared_path / name, content))


def test_a_cell_size_in_the_wrong_unit_is_refused_before_meshing():
    with pytest.raises(ValueError, match="Check the unit"):
        io.mesh_outline(io.Outline(FRAME), cell_size=1e-4)


@pytest.mark.serial
def test_a_users_gmsh_session_neither_changes_the_mesh_nor_is_changed():
    import gmsh

    alone = triangles(io.mesh_outline(io.Outline(FRAME), cell_size=0.5).mesh)
    gmsh.initialize()
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.3)
        beside = triangles(io.mesh_outline(io.Outline(FRAME), cell_size=0.5).mesh)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.ElementOrder")) == ("mine", 2)
    finally:
        gmsh.finalize()
    np.testing.assert_array_equal(alone, beside)


@pytest.mark.serial
def test_a_missing_gmsh_or_system_library_says_what_to_install(tmp_path):
    (tmp_path / "gmsh.py").write_text("import ctypes; ctypes.CDLL('libGLU.so.absent')")
    script = f"""
import sys
from dolfinx_riesz import io
for _ in range(2):
    try:
        io.mesh_outline({str(LAKE)!r})
    except ImportError as error:
        print(error)
    sys.modules["gmsh"] = None
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    library, module = run.stdout.splitlines()
    assert "libGLU.so.absent" in library
    assert "apt-get install libglu1-mesa" in library
    assert "pip install gmsh" in module
