"""A search tree may hold a single cell, which most points then miss."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_riesz.geometry.cells import cell_centres
from dolfinx_riesz.geometry.points import nearby_cells


@pytest.mark.serial
def test_points_that_miss_the_only_cell_of_its_size():
    # One cell far longer than the 200,000 others, and the last in DOLFINx's order or the first.
    for sign in (1, -1):
        domain = mesh.create_interval(MPI.COMM_SELF, 200_000, (0, 1))
        x = domain.geometry.x[:, 0]
        x[np.argmax(sign * x)] += sign * 50
        centres = cell_centres(domain)
        wanted = np.r_[np.argmax(sign * centres[:, 0]), 70_000, 130_000]
        np.testing.assert_array_equal(nearby_cells(domain, centres[wanted]).cells, wanted)
