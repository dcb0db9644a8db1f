"""A flat triangle goes, and the mesh stays joined and conforming, with its groups."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import grid_triangles, integral
from hypothesis import given
from hypothesis import strategies as st
from mesh_helpers import boundary_size, midpoints, save, size, text

from dolfinx_riesz import io
from dolfinx_riesz.io.meshes.raw import CellBlock, NodeSet, RawMesh
from dolfinx_riesz.io.meshes.tidy import tidy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def spoiled(rng, count):
    """A unit square with flat triangles put into its edges. Tag 1 is x < 1/2, and 2 the rest."""
    x, cells = (a.tolist() for a in grid_triangles(2))
    tags = [1 + (np.mean([x[n][0] for n in cell]) > 0.5) for cell in cells]
    for _ in range(count):
        i = rng.integers(len(cells))
        a, b, c = np.roll(cells[i], rng.integers(3)).tolist()
        # The new corner lies inside an edge of this cell alone, or on one of its ends.
        x.append((x[a] + rng.integers(5) / 4 * np.subtract(x[b], x[a])).tolist())
        cells[i], m = [a, len(x) - 1, c], len(x) - 1
        cells += [[m, b, c], [a, b, m]]
        tags += [tags[i], tags[i]]
    order = rng.permutation(len(cells))
    return np.array(x), np.array(cells)[order], np.array(tags)[order]


def lengths(x, lines):
    return np.linalg.norm(x[lines[:, 0]] - x[lines[:, 1]], axis=1)


def areas(x, cells):
    a, b, c = np.pad(x, [(0, 0), (0, 3 - x.shape[1])])[cells.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


@pytest.mark.serial
@pytest.mark.parametrize("tilted", [False, True])
@given(
    seed=st.integers(0, 2**32 - 1),
    count=st.integers(1, 25),
    frame=st.sampled_from([(1, 0), (1e-7, 0), (70, 5.4e6)]),
    merge=st.sampled_from([None, True]),
)
def test_chains_of_caps_and_needles(tilted, seed, count, frame, merge):
    rng, (unit, offset) = np.random.default_rng(seed), frame
    plane, cells, tags = spoiled(rng, count)
    turn = np.linalg.qr(rng.normal(size=(2 + tilted, 2)))[0].T  # so that few are exactly flat
    lines = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])
    raw = RawMesh(
        offset + unit * plane @ turn, [CellBlock("triangle", cells), CellBlock("line", lines)]
    )
    raw.tag(0, tags, {})
    raw.tag(1, np.array([3, 3, 4, 4]), {(1, 3): "west", (1, 4): "contact"})
    raw.node_sets = [NodeSet("east", 5, np.array([6, 7, 8]))]
    mesh = tidy(raw, merge, notices := [])
    assert [n for n in notices if not n.startswith("merged") and " triangle" not in n] == []
    x = (mesh.points - offset) / unit
    edges = np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
    edges, links = np.unique(edges, axis=0, return_counts=True)
    assert (links.max(), len(x) - len(edges) + len(mesh.cells)) == (2, 1)
    assert lengths(x, edges[links == 1]).sum() == pytest.approx(4)
    assert areas(x, mesh.cells).min() > 1e-8
    sizes = {g.name: (areas if g.dim == 2 else lengths)(x, r).sum() for g, r in mesh.groups.items()}
    assert sizes == pytest.approx({"1": 0.5, "2": 0.5, "west": 1, "contact": 1, "east": 1})


KITE = np.array([(0, 0, 0), (4, 0, 0), (2, 3, 0), (2, -3, 0), (1, 0, 0.0)])


def test_a_terrain_mesh_in_map_coordinates(shared_path):
    cells = [("triangle", [[0, 1, 2], [0, 3, 4], [4, 3, 1], [0, 4, 1]]), ("line", [[0, 1]])]
    points, data = KITE + np.array([5e5, 6e6, 12]), {"tags": [[1, 2, 2, 2], [7]]}
    with pytest.warns(UserWarning, match="left out 1 flat triangle,"):
        domain = io.read_mesh(save(shared_path / "a.vtu", points, cells, cell_data=data))
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((12, 4 * 13**0.5))
    assert (midpoints(domain, 1, facets=False)[:, 1] - 6e6).tolist() == pytest.approx([1, 1])
    assert sorted(midpoints(domain, 7)[:, 0] - 5e5) == [0.5, 2.5]


@pytest.mark.serial
@pytest.mark.parametrize("ring", ["1 5 6 2", "1 5 6 7 2"])
def test_a_polygon_without_area_goes_too(tmp_path, ring):
    content = "v 0 0\nv 4 0\nv 2 3\nv 2 -3\nv 1 0\nv 2 0\nv 3 0\nf 1 2 3\n"
    content += "".join(f"f {a} {b} 4\n" for a, b in pairwise(ring.split()))
    mesh = text(tmp_path / "a.obj", f"{content}f {ring}")
    with pytest.warns(UserWarning, match="split 1|left out . flat triangles"):
        domain = io.read_mesh(mesh)
    assert (integral(domain.mesh, 1), boundary_size(domain)) == pytest.approx((12, 4 * 13**0.5))


@pytest.mark.serial
@pytest.mark.parametrize(("merge", "nodes", "slit"), [(None, 4, 0), (False, 5, 8)])
def test_a_needle_joins_its_nodes_unless_the_cut_is_meant(tmp_path, merge, nodes, slit):
    cells = [("triangle", [[0, 1, 2], [4, 3, 1], [0, 4, 1]])]
    path = save(tmp_path / "a.vtu", KITE[[0, 1, 2, 3, 0]], cells)
    with pytest.warns(UserWarning, match="left out 1 flat triangle,"):
        domain = io.read_mesh(path, merge_nodes=merge)
    assert (size(domain), boundary_size(domain)) == (nodes, pytest.approx(4 * 13**0.5 + slit))


@pytest.mark.serial
def test_a_thin_triangle_stays(tmp_path):
    points = KITE - np.outer([0, 0, 0, 0, 1], [0, 1e-9, 0])
    cells = [("triangle", [[0, 1, 2], [0, 3, 4], [4, 3, 1], [0, 4, 1]])]
    mesh = tidy(
        RawMesh(points, [CellBlock(cells[0][0], np.array(cells[0][1]))]), None, notices := []
    )
    assert areas(mesh.points, mesh.cells).min() == pytest.approx(2e-9)
    assert notices == []
