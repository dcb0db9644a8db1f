"""Solids become tetrahedra and polygons triangles, which conform and keep their groups."""

import numpy as np
import pytest
from helpers import integral
from hypothesis import given
from hypothesis import strategies as st
from mesh_helpers import CUBE, boundary_size, from_gmsh, midpoints, save, size, text

from dolfinx_riesz import io
from dolfinx_riesz.io.meshes.raw import FACES, CellBlock, NodeSet, RawMesh
from dolfinx_riesz.io.meshes.tidy import tidy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def volumes(arrays, cells=None):
    x = arrays.points[arrays.cells if cells is None else cells]
    return np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / 6


def outer_faces(arrays):
    faces = np.sort(arrays.cells[:, FACES["tetra"]].reshape(-1, 3))
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    assert counts.max() <= 2
    return arrays.points[faces[counts == 1]]


def test_all_four_solids_from_gmsh_with_their_groups(shared_path):
    def build(model):
        square = model.occ.addRectangle(0, 0, 0, 1, 1)
        top, layers, *_ = model.occ.extrude([(2, square)], 0, 0, 1, [2], recombine=True)
        cover = model.occ.extrude([top], 0, 0, 2)[1]
        model.occ.synchronize()
        for dim, entity, name in ((2, square, "base"), (*top, "contact"), (*layers, "layers")):
            model.addPhysicalGroup(dim, [entity], name=name)
        model.addPhysicalGroup(3, [cover[1]], name="cover")
        model.mesh.setSize(model.getEntities(0), 0.4)
        model.mesh.setRecombine(2, square)
        model.mesh.generate(3)

    path = from_gmsh(shared_path / "a.msh", build, RecombinationAlgorithm=0)
    with pytest.warns(UserWarning, match=r"split \d+ hexahedra and \d+ pyramids and \d+ wedges"):
        domain = io.read_mesh(path)
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((3, 14))
    base, contact = midpoints(domain, "base"), midpoints(domain, "contact")
    assert (set(base[:, 2]), set(contact[:, 2]), len(base)) == ({0}, {1}, len(contact))
    layers, cover = (midpoints(domain, name, facets=False)[:, 2] for name in ("layers", "cover"))
    assert layers.max() < 1 < cover.min()
    assert len(layers) == 6 * len(base)  # two layers of three over each triangle
    assert len(layers) + len(cover) == domain.mesh.topology.index_map(3).size_global


@pytest.mark.serial
@given(seed=st.integers(0, 2**32 - 1))
def test_thin_bent_layers_that_pinch_out_stay_conforming(seed):
    rng, n = np.random.default_rng(seed), 4
    thickness = rng.uniform(1e-4, 1e-2, (3, n, n)) * (rng.random((3, n, n)) > 0.3)
    thickness[0] = 0.01
    z = np.cumsum([rng.random((n, n)), *thickness], axis=0)
    points = np.stack([*np.indices(z.shape)[:0:-1], z], axis=-1).reshape(-1, 3)
    number = rng.permutation(len(points))
    blocks = []
    for j, i in np.ndindex(n - 1, n - 1):
        ring = np.roll(j * n + i + np.array([0, 1, n + 1, n]), rng.integers(4))
        for base in [ring] if rng.random() < 0.5 else [ring[:3], ring[[0, 2, 3]]]:
            nodes = n * n * np.arange(3)[:, None] + np.r_[base, base + n * n]
            blocks.append(CellBlock("wedge" if len(base) == 3 else "hexahedron", number[nodes]))
    arrays = tidy(RawMesh(points[np.argsort(number)], blocks), True, [])
    outer = outer_faces(arrays)
    walls = (np.ptp(outer[..., :2], axis=1) == 0).any(axis=1)
    assert np.isin(outer[walls, :, :2], [0, n - 1]).all(axis=1).any(axis=1).all()
    assert np.count_nonzero(~walls) == 2 * 2 * (n - 1) ** 2  # the top and the bottom
    # The cells fill what lies between those two, so none is folded.
    sheets = outer[~walls].sum(axis=1)
    bottom, top = sheets[np.lexsort(sheets.T[::-1]), 2].reshape(-1, 2).T
    assert volumes(arrays).sum() == pytest.approx(np.sum(top - bottom) / 6)


@pytest.mark.serial
@pytest.mark.parametrize("halves", [[[4, 5, 6], [4, 6, 7]], [[4, 5, 7], [5, 6, 7]]])
def test_tetrahedra_that_stand_on_a_hexahedron_decide_its_diagonal(halves):
    blocks = [
        CellBlock("hexahedron", np.arange(8)[None]),
        CellBlock("tetra", np.c_[halves, [8, 8]]),
    ]
    arrays = tidy(RawMesh(np.vstack([CUBE, [0.5, 0.5, 2]]), blocks), None, [])
    assert len(outer_faces(arrays)) == 14
    assert volumes(arrays).sum() == pytest.approx(4 / 3)


@pytest.mark.serial
def test_a_node_set_takes_whole_faces_of_a_split_cell():
    raw = RawMesh(CUBE, [CellBlock("wedge", np.array([[0, 1, 2, 4, 5, 6]]))])
    raw.node_sets = [NodeSet("a", 1, np.array([0, 1, 2, 4, 5]))]  # and three corners of two more
    arrays = tidy(raw, None, [])
    (facets,) = arrays.groups.values()
    assert sorted(np.ptp(arrays.points[facets], axis=1).argmin(axis=1)) == [1, 1, 2]


def test_a_hexahedron_collapsed_to_a_wedge(shared_path):
    path = save(shared_path / "a.vtu", CUBE, [("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]])])
    with pytest.warns(UserWarning, match="split 1 hexahedra"):
        domain = io.read_mesh(path)
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((0.5, 3 + 2**0.5))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("corners", "ring", "area", "perimeter"),
    [
        ("0 0,1 0,2 0,2 2,0 2", "1 2 3 4 5", 4, 8),  # a corner on a straight side is kept
        ("2 1,1 1,1 2,0 2,0 0,2 0", "1 2 3 4 5 6", 3, 8),  # a fan would leave this L
        ("0 0,1 0,1 1,0 1", "1 2 2 3 4 1", 1, 4),
        ("0 0,3 0,3 3,0 3,1 1,1 2,2 2,2 1", "1 2 3 4 1 5 6 7 8 5", 8, 16),  # a hole
    ],
)
def test_polygons(tmp_path, corners, ring, area, perimeter):
    content = "".join(f"v 7 {corner}\n" for corner in corners.split(",")) + f"g a\nf {ring}"
    with pytest.warns(UserWarning, match="split 1 polygons"):
        domain = io.read_mesh(text(tmp_path / "a.obj", content))
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((area, perimeter))
    assert size(domain) == len(corners.split(","))
    assert len(domain.cells("a")) == domain.mesh.topology.index_map(2).size_global


@pytest.mark.serial
@pytest.mark.parametrize("ring", ["1 3 5 2 4", "1 2 4 3 5"])
def test_a_crossed_polygon_is_refused(tmp_path, ring):
    corners = ["0 0", "2 0", "3 2", "1 3", "-1 2"]
    content = "".join(f"v {corner} 0\n" for corner in corners) + f"f {ring}"
    with pytest.raises(ValueError, match="crossed or flat polygon"):
        io.read_mesh(text(tmp_path / "a.obj", content))


@pytest.mark.serial
def test_second_order_quadrilaterals_collapsed_at_a_crack_tip(tmp_path):
    points = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 1), (1, 2), (0, 1.0)])
    cells = [("quad8", [[0, 1, 2, 0, 4, 5, 6, 0], [0, 2, 3, 0, 6, 7, 8, 0]])]
    with pytest.warns(UserWarning, match="split 2 quadrilaterals"):
        domain = io.read_mesh(save(tmp_path / "a.vtu", np.c_[points, np.zeros(9)], cells))
    assert (size(domain), boundary_size(domain)) == (9, pytest.approx(8))
