"""Hidden cells stay out of the mesh, and every cell that is left out is counted."""

import numpy as np
import pytest
from helpers import integral
from mesh_helpers import CUBE, boundary_size, from_gmsh, midpoints, save, text

from dolfinx_riesz import io
from dolfinx_riesz.io.meshes.read import read_arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A grid of 3 x 2 cells, whose tags count them from one.
POINTS = np.array([(x, y, 0.0) for y in range(3) for x in range(4)])
QUADS = np.array([(a, a + 1, a + 5, a + 4) for a in (0, 1, 2, 4, 5, 6)])
ZONES = np.arange(1, 7)
GRID = "# vtk DataFile Version 4.2\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 4 3 1\n"
GRID += "SPACING 1 1 1\nCELL_DATA 6\nSCALARS zone int\nLOOKUP_TABLE default\n1 2 3 4 5 6\n"


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def legacy(heading, scale=1):
    def write(folder, ghosts):
        start = "POINT_DATA 12\n" * (len(ghosts) == 12) + heading.format(len(ghosts))
        return text(folder / "a.vtk", f"{GRID}{start}\n{words(ghosts * scale)}\n")

    return write


def unstructured(suffix):
    def write(folder, ghosts):
        data = {"cell_data": {"zone": [ZONES]}, "point_data": {}}
        if len(ghosts) == 12:
            data["point_data"]["vtkGhostType"] = ghosts
        else:
            data["cell_data"]["vtkGhostType"] = [ghosts]
        return save(folder / f"a{suffix}", POINTS, [("quad", QUADS)], **data)

    return write


def rectilinear(folder, ghosts):
    """As VTK's Xdmf3 writer has it: x comes first in the topology, and changes fastest."""
    axes = "".join(f"<DataItem>{axis}</DataItem>" for axis in ("0 1 2 3", "0 1 2", "0"))
    item = '<Attribute Name="{}" Center="{}"><DataItem DataType="{}">{}</DataItem></Attribute>'
    center = "Node" if len(ghosts) == 12 else "Cell"
    content = (
        f'<Xdmf><Domain><Grid><Geometry Origin="" Type="VXVYVZ">{axes}</Geometry>'
        '<Topology Dimensions="4 3 1" Type="3DRectMesh"/>'
        + item.format("zone", "Cell", "Int", words(ZONES))
        + item.format("vtkGhostType", center, "UChar", words(ghosts))
    )
    return text(folder / "a.xmf", content + "</Grid></Domain></Xdmf>")


WRITERS = {
    "field": legacy("FIELD f 1\nvtkGhostType 1 {} unsigned_char"),
    "scalars": legacy("SCALARS vtkGhostType unsigned_char\nLOOKUP_TABLE default"),
    "colours": legacy("COLOR_SCALARS vtkGhostType 1", 1 / 255),
    "rectilinear": rectilinear,
    **{suffix: unstructured(suffix) for suffix in (".vtk", ".vtu", ".xdmf")},
}


def centres(path):
    """The centre of each tag's cell, and the notices."""
    mesh = read_arrays(path, None, None, notices := [])
    assert len(mesh.cells) == len(mesh.groups)
    return {
        g.tag: mesh.points[rows[0]].mean(axis=0).tolist() for g, rows in mesh.groups.items()
    }, notices


@pytest.mark.serial
@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("ghosts", "kept", "message"),
    [
        ([0, 32, 16, 8, 33, 6], [1, 3, 6], "left out 3 hidden cells"),
        ([0, 0, 1, 0, 0, 1], [1, 2, 4, 5], "left out 2 ghost cells"),
        ([0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1], [3, 4, 5, 6], "left out 2 hidden cells"),
    ],
)
def test_what_vtk_does_not_show_is_left_out(tmp_path, writer, ghosts, kept, message):
    found, (notice,) = centres(WRITERS[writer](tmp_path, np.array(ghosts, "u1")))
    assert found == {tag: POINTS[QUADS[tag - 1], :2].mean(axis=0).tolist() for tag in kept}
    assert notice.startswith(message)


@pytest.mark.serial
@pytest.mark.parametrize(
    "more",
    [
        "FIELD f 1\nvtkGhostLevels 1 6 unsigned_char\n2 0 0 0 0 0",
        "BLANKING 12 unsigned_char\n0" + " 1" * 11,
    ],
)
def test_older_ways_to_hide_a_cell(tmp_path, more):
    assert sorted(centres(text(tmp_path / "a.vtk", GRID + more))[0]) == [2, 3, 4, 5, 6]


def test_a_hidden_cell_leaves_a_wall(shared_path):
    with pytest.warns(UserWarning, match="left out 1 hidden cell,"):
        domain = io.read_mesh(rectilinear(shared_path, np.array([0, 32, 0, 0, 0, 0])))
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((5, 12))
    assert midpoints(domain, 3, facets=False).tolist() == [[2.5, 0.5, 0]]
    with pytest.raises(ValueError, match="only cells that vtkGhostType hides"):
        io.read_mesh(rectilinear(shared_path, np.full(6, 32)))


@pytest.mark.serial
def test_of_several_pieces_only_the_hidden_cells_are_missed(tmp_path):
    for i, ghosts in enumerate(([0, 32, 0, 1, 33, 1], [1, 33, 1, 0, 0, 0])):
        unstructured(f"{i}.vtu")(tmp_path, np.array(ghosts, "u1"))
    content = (
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>'
        '<Piece Source="a0.vtu"/><Piece Source="a1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    found, notices = centres(text(tmp_path / "a.pvtu", content))
    assert sorted(found) == [1, 3, 4, 5, 6]
    assert notices == ["left out 1 hidden cell, as vtkGhostType asks."]


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".msh", ".mesh"])
def test_lines_beside_solids_are_counted(tmp_path, suffix):
    cells = [("hexahedron", [range(8)]), ("line", [[0, 4], [0, 6]])]
    path = tmp_path / f"a{suffix}"
    if suffix == ".msh":
        nodes = "".join(f"{i} {words(x)}\n" for i, x in enumerate(CUBE, 1))
        elements = "1 5 0 1 2 3 4 5 6 7 8\n2 1 0 1 5\n3 1 0 1 7\n"
        head = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        text(path, f"{head}$Nodes\n8\n{nodes}$EndNodes\n$Elements\n3\n{elements}$EndElements\n")
    else:
        save(path, CUBE, cells)
    notices = []
    read_arrays(path, None, None, notices)
    assert notices[0].startswith("left out 2 lower-dimensional cells (2 lines).")


@pytest.mark.serial
def test_only_tagged_sides_go_without_a_word(tmp_path):
    cells = [
        ("hexahedron", [range(8)]),
        ("quad", [range(4)]),
        ("line", [[0, 1]]),
        ("vertex", [[0]]),
    ]
    with pytest.warns(UserWarning, match=r"3 .* \(1 face and 1 line and 1 point\)"):
        io.read_mesh(save(tmp_path / "a.vtu", CUBE, cells))
    with pytest.warns(UserWarning, match=r"2 .* \(1 line and 1 point\)"):
        io.read_mesh(save(tmp_path / "a.vtu", CUBE, cells, cell_data={"tags": [[1]] * 4}))


@pytest.mark.serial
def test_a_well_in_gmsh_is_counted_but_not_the_edges_of_the_geometry(tmp_path):
    def build(model):
        box = model.occ.addBox(0, 0, 0, 1, 1, 1)
        well = model.occ.addLine(*(model.occ.addPoint(0.5, 0.5, z) for z in (0.3, 0.7)))
        model.occ.synchronize()
        model.mesh.embed(1, [well], 3, box)
        model.mesh.setSize(model.getEntities(0), 0.5)
        model.mesh.setTransfiniteCurve(well, 3)
        model.mesh.generate(3)

    with pytest.warns(UserWarning, match=r"left out 2 lower-dimensional cells \(2 lines\)"):
        io.read_mesh(from_gmsh(tmp_path / "a.msh", build))
