"""Exodus blocks of polyhedra and polygons."""

import numpy as np
import pytest
from helpers import COMM, integral
from mesh_files import write_exodus
from mesh_helpers import CUBE, boundary_size, midpoints

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.io.meshes.raw import FACES
from dolfinx_riesz.io.meshes.read import read_arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A cube with a pyramid on top, a wedge at its side, and a tetrahedron in front of that.
POINTS = np.vstack([CUBE, [(0.5, 0.5, 2), (2, 0, 0), (2, 1, 0), (1, -1, 0)]])
SOLIDS = [
    ("hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    ("pyramid", [4, 5, 6, 7, 8]),
    ("wedge", [1, 9, 5, 2, 10, 6]),
    ("tetra", [1, 9, 5, 11]),
]


def faces_of(kind, nodes):
    return [[nodes[corner] for corner in face] for face in FACES[kind]]


def nfaced(path, points, blocks, rng, classic=True, face_blocks=1):
    """Blocks of cells that list faces in any order and orientation. Side set 5 is z = 0."""
    faces, arrays, types, floor, element = {}, {"coord": points.T}, {}, [], 0
    for i, cells in enumerate(blocks, 1):
        listed = []
        for cell in cells:
            element += 1
            for side, at in enumerate(rng.permutation(len(cell)), 1):
                turned = np.roll(cell[at], rng.integers(4))[:: rng.choice([1, -1])]
                listed.append(faces.setdefault(frozenset(turned), (len(faces) + 1, turned))[0])
                floor += [] if points[turned, 2].any() else [(element, side)]
        arrays |= {f"facconn{i}": listed, f"ebepecnt{i}": list(map(len, cells))}
        types[f"facconn{i}"] = "nfaced"
    rings = [ring + 1 for _, ring in faces.values()]
    for i, rows in enumerate(np.array_split(np.arange(len(rings)), face_blocks), 1):
        arrays[f"fbconn{i}"] = np.concatenate([rings[row] for row in rows])
        arrays[f"fbepecnt{i}"], types[f"fbconn{i}"] = [len(rings[row]) for row in rows], "nsided"
    arrays["elem_ss1"], arrays["side_ss1"] = np.transpose(floor)
    arrays |= {"ss_prop1": [5], "eb_prop1": 10 * np.arange(1, len(blocks) + 1)}
    on_root(COMM, lambda: write_exodus(path, arrays, types, classic))
    return path


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(12))
def test_the_four_solids_with_their_blocks_and_side_sets(tmp_path, seed):
    rng = np.random.default_rng(seed)
    number = rng.permutation(len(POINTS))
    cells = [faces_of(kind, number[nodes]) for kind, nodes in SOLIDS]
    points, blocks = POINTS[np.argsort(number)], [cells[:2], cells[2:]]
    path = nfaced(tmp_path / "a.exo", points, blocks, rng, seed % 2, 1 + seed % 3)
    mesh = read_arrays(path, None, None, notices := [])
    assert [notice[:5] for notice in notices] == ["split"]
    corners = {group.tag: mesh.points[rows] for group, rows in mesh.groups.items()}
    assert not corners[5][..., 2].any()
    corners[5] = corners[5][..., :2]
    spans = {tag: np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() for tag, x in corners.items()}
    assert spans == pytest.approx({10: 6 * 4 / 3, 20: 6 * 2 / 3, 5: 2 * 2.5})


def test_hexahedra_stay_hexahedra(shared_path):
    points = np.vstack([CUBE, CUBE[4:] + np.array([0, 0, 2])])
    blocks = [[faces_of("hexahedron", range(first, first + 8))] for first in (0, 4)]
    domain = io.read_mesh(nfaced(shared_path / "a.exo", points, blocks, np.random.default_rng(0)))
    assert domain.mesh.topology.cell_name() == "hexahedron"
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((3, 14))
    assert midpoints(domain, 20, facets=False).tolist() == [[0.5, 0.5, 2]]
    assert midpoints(domain, 5).tolist() == [[0.5, 0.5, 0]]


@pytest.mark.serial
@pytest.mark.parametrize(
    "other",
    [
        [[0, 1, 2, 3, 10], [4, 5, 6, 7, 8], *([[0, 1, 5, 4]] * 5)],  # a prism on a pentagon
        [[a, b, c] for a, b in ((4, 5), (5, 6), (6, 4)) for c in (0, 8)],  # a double pyramid
        [[0, 1, 2, 3], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 3, 7, 4]],  # an open box
    ],
)
def test_other_polyhedra_are_named(tmp_path, other):
    blocks = [[faces_of(*SOLIDS[0]), other]]
    path = nfaced(tmp_path / "a.exo", POINTS, blocks, np.random.default_rng(0))
    cause = f"no tetrahedra, .* 1 of the 2 in the block '10', the first with {len(other)} faces"
    with pytest.raises(ValueError, match=cause):
        io.read_mesh(path)


@pytest.mark.serial
@pytest.mark.parametrize("slope", [0, 1])
def test_polygons_with_their_side_sets(tmp_path, slope):
    x, y = np.transpose([(0, 0), (2, 0), (2, 2), (1, 3), (0, 2), (4, 0), (-1, 0), (-1, 2)])
    arrays = {"coordx": 1.0 * x, "coordy": 1.0 * y, "coordz": 1.0 * slope * x, "eb_prop1": [7, 8]}
    arrays |= {"connect1": [1, 2, 3, 4, 5, 2, 6, 3], "ebepecnt1": [5, 3]}
    arrays |= {"connect2": [[7, 1, 5, 8]], "elem_ss1": [1, 2, 3], "side_ss1": [5, 1, 4]}
    path = write_exodus(tmp_path / "a.exo", arrays, {"connect1": "NSIDED", "connect2": "QUAD4"})
    with pytest.warns(UserWarning, match="split 1 (polygons|quadrilaterals)"):
        domain = io.read_mesh(path)
    assert integral(domain.mesh, 1) == pytest.approx(9 * np.hypot(1, slope))
    assert (len(domain.cells(7)), len(domain.cells(8))) == (4, 2)
    assert sorted(midpoints(domain, 1)[:, :2].tolist()) == [[-1, 1], [0, 1], [3, 0]]
