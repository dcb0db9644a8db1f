"""Nothing invalid reaches DOLFINx, nothing is changed in silence, and errors name their cause."""

import numpy as np
import pytest
from helpers import integral
from mesh_helpers import CUBE, save, size, text

from dolfinx_riesz import io
from dolfinx_riesz.io.meshes import read as meshes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def separate_triangles(path, corners, shift=0.0):
    """Six-node triangles that share no node. The first one's first midside node can be moved."""
    corners = np.pad(np.array(corners, float), [(0, 0), (0, 0), (0, 1)])
    points = np.hstack([corners, (corners + np.roll(corners, -1, axis=1)) / 2]).reshape(-1, 3)
    points[3, 0] += shift
    return save(path, points, [("triangle6", np.arange(len(points)).reshape(-1, 6))])


ABOVE = [(0, 0), (4, 0), (2, 3)]
BELOW = [(0, 0), (4, 0), (2, -3)]
HALVES = [[(0, 0), (2, 0), (1, -1)], [(2, 0), (4, 0), (3, -1)]]


@pytest.mark.parametrize(("others", "shift"), [([BELOW], 0.1), (HALVES, 0)])
def test_a_merge_that_would_not_conform_is_refused(shared_path, others, shift):
    path = separate_triangles(shared_path / "a.vtu", [ABOVE, *others], shift)
    with pytest.raises(ValueError, match=r"non-conforming once its nodes are merged.*\[2\.\d?, 0"):
        io.read_mesh(path, merge_nodes=True)
    assert size(io.read_mesh(path, merge_nodes=False)) == 6 + 6 * len(others)


@pytest.mark.serial
def test_second_order_cells_must_share_midside_nodes(tmp_path):
    points = [(0, 0), (4, 0), (2, 2), (2, 0), (3, 1), (1, 1), (2, -2), (2, 0), (3, -1), (1, -1)]
    cells = [("triangle6", [[0, 1, 2, 3, 4, 5], [0, 1, 6, 7, 8, 9]])]
    path = save(tmp_path / "a.vtu", np.c_[points, np.zeros(10)], cells)
    with pytest.raises(ValueError, match=r"non-conforming: .* pass merge_nodes=True"):
        io.read_mesh(path)
    with pytest.warns(UserWarning, match="merged 1 nodes"):
        assert size(io.read_mesh(path, merge_nodes=True)) == 9


@pytest.mark.serial
def test_a_folded_curved_cell_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="1 curved cells fold over"):
        io.read_mesh(separate_triangles(tmp_path / "a.vtu", [ABOVE], shift=1.9))


SQUARE = "v 0 0 0\nv 2 0 0\nv 2 2 0\nv 0 2 0\ng a\nf 1 2 3\n"


@pytest.mark.serial
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("f 3 2 1", "left out 1 repeated cells"),
        ("f 1 3 3\nf 1 4\nf 1", "left out 3 triangles with a repeated corner"),
        ("v 1 1 0\nf 1 5 4\nf 5 3 4", r"1 nodes lie inside the edge .* at \[1.0, 1.0, 0.0\]"),
        ("v 0.5 1 0\nf 1 3 4\nf 1 3 5", "cells overlap"),
        ("v 1e-16 0 0\nf 1 5 3", "merged 1 nodes|left out 1 triangles"),
        ("l 3 4", "left out 1 lower-dimensional"),
        ("surf 0 1 0 1 1 2 3 4", "left out 1 free-form"),
    ],
)
def test_what_is_dropped_or_doubtful_is_reported(tmp_path, more, message):
    with pytest.warns(UserWarning, match=message):
        io.read_mesh(text(tmp_path / "a.obj", SQUARE + more))


@pytest.mark.serial
def test_map_coordinates_in_single_precision(tmp_path):
    points = (1.2 * CUBE + [500_000.1, 5_400_000.1, 0]).astype("f4")
    with pytest.warns(UserWarning, match="single precision, which rounds them to steps of 0.5"):
        io.read_mesh(save(tmp_path / "a.vtu", points, [("quad", [[0, 1, 2, 3]])]))
    # Text has all its digits, whatever type it declares.
    content = (
        "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\n"
        "element face 1\nproperty list uchar int vertex_index\nend_header\n"
        "500000.1 5400000.1\n500001.3 5400000.1\n500001.3 5400001.3\n3 0 1 2"
    )
    assert integral(io.read_mesh(text(tmp_path / "a.ply", content)).mesh, 1) == pytest.approx(0.72)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.inp", "# by LaGriT\n3 1 0 0 0\n1 0 0 0\n", "is an AVS UCD file"),
        ("a.inp", "[TITLE]\nPipes\n", "is an EPANET or SWMM network"),
        ("a.inp", "*Node\n1, 0, 0\n*Element\n1, 1", r"\*ELEMENT without TYPE="),
        ("a.inp", "*Instance, name=a, part=Dam\n", "does not define the part 'Dam'"),
        ("a.inp", "*Element, type=S3\n1, 1, 2\n2, 2, 3, 4, 5\n", "element 1 does not have 3 nodes"),
        ("a.mesh", "100079 1000 3 LONG/LAT\n1 8.5 55.1 -2 1\n", "is a MIKE mesh"),
        ("a.mesh", "MFEM mesh v1.0\ndimension\n2\nvertices\n4\n", "is an MFEM mesh"),
        ("a.msh", '(0 "Grid")\n(2 2)\n', "is an ANSYS Fluent mesh"),
        ("a.msh", "3 1 3\n0 0 1\n", "is a FreeFEM mesh"),
        ("a.msh", "MeshVersionFormatted 2\n", "in the Medit format. Rename it to .mesh"),
        ("a.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n", "Gmsh's format 3"),
        ("a.stl", "version https://git-lfs.github.com/spec/v1\n", "is a Git LFS pointer"),
        ("a.obj", "<!DOCTYPE html>\n<html>", "is a web page"),
        ("a.obj", "v 0,5 0 0\n", "'0,5' where a number belongs"),
        ("a.vtu", '<VTKFile type="ImageData"/>', "holds VTK's ImageData"),
    ],
)
def test_a_refusal_names_the_true_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        io.read_mesh(text(tmp_path / name, content))


def test_memory_that_runs_out_is_not_blamed_on_the_file(shared_path, monkeypatch):
    monkeypatch.setattr(meshes, "tidy", lambda *_: np.empty(2**58))
    with pytest.raises(MemoryError, match=r"Memory ran out while rank 0 read .*a\.obj"):
        io.read_mesh(text(shared_path / "a.obj", SQUARE))
