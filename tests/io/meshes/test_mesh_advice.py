"""A message advises an argument only if it works, and says what it costs."""

import re

import numpy as np
import pytest
from mesh_helpers import CUBE, save, text

from dolfinx_riesz.io.meshes.read import read_arrays

pytestmark = pytest.mark.serial

UP = np.array([0, 0, 1])
# Two layers, and between them one that has thinned out to nothing.
LAYERS = np.vstack([CUBE, CUBE + UP]), [("hexahedron", [range(a, a + 8) for a in (0, 4, 8)])]
TWINS = np.vstack([CUBE, CUBE]), [("hexahedron", [range(8), range(8, 16)])]
QUADRATIC = [(0, 0), (4, 0), (2, 3), (2.1, 0), (3, 1.5), (1, 1.5)]
QUADRATIC += [(0, 0), (4, 0), (2, -3), (2, 0), (3, -1.5), (1, -1.5)]
MISMATCHED = np.c_[QUADRATIC, np.zeros(12)], [("triangle6", [range(6), range(6, 12)])]


def said(path, tags=None, merge=None):
    """The mesh or None, and all messages about it."""
    try:
        return read_arrays(path, tags, merge, notices := []), " ".join(notices)
    except ValueError as error:
        return None, str(error)


@pytest.mark.parametrize(
    ("mesh", "merge", "advice", "cells"),
    [
        (LAYERS, None, "True .*merges 4 nodes and leaves out 1 flat or repeated cell", {True: 12}),
        (LAYERS, False, "True .*merges 4 nodes and leaves out 1 flat", {True: 12}),
        (
            TWINS,
            None,
            "True .*merges 8 nodes and leaves out 1 flat or repeated",
            {True: 1, False: 2},
        ),
        (MISMATCHED, None, "False .*merging gives no valid mesh", {False: 2}),
        (MISMATCHED, True, "False .*which keeps the cut", {False: 2}),
        ((CUBE, [("tetra", [[0, 1, 2, 3]])]), None, "flat or tangled", {}),
        ((CUBE, [("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]])]), True, "flat or tangled", {}),
        ((CUBE[[0, 1, 2, 0]], [("tetra", [[0, 1, 2, 3]])]), None, "flat or tangled", {}),
    ],
)
def test_merge_nodes(tmp_path, mesh, merge, advice, cells):
    path = save(tmp_path / "a.vtu", *mesh)
    message = said(path, merge=merge)[1]
    assert re.search(advice, message)
    assert {value == "True" for value in re.findall(r"merge_nodes=(\w+)", message)} == set(cells)
    for value, count in cells.items():
        found, message = said(path, merge=value)
        assert len(found.cells) == count and "merge_nodes" not in message


def test_hanging_nodes_are_not_silenced_by_opening_seams(tmp_path):
    content = "v 0 0\nv 2 0\nv 2 2\nv 0 2\nv 1 1\nf 1 2 3\nf 1 5 4\n"
    path = text(tmp_path / "a.obj", content + "f 5 3 4")
    assert "merge_nodes=False" in said(path)[1] and said(path, merge=False)[1] == ""
    message = said(text(path, content + "v 0 2\nf 5 3 6"))[1]
    assert "inside the edge" in message and "merge_nodes" not in message


def test_only_arrays_that_can_be_tags_are_offered(tmp_path):
    data = {"a": [[1]], "b": [[2]], "id": [[2**40]], "far": [[np.inf]], "vtkGhostType": [[0]]}
    path = save(tmp_path / "a.vtu", CUBE, [("hexahedron", [range(8)])], cell_data=data)
    assert "could be a or b. Choose with tags=" in said(path)[1]
    assert said(path, "c")[1].endswith("Choose from: a, b.")
    assert [group.tag for name in "ab" for group in said(path, name)[0].groups] == [1, 2]
    path = text(tmp_path / "a.obj", "v 0 0\nv 1 0\nl 1 2")
    assert said(path, "a")[1].endswith("Leave out tags= (--tags).") and said(path)[1] == ""


@pytest.mark.parametrize("second", ["a", "b"])
def test_further_tags_in_xdmf(tmp_path, second):
    grid = (
        '<Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>'
        '<Geometry Type="XY"><DataItem>0 0 1 0 0 1</DataItem></Geometry>'
        '<Attribute Name="{}" Center="Cell"><DataItem>{}</DataItem></Attribute></Grid>'
    )
    content = f"<Xdmf><Domain>{grid.format('a', 1)}{grid.format(second, 2)}</Domain></Xdmf>"
    path = text(tmp_path / "a.xdmf", content)
    assert ("in place of 'a', pass tags='b'" in said(path)[1]) == (second == "b")
    mesh, message = said(path, second)
    assert ([group.tag for group in mesh.groups], message) == (
        [2],
        "left out the further tags 'a'.",
    )
