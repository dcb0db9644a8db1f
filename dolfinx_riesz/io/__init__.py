"""Meshes, outlines and observations from users' files, and the command's results."""

from dolfinx_riesz.io.domain import Domain, Group
from dolfinx_riesz.io.meshes import read_mesh
from dolfinx_riesz.io.meshing import mesh_outline
from dolfinx_riesz.io.observations import Observations, read_observations
from dolfinx_riesz.io.outline import Outline, read_outline
from dolfinx_riesz.io.projection import Projection
from dolfinx_riesz.io.results.read import Samples, read_record, read_samples

__all__ = [
    "Domain",
    "Group",
    "Observations",
    "Outline",
    "Projection",
    "Samples",
    "mesh_outline",
    "read_mesh",
    "read_observations",
    "read_outline",
    "read_record",
    "read_samples",
]
