import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io import VTKFile, XDMFFile
from helpers import COMM, grid_triangles, integral, square
from mesh_helpers import CUBE, from_gmsh, midpoints, save, size, text

from dolfinx_riesz import io
from dolfinx_riesz._runtime import compat
from dolfinx_riesz._runtime.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS, TRIANGLES = grid_triangles(3)
SPACE = np.c_[POINTS, np.zeros(16)]
LEFT = np.array([[0, 1], [1, 2], [2, 3]])


def two_squares(model):
    """[0, 2] x [0, 1], with groups that overlap, share a name, have none or lie inside."""
    model.occ.fragment(*[[(2, model.occ.addRectangle(x, 0, 0, 1, 1))] for x in (0, 1)])
    model.occ.synchronize()

    def within(dim, x0, x1):
        return [t for _, t in model.getEntitiesInBoundingBox(x0 - 0.1, -1, -1, x1 + 0.1, 2, 1, dim)]

    model.addPhysicalGroup(1, within(1, 0, 0), 1, "west")
    model.addPhysicalGroup(1, within(1, 0, 0) + within(1, 2, 2), 2, "<both> & 'ends'")
    model.addPhysicalGroup(1, within(1, 1, 1), 7)
    model.addPhysicalGroup(2, within(2, 0, 1), 1, "west")
    model.addPhysicalGroup(2, within(2, 0, 2), 4, "rock")
    model.mesh.setSize(model.getEntities(0), 0.25)
    model.mesh.generate(2)


def partitioned(model):
    two_squares(model)
    model.mesh.partition(3)


@pytest.mark.parametrize(
    ("build", "options"),
    [(two_squares, {"MshFileVersion": v, "Binary": b}) for v in (2.2, 4.1) for b in (0, 1)]
    + [(two_squares, {"SaveAll": 1}), (partitioned, {}), (partitioned, {"Binary": 1})]
    + [(two_squares, {"MshFileVersion": v, "SaveParametric": 1}) for v in (2.2, 4.0, 4.1)],
)
def test_gmsh_groups(shared_path, build, options):
    domain = io.read_mesh(from_gmsh(shared_path / "a.msh", build, **options))
    assert domain.mesh.geometry.dim == 2
    assert midpoints(domain, "west")[:, 0].tolist() == [0] * 4
    assert sorted(midpoints(domain, "<both> & 'ends'")[:, 0]) == [0] * 4 + [2] * 4
    assert midpoints(domain, 7)[:, 0].tolist() == midpoints(domain, "7")[:, 0].tolist() == [1] * 4
    assert len(domain.cells("rock")) == len(compat.geometry_dofmap(domain.mesh))  # ghosts too
    dx = ufl.Measure("dx", domain.mesh, subdomain_data=domain.cell_tags)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    moments = [COMM.allreduce(fem.assemble_scalar(fem.form(x * dx(tag)))) for tag in (1, 4)]
    assert moments == pytest.approx([0.5, 1.5])
    with pytest.raises(ValueError, match=r"no group of facets called 'rock'\. Choose from 'west'"):
        domain.facets("rock")


def cylinder(dim, recombine=False, order=2):
    """A unit disk or a cylinder of unit height on it, with no physical groups."""

    def build(model):
        disk = model.occ.addDisk(0, 0, 0, 1, 1)
        if dim == 3:
            model.occ.extrude([(2, disk)], 0, 0, 1, [2], recombine=recombine)
        model.occ.synchronize()
        model.mesh.setSize(model.getEntities(0), 0.4)
        if recombine:
            model.mesh.setRecombine(2, disk)
        model.mesh.generate(dim)
        model.mesh.setOrder(order)

    return build


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "recombine", "incomplete", "cell"),
    [
        (2, False, 0, "triangle"),
        (2, True, 0, "quadrilateral"),
        (2, True, 1, "quadrilateral"),
        (3, False, 0, "tetrahedron"),
        (3, True, 0, "hexahedron"),
    ],
)
def test_second_order_cells_stay_curved(shared_path, dim, recombine, incomplete, cell):
    path = from_gmsh(
        shared_path / "a.msh", cylinder(dim, recombine), SecondOrderIncomplete=incomplete
    )
    domain = io.read_mesh(path)
    assert (domain.mesh.topology.cell_name(), domain.groups) == (cell, ())
    assert integral(domain.mesh, 1) == pytest.approx(np.pi, rel=2e-4)  # straight cells lose 2.5%


@pytest.mark.serial
def test_third_order_cells_are_straightened_with_a_notice(shared_path):
    with pytest.warns(UserWarning, match="only the corners of the triangle10"):
        domain = io.read_mesh(from_gmsh(shared_path / "a.msh", cylinder(2, order=3)))
    assert integral(domain.mesh, 1) == pytest.approx(8 * np.sin(np.pi / 8))


def test_a_gmsh_file_that_lost_its_cells_to_a_boundary_group_says_so(shared_path):
    def build(model):
        cylinder(2, order=1)(model)
        model.addPhysicalGroup(1, [1])

    with pytest.warns(UserWarning, match="saves only the elements that are in one"):
        io.read_mesh(from_gmsh(shared_path / "a.msh", build))


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".vtu", ".mesh", ".meshb", ".xdmf"])
def test_tags_unused_nodes_and_a_constant_coordinate(shared_path, suffix):
    points = np.vstack([[9, 9, 9], np.c_[POINTS[:, 0], np.full(16, 5.0), POINTS[:, 1]]])
    upper = POINTS[TRIANGLES, 1].mean(axis=1) > 2 / 3
    path = save(
        shared_path / f"a{suffix}",
        points,
        [("line", LEFT + 1), ("triangle", TRIANGLES + 1)],
        cell_data={"material": [np.full(3, 8), 1 + upper]},
    )
    domain = io.read_mesh(path)
    assert (size(domain), domain.axes, domain.offset) == (16, (0, 2), (0, 5, 0))
    assert integral(domain.mesh, 1) == pytest.approx(1)
    assert midpoints(domain, 8)[:, 0].tolist() == [0] * 3
    assert (midpoints(domain, 2, facets=False)[:, 1] > 2 / 3).tolist() == [True] * 6


@pytest.mark.serial
def test_several_arrays_of_tags_are_not_guessed_between(shared_path):
    data = {"a": [np.full(18, 1)], "b": [np.full(18, 2)]}
    path = save(shared_path / "a.vtu", SPACE, [("triangle", TRIANGLES)], cell_data=data)
    with pytest.warns(UserWarning, match="could be a or b"):
        assert io.read_mesh(path).groups == ()
    assert io.read_mesh(path, tags="b").groups == (("2", 2, 2),)
    with pytest.raises(ValueError, match="Choose from: a, b"):
        io.read_mesh(path, tags="c")


@pytest.mark.parametrize("encoding", ["HDF5", pytest.param("ASCII", marks=pytest.mark.serial)])
def test_xdmf_from_dolfinx_with_its_tags(shared_path, encoding):
    original = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron)
    original.topology.create_connectivity(2, 3)
    with XDMFFile(COMM, shared_path / "a.xdmf", "w", XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(original)
        for dim, tag in ((2, 5), (3, 6)):
            top = mesh.locate_entities(original, dim, lambda x, dim=dim: x[2] > 1.9 - dim / 2)
            tags = mesh.meshtags(original, dim, top, tag)
            tags.name = f"tags_{dim}"
            file.write_meshtags(tags, original.geometry)
        file.write_function(fem.Function(fem.functionspace(original, ("Lagrange", 1))))
    domain = io.read_mesh(shared_path / "a.xdmf")
    assert integral(domain.mesh, 1) == pytest.approx(1)
    assert midpoints(domain, 5)[:, 2].tolist() == [1] * 4
    assert midpoints(domain, 6, facets=False)[:, 2].tolist() == [0.75] * 4


@pytest.mark.serial
def test_vtu_from_dolfinx(tmp_path):
    with VTKFile(COMM, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(square(2, cell_type=mesh.CellType.quadrilateral))
    assert integral(io.read_mesh(next(tmp_path.glob("*.vtu"))).mesh, 1) == pytest.approx(1)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".stl", ".ply", ".obj"])
def test_surfaces(shared_path, suffix):
    tilted = np.c_[POINTS, POINTS[:, 0]]
    domain = io.read_mesh(
        save(shared_path / f"a{suffix}", tilted, [("triangle", TRIANGLES.astype("i4"))])
    )
    assert (size(domain), domain.mesh.geometry.dim) == (16, 3)
    assert integral(domain.mesh, 1) == pytest.approx(np.sqrt(2))


@pytest.mark.serial
def test_obj_with_colours_textures_seams_and_relative_indices(shared_path):
    content = (
        "v 0 0 0 1 0 0\nv 1 0 0 1 0 0\nv 1 1 0 1 0 0\nvt 0 0\nvn 0 0 1\n"
        "g floor\nf 1/1/1 2/1/1 3/1/1\n"
        "v 0 0 0\nv 1 1 0\nv 0 1 0\ng roof\nf -3 -2 -1 # last\n"
    )
    with pytest.warns(UserWarning, match="merged 2 nodes"):
        domain = io.read_mesh(text(shared_path / "a.obj", content))
    assert size(domain) == 4
    np.testing.assert_allclose(midpoints(domain, "roof", facets=False), [[1 / 3, 2 / 3, 0]])


@pytest.mark.serial
def test_nodes_at_one_place_are_reported_kept_or_merged(shared_path):
    points = np.vstack([SPACE, SPACE + np.array([1, 0, 0])])
    path = save(
        shared_path / "a.vtu", points, [("triangle", np.vstack([TRIANGLES, TRIANGLES + 16]))]
    )
    with pytest.warns(UserWarning, match="4 nodes lie on others"):
        assert size(io.read_mesh(path)) == 32
    assert size(io.read_mesh(path, merge_nodes=False)) == 32
    with pytest.warns(UserWarning, match="merged 4"):
        assert size(io.read_mesh(path, merge_nodes=True)) == 28


ABAQUS = """*Heading
*Part, name=Plate
*Node
 10, 0., 0.
 20, 2., 0.
** a remark
 30, 2., 1.
 40, 0., 1.
*Element, type=CPE4R
 7, 10, 20,
    30, 40
*End Part
*Assembly, name=A
*Instance, name=P-1, part=Plate
*End Instance
*Instance, name=P-2, part=plate
 5., 0., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Elset, elset=Moved, instance=P-2, generate
 7, 7, 1
*Nset, nset=Base, instance=P-1
 10, 20,
*End Assembly
"""


@pytest.mark.serial
def test_abaqus_instances_are_placed_with_their_sets(shared_path):
    domain = io.read_mesh(text(shared_path / "a.inp", ABAQUS))
    assert integral(domain.mesh, 1) == pytest.approx(4)
    np.testing.assert_allclose(midpoints(domain, "Moved", facets=False), [[4.5, 1, 0]])
    np.testing.assert_allclose(midpoints(domain, "Base"), [[1, 0, 0]])


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.*left out groups")
def test_abaqus_from_gmsh(shared_path):
    domain = io.read_mesh(from_gmsh(shared_path / "a.inp", two_squares, ElementOrder=2))
    assert integral(domain.mesh, 1) == pytest.approx(2)
    assert sorted(midpoints(domain, "west")[:, 1]) == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])


def test_mixed_cells_are_split_inside_a_concave_quadrilateral(shared_path):
    points = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (1.5, 0.5, 0), (3, 0, 0.0)]
    cells = [("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]])]
    path = save(shared_path / "a.vtu", points, cells, cell_data={"tags": [[1], [2]]})
    with pytest.warns(UserWarning, match="split 1 quadrilaterals"):
        domain = io.read_mesh(path)
    assert integral(domain.mesh, 1) == pytest.approx(2)
    assert len(midpoints(domain, 2, facets=False)) == 2


def test_a_branching_network_with_a_tagged_end(shared_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 2, 0), (-3, 0, 0.0)]
    cells = [("line", [[0, 1], [0, 2], [0, 3]]), ("vertex", [[2]])]
    domain = io.read_mesh(
        save(shared_path / "a.vtu", points, cells, cell_data={"tags": [[1] * 3, [9]]})
    )
    assert integral(domain.mesh, 1) == pytest.approx(6)
    assert midpoints(domain, 9).tolist() == [[0, 2, 0]]


def test_lines_that_are_no_edges_are_reported(shared_path):
    path = save(shared_path / "a.vtu", SPACE, [("triangle", TRIANGLES), ("line", [[0, 15]])])
    with pytest.warns(UserWarning, match="left out 1 lower-dimensional"):
        io.read_mesh(path)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CUBE, [("wedge", [[0, 1, 2, 5, 4, 6]])], "flat or tangled"),
        (CUBE, [("tetra", [[0, 1, 2, 3]])], r"flat or tangled cell at \[0.5, 0.5, 0.0\]"),
        (CUBE, [("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]])], "flat or tangled"),
        (CUBE, [("quad", [[0, 1, 3, 2]])], "crossed or flat"),
        (CUBE, [("vertex", [[0]])], "holds no cells"),
        (CUBE, [("triangle", [[0, 1, 8]])], "nodes it does not list"),
        (CUBE * np.nan, [("triangle", [[0, 1, 2]])], "NaN"),
    ],
)
def test_what_dolfinx_cannot_take_is_refused(shared_path, points, cells, message):
    with pytest.raises(ValueError, match=message):
        io.read_mesh(save(shared_path / "a.vtu", points, cells))


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf", ".mesh", ".stl", ".ply"])
@pytest.mark.parametrize("kept", [pytest.param(0.05, marks=pytest.mark.serial), 0.9])
def test_a_file_cut_short_is_one_error_on_all_ranks(shared_path, suffix, kept):
    path = shared_path / f"a{suffix}"
    if suffix == ".msh":
        from_gmsh(path, two_squares, MshFileVersion=2.2)
    else:
        save(path, SPACE, [("triangle", TRIANGLES.astype("i4"))])
    on_root(COMM, lambda: path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)]))
    with pytest.raises(ValueError, match=f"a{suffix} cannot be read as"):
        io.read_mesh(path)


def test_a_missing_file(shared_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        io.read_mesh(shared_path / "a.msh")
