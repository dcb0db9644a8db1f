"""DOLFINx reads out of bounds in a tree of one box, which crashes only now and then."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import geometry, mesh

from dolfinx_riesz.geometry.cells import cell_centres
from dolfinx_riesz.geometry.points import nearby_cells


@pytest.mark.serial
def test_the_only_cell_of_its_size_is_found_without_such_a_tree(monkeypatch):
    search, sizes = geometry.compute_collisions_points, []

    def watched(tree, x):
        sizes.append(tree.num_bboxes)
        return search(tree, x)

    monkeypatch.setattr(geometry, "compute_collisions_points", watched)
    domain = mesh.create_interval(MPI.COMM_SELF, 20, (0, 1))
    domain.geometry.x[np.argmax(domain.geometry.x[:, 0]), 0] = 5e4
    np.testing.assert_array_equal(nearby_cells(domain, cell_centres(domain)).cells, range(20))
    assert len(sizes) == 2 and min(sizes) > 1
