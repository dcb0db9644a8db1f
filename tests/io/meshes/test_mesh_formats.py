"""What is particular to each format: its sets, its pieces and its kinds of cell."""

from contextlib import nullcontext

import numpy as np
import pytest
from dolfinx.io import VTKFile
from helpers import COMM, integral, square
from mesh_files import write_exodus
from mesh_helpers import CUBE, boundary_size, midpoints, save, size, text

from dolfinx_riesz import io
from dolfinx_riesz.io.meshes.formats.xdmf import heavy_files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PART = """*Part, name={}
*Node
1, 0, 0
2, 3, 0
3, 0, 3
*Element, type=CPS3, elset={}
1, 1, 2, 3
*Nset, nset=Set-1
{}
*End Part
"""
ASSEMBLY = """*Assembly, name=Assembly
*Instance, name=Dam-1, part=Dam
*End Instance
*Instance, name=Soil-1,
 part=Soil
10, 0
*End Instance
*Nset, nset=Feet, instance=Dam-1
1, 2
*Nset, nset=Feet
Soil-1.Set-1
*End Assembly
"""


def test_abaqus_sets_of_one_name_stay_apart(shared_path):
    content = PART.format("Dam", "concrete", "1, 3") + PART.format("Soil", "clay", "1, 2")
    domain = io.read_mesh(text(shared_path / "a.inp", content + ASSEMBLY))
    assert midpoints(domain, "Dam-1.Set-1").tolist() == [[0, 1.5, 0]]
    assert midpoints(domain, "Soil-1.Set-1").tolist() == [[11.5, 0, 0]]
    assert sorted(midpoints(domain, "Feet")[:, 0]) == [1.5, 11.5]
    assert [group.tag for group in domain.groups if group.name != "Feet"] == [3, 5, 1, 2]
    assert domain.cells("Soil-1.clay").tolist() == domain.cells("clay").tolist()
    with pytest.warns(UserWarning, match="of them all: 'Dam-1.Set-1', 'Soil-1.Set-1'"):
        assert sorted(midpoints(domain, "Set-1")[:, 0]) == [0, 11.5]


@pytest.mark.serial
def test_abaqus_masses_springs_beams_and_included_files(tmp_path):
    text(tmp_path / "nodes.txt", "1, 0, 0\n2, 2.D0, 0\n3, 0, 1\n4, 9, 9\n")
    content = (
        "*Node, input=nodes.txt\n*Element, type=S3R\n1, 1, 2, 3\n"
        "*Element, type=B31, elset=rib\n2, 1, 2, 4\n*Element, type=MASS, elset=lump\n3, 3\n"
        "*Element, type=SPRING1\n4, 1\n5, 2\n*Elset, elset=all\n1, lump\n"
    )
    with pytest.warns(UserWarning, match="no cells: 1 MASS, 2 SPRING1"):
        domain = io.read_mesh(text(tmp_path / "a.inp", content))
    assert (len(domain.cells("all")), midpoints(domain, "rib").tolist()) == (1, [[1, 0, 0]])


@pytest.mark.serial
def test_obj_faces_are_in_their_object_and_in_each_of_their_groups(tmp_path):
    content = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\no old barn\ng a roof\nf 1 2 3\ng roof b\nf 1 3 4"
    domain = io.read_mesh(text(tmp_path / "a.obj", content))
    counts = {group.name: len(domain.cells(group.name)) for group in domain.groups}
    assert counts == {"a": 1, "roof": 2, "b": 1, "old barn": 2}
    assert sorted(domain.cell_tags.values) == [2, 3]  # the object's tag hides none of them


@pytest.mark.serial
def test_ply_strips_and_edges(tmp_path):
    content = (
        "ply\nformat ascii 1.0\nelement vertex 5\nproperty int x\nproperty int y\n"
        "element tristrips 1\nproperty list int int vertex_indices\n"
        "element edge 1\nproperty int vertex1\nproperty int vertex2\nend_header\n"
        "0 0\n1 0\n0 1\n1 1\n2 0\n8 0 1 2 3 -1 1 4 3\n0 1\n"
    )
    with pytest.warns(UserWarning, match=r"left out 1 lower-dimensional cell \(1 line\)"):
        domain = io.read_mesh(text(tmp_path / "a.ply", content))
    assert integral(domain.mesh, 1) == pytest.approx(1.5)


@pytest.mark.serial
def test_gmsh_format_1(tmp_path):
    content = "$NOD\n3\n4 0 0 0\n5 2 0 0\n9 0 3 0\n$ENDNOD\n$ELM\n1\n1 2 8 1 3 4 5 9\n$ENDELM\n"
    domain = io.read_mesh(text(tmp_path / "a.msh", content))
    assert (integral(domain.mesh, 1), domain.groups) == (pytest.approx(3), (("8", 2, 8),))


def test_pvtu_from_dolfinx_is_joined_by_its_ids_without_its_ghosts(shared_path):
    with VTKFile(COMM, shared_path / "a.pvd", "w") as file:
        file.write_mesh(square(4))
    COMM.Barrier()
    domain = io.read_mesh(next(shared_path.glob("*.pvtu")))
    assert (size(domain), boundary_size(domain)) == (25, pytest.approx(4))


@pytest.mark.serial
def test_pieces_are_joined_where_their_points_agree(tmp_path):
    for i in (0, 1):
        data = {"cell_data": {"zone": [[i + 1]]}}
        save(
            tmp_path / f"{i}.vtu", CUBE + np.array([i, 0, 0]), [("hexahedron", [range(8)])], **data
        )
    content = (
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    with pytest.warns(UserWarning, match="joined 2 pieces at the 4 points"):
        domain = io.read_mesh(text(tmp_path / "a.pvtu", content))
    assert (size(domain), midpoints(domain, 2, facets=False).tolist()) == (12, [[1.5, 0.5, 0.5]])
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(FileNotFoundError, match=r"1\.vtu, which is missing"):
        io.read_mesh(tmp_path / "a.pvtu")


BOX = " ".join(f"{x} {y} {z}" for z in (0, 3) for y in (0, 2) for x in (0, 1))
VTK = "# vtk DataFile Version 3.0\nbox\nASCII\nDATASET "
XDMF = '<Xdmf><Domain><Grid><Topology Type="{}" Dimensions="{}"/><Geometry Type="{}">{}'


def xdmf_grid(topology, shape, geometry, *arrays):
    items = "".join(f"<DataItem>{values}</DataItem>" for values in arrays)
    return XDMF.format(topology, shape, geometry, items) + "</Geometry></Grid></Domain></Xdmf>"


@pytest.mark.serial
@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (
            "vtk",
            f"{VTK}UNSTRUCTURED_GRID\nPOINTS 8 int {BOX}\n"
            "CELLS 1 9\n8 0 1 2 3 4 5 6 7\nCELL_TYPES 1\n11",
        ),
        ("vtk", f"{VTK}STRUCTURED_GRID\nDIMENSIONS 2 2 2\nPOINTS 8 float\n{BOX}"),
        ("vtk", f"{VTK}STRUCTURED_POINTS\nDIMENSIONS 2 3 4\nORIGIN 0 0 0\nSPACING 1 1 1"),
        (
            "vtk",
            f"{VTK}RECTILINEAR_GRID\nDIMENSIONS 2 2 3\nX_COORDINATES 2 float\n0 1\n"
            "Y_COORDINATES 2 float\n0 2\nZ_COORDINATES 3 float\n0 1 3",
        ),
        ("xmf", xdmf_grid("3DSMesh", "2 2 2", "XYZ", BOX)),
        ("xmf", xdmf_grid("3DRectMesh", "3 2 2", "VXVYVZ", "0 1", "0 2", "0 1 3")),
        ("xmf", xdmf_grid("3DRectMesh", "2 2 3", "VXVYVZ", "0 1", "0 2", "0 1 3")),
        ("xmf", xdmf_grid("3DCoRectMesh", "3 2 2", "ORIGIN_DXDYDZ", "0 0 0", "1.5 2 1")),
    ],
    ids=range(8),
)
def test_voxels_and_grids(tmp_path, suffix, content):
    with pytest.warns(match="order z, y, x") if "DXDYDZ" in content else nullcontext():
        domain = io.read_mesh(text(tmp_path / f"a.{suffix}", content))
    assert domain.mesh.geometry.x.max(axis=0).tolist() == [1, 2, 3]
    assert integral(domain.mesh, 1) == pytest.approx(6)


@pytest.mark.serial
def test_the_files_that_xdmf_refers_to_are_known_and_missed(tmp_path):
    content = xdmf_grid("2DSMesh", "2 2", "XY", "b.h5:x|0 0:1 1:4 2:4 2")
    path = text(tmp_path / "a.xdmf", content.replace("<DataItem", '<DataItem Format="HDF"'))
    assert heavy_files(path) == [tmp_path / "b.h5"]
    with pytest.raises(FileNotFoundError, match=r"b\.h5, which is missing"):
        io.read_mesh(path)


@pytest.mark.serial
def test_xdmf_tags_that_misname_their_mesh_and_points_in_a_text_file(tmp_path):
    text(tmp_path / "x.txt", "0 0\n2 0\n0 2\n")
    content = """<Xdmf><Domain><Grid Name="rock">
<Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>
<Geometry Type="XY"><DataItem><xi:include href="x.txt" parse="text"/></DataItem></Geometry></Grid>
<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>
<Topology Type="PolyLine" NodesPerElement="2"><DataItem>1 2</DataItem></Topology>
<Attribute Name="a" Center="Cell"><DataItem>4</DataItem></Attribute></Grid></Domain></Xdmf>"""
    assert midpoints(io.read_mesh(text(tmp_path / "a.xdmf", content)), 4).tolist() == [[1, 1, 0]]


@pytest.mark.serial
@pytest.mark.parametrize("classic", [True, False])
def test_exodus_blocks_side_sets_and_node_sets(tmp_path, classic):
    points = np.vstack([CUBE, CUBE[4:] + np.array([0, 0, 1])])
    arrays = {"coord": points.T, "connect1": [range(1, 9)], "connect2": [range(5, 13)]}
    arrays |= {"eb_prop1": [10, 20], "eb_names": ["sand", ""]}
    arrays |= {"ss_prop1": [1, 2], "ss_names": ["", "ends"], "ns_prop1": [1]}
    arrays |= {"elem_ss1": [2], "side_ss1": [2], "elem_ss2": [1, 2], "side_ss2": [5, 6]}
    arrays |= {"node_ns1": [1, 2, 5, 6]}
    types = {"connect1": "HEX8", "connect2": "hex"}
    domain = io.read_mesh(write_exodus(tmp_path / "a.e", arrays, types, classic))
    assert [midpoints(domain, name, facets=False)[0, 2] for name in ("sand", 20)] == [0.5, 1.5]
    assert midpoints(domain, 1).tolist() == [[1, 0.5, 1.5]]
    assert sorted(midpoints(domain, "ends")[:, 2]) == [0, 2]
    assert midpoints(domain, "nodeset_1").tolist() == [[0.5, 0, 0.5]]


@pytest.mark.serial
@pytest.mark.parametrize(("axes", "side"), [(2, 2), (3, 2), (3, 4)])
def test_exodus_counts_the_faces_of_a_shell_among_its_sides(tmp_path, axes, side):
    arrays = {
        "coord": CUBE.T[:axes, :3],
        "connect1": [[1, 2, 3]],
        "elem_ss1": [1],
        "side_ss1": [side],
    }
    domain = io.read_mesh(write_exodus(tmp_path / "a.exo", arrays, {"connect1": "TRI3"}))
    assert midpoints(domain, 1).tolist() == [[1, 0.5, 0]]


@pytest.mark.serial
def test_legacy_fenics_marks_what_has_no_tag_with_the_largest_number(tmp_path):
    (tmp_path / "a.xdmf").write_text(
        '<Xdmf><Domain><Grid><Topology TopologyType="Triangle"><DataItem Dimensions="2 3" '
        'NumberType="UInt">0 1 2 0 2 3</DataItem></Topology><Geometry GeometryType="XY">'
        '<DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry>'
        '<Attribute Name="f" Center="Cell"><DataItem Dimensions="2 1" NumberType="UInt">'
        f"7 {2**64 - 1}</DataItem></Attribute></Grid></Domain></Xdmf>"
    )
    domain = io.read_mesh(tmp_path / "a.xdmf")
    assert [(group.tag, len(domain.cells(group.tag))) for group in domain.groups] == [(7, 1)]
