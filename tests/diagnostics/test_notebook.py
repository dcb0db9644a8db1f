"""Count the pictures that a real Jupyter kernel sends."""

import pytest

pytestmark = pytest.mark.serial

SETUP = """
from mpi4py import MPI
from dolfinx import fem, mesh
from dolfinx_riesz.diagnostics import plot
X = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1)))
"""
CELLS = [
    ("plot(X)", 1),
    ("plot(X)\nprint('more')", 1),
    ("for _ in range(2):\n    plot(X)", 2),
    ("import matplotlib.pyplot as plt\nplot(X)\nplt.show()", 1),
    ("plot(X, 'a.png')", 0),
    ("try:\n    plot(X, cmap='nothing')\nexcept ValueError:\n    pass", 0),
]


@pytest.mark.parametrize("backend", [None, "agg"])
def test_each_picture_appears_once(backend, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if backend:
        monkeypatch.setenv("MPLBACKEND", backend)
    cells = [(SETUP, 0), *CELLS, ("%matplotlib inline", 0), *CELLS, ("plt.ioff();", 0), *CELLS]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(c) for c, _ in cells])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    pictures = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    ]
    assert pictures == [count for _, count in cells]
